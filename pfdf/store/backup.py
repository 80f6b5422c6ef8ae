"""Backups: everything in the store at one instant, in a file that any later pfdf can restore.

The file is gzipped JSON Lines:

1. A header with the format and the revision of the latest write.
2. A line for each record, with its history if it is an application.
3. A last line with the state that is not in records, and the number of records. A file without it was cut off.
"""

import gzip
import zlib
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BufferedIOBase
from pathlib import Path
from typing import Any, TypedDict

import orjson

from pfdf.domain.revisions import timestamp
from pfdf.errors import SetupError
from pfdf.store import records
from pfdf.store.keys import FORMAT
from pfdf.store.log import READ_LOG_PAGE, LogReader, revision_of
from pfdf.store.progress import decode_progress, encode_summary, read_whole_progress
from pfdf.store.store import Store
from pfdf.system.files import input_name, open_input, open_output

# All that a backup keeps of the hash `meta`.
_IDENTITY_FIELDS = ("instance_id", "aef_id", "callback_secret", "idempotency_secret")
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_LEVEL = 3  # Higher levels take much longer, and save little.
_SIGNATURE = b'"pfdf"'  # The header's first member.
_SIGNATURE_WITHIN_BYTES = 20  # An editor may have put a byte order mark or spaces before it.

# What unpacking or decoding raises if the bytes are not what they should be.
_DAMAGE_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile, ValueError, KeyError, TypeError, AttributeError, IndexError)


@dataclass
class Snapshot:
    """What the store held at one revision, without the indexes, which follow from the records."""

    revision: int = 0
    records: dict[str, bytes] = field(default_factory=dict)
    """All records by name, including the tombstones, which mark removals."""
    histories: dict[str, list[bytes]] = field(default_factory=dict)
    """Each application's earlier records, newest first, by the name of its record."""
    state: dict[str, dict[str, str]] = field(default_factory=dict)
    """The hashes `meta` (only this PFDF's identities), `progress` and `notes`, by those names."""

    def values(self, kind: str) -> Iterator[Any]:
        """Decode the records of one kind, such as `records.APPLICATION`. Tombstones are left out."""
        for name, record in self.records.items():
            if name.startswith(kind) and not records.is_tombstone(record):
                yield records.decode(name, record)

    def counts(self) -> Counter[str]:
        """How many records there are of each kind. Tombstones are left out."""
        return Counter(
            name[: records.KIND_LENGTH] for name, record in self.records.items() if not records.is_tombstone(record)
        )


class _RecordLine(TypedDict):
    """The line for one record in a backup file."""

    name: str
    record: str
    history: list[str]


class _LastLine(TypedDict):
    """The line that ends a backup file."""

    state: dict[str, dict[str, str]]
    records: int


def take_snapshot(store: Store) -> Snapshot:
    """Read all that the store holds, without stopping writes.

    It reads the change log, the list of all records by their last change, to its end. A record that changes meanwhile
    moves to that end, and so is read again.
    """
    while True:
        reader = LogReader(store.keys)
        snapshot = Snapshot()
        while reader.state == "more":
            reply = store.connection.run_script(READ_LOG_PAGE, reader.keys, reader.arguments)
            page = dict(reader.take_page(reply))
            snapshot.records |= page
            snapshot.histories |= _read_histories(store, page)
        if reader.state == "done":  # Otherwise the store has dropped something that was needed, and we start over.
            snapshot.revision = revision_of(reader.head)
            snapshot.state = _read_state(store)
            return snapshot


def _read_histories(store: Store, page: Mapping[str, bytes]) -> dict[str, list[bytes]]:
    """The histories of the applications among these records, up to the version in each record."""
    names = [name for name in page if name.startswith(records.APPLICATION)]
    with store.connection.client() as client:
        pipeline = client.pipeline(transaction=False)
        for name in names:
            pipeline.lrange(store.keys.history(name), 0, -1)
        stored_histories = pipeline.execute()
    return {name: _older_than(page[name], versions) for name, versions in zip(names, stored_histories, strict=True)}


def _older_than(record: bytes, versions: list[bytes]) -> list[bytes]:
    """The versions from before a record. A write since it was read may have put it, and later ones, in the history."""
    record_revision, _ = records.split(record)
    older = []
    for version in versions:
        revision, _ = records.split(version)
        if revision < record_revision:
            older.append(version)
    return older


def _read_state(store: Store) -> dict[str, dict[str, str]]:
    meta = _read_hash(store, store.keys.meta)
    progress = read_whole_progress(store)
    return {
        "meta": {name: value for name, value in meta.items() if name in _IDENTITY_FIELDS},
        "progress": {subscription_id: encode_summary(each).decode() for subscription_id, each in progress.items()},
        "notes": _read_hash(store, store.keys.notes),
    }


def _read_hash(store: Store, key: str) -> dict[str, str]:
    with store.connection.client() as client:
        return {name.decode(): value.decode() for name, value in client.hgetall(key).items()}


def write_backup(snapshot: Snapshot, path: Path) -> None:
    """Write a backup to a file, or for `-` to standard output. A path gets the whole file, or stays as it was.

    Only the file's owner may read it, since it holds the secrets in WebSocket URIs.
    """
    with (
        open_output(path, 0o600) as file,
        gzip.GzipFile(filename="", mode="wb", compresslevel=_GZIP_LEVEL, fileobj=file) as packed,
    ):
        for line in _lines(snapshot):
            packed.write(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))


def _lines(snapshot: Snapshot) -> Iterator[Mapping[str, object]]:
    yield {"pfdf": "backup", "format": FORMAT, "revision": snapshot.revision, "taken": timestamp(snapshot.revision)}
    for name, record in snapshot.records.items():
        history = [version.decode() for version in snapshot.histories.get(name, ())]
        yield _RecordLine(name=name, record=record.decode(), history=history)
    yield _LastLine(state=snapshot.state, records=len(snapshot.records))


def read_backup(path: Path) -> Snapshot:
    """Read a backup file, gzipped or not. Every line is checked, so that a restore never begins on a damaged file."""
    name = input_name(path)
    snapshot = Snapshot()
    line_number = 1
    is_complete = False
    try:
        with _open_unpacked(path) as file:
            snapshot.revision = _parse_header(name, file.readline())
            for text in file:
                line_number += 1
                line = orjson.loads(text)
                if "state" in line:
                    snapshot.state = _parse_state(line)
                    is_complete = line["records"] == len(snapshot.records) and not file.read().strip()
                    break
                _add_record(snapshot, line)
    except _DAMAGE_ERRORS as error:
        raise SetupError(f"{name} is damaged at line {line_number}") from error
    except OSError as error:
        raise SetupError(f"cannot read {name}: {error.strerror}") from error
    if not is_complete:
        raise SetupError(f"{name} is incomplete: it ends at line {line_number} without all of its records")
    return snapshot


@contextmanager
def _open_unpacked(path: Path) -> Iterator[BufferedIOBase]:
    with open_input(path) as file:
        if file.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC):
            with gzip.open(file) as unpacked:
                yield unpacked
        else:
            yield file


def _parse_header(name: str, text: bytes) -> int:
    """Check that this is a backup which we can read, and return its revision."""
    if _SIGNATURE not in text[:_SIGNATURE_WITHIN_BYTES]:
        raise SetupError(f"{name} is not a pfdf backup")
    header = orjson.loads(text.removeprefix(BOM_UTF8))
    if header["format"] > FORMAT:
        raise SetupError(f"{name} has format {header['format']}, and this pfdf knows only {FORMAT}: upgrade pfdf")
    return int(header["revision"])


def _add_record(snapshot: Snapshot, line: _RecordLine) -> None:
    name = line["name"]
    record = line["record"].encode()
    history = [version.encode() for version in line["history"]]
    for version in (record, *history):
        records.decode(name, version)  # It raises if the version is damaged.
    snapshot.records[name] = record
    snapshot.histories[name] = history


def _parse_state(line: _LastLine) -> dict[str, dict[str, str]]:
    for summary in line["state"]["progress"].values():
        decode_progress(summary.encode())  # It raises if the summary is damaged.
    return {name: dict(line["state"][name]) for name in ("meta", "progress", "notes")}
