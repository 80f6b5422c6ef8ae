"""Backups: everything in the store at one instant, in a file that any later pfdf can restore.

The file is gzipped JSON Lines: a header with the format; a line for each record, with an application's history;
the state that is not in records; and a count, without which the file is taken for cut off.
"""

import gzip
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import orjson

from pfdf.domain.revisions import timestamp
from pfdf.errors import SetupError
from pfdf.files import replacing
from pfdf.store import records
from pfdf.store.keys import FORMAT
from pfdf.store.log import CHANGES, LogReading, revision_of
from pfdf.store.progress import decode_progress
from pfdf.store.store import Store

IDENTITIES = ("instance_id", "aef_id", "callback_secret")


@dataclass
class Snapshot:
    revision: int = 0
    records: dict[str, bytes] = field(default_factory=dict)
    histories: dict[str, list[bytes]] = field(default_factory=dict)
    state: dict[str, dict[str, str]] = field(default_factory=dict)
    """The hashes `meta` (our identities), `progress` and `notes`."""

    def values(self, kind: str) -> Iterator[Any]:
        """The live values of one kind."""
        for name, record in self.records.items():
            if name.startswith(kind) and not is_tombstone(record):
                yield records.decode(name, record)

    def counts(self) -> Counter[str]:
        return Counter(name[:2] for name, record in self.records.items() if not is_tombstone(record))


def is_tombstone(record: bytes) -> bool:
    return record.endswith((b" ", b"\n"))


def take_snapshot(store: Store) -> Snapshot:
    """Reads the change log to its end while writes go on; what they change is read again."""
    while True:
        reading, snapshot = LogReading(store.keys), Snapshot()
        while reading.state == "more":
            found = dict(reading.take(store.connection.run(CHANGES, reading.keys, reading.arguments)))
            snapshot.records |= found
            snapshot.histories |= _histories(store, found)
        if reading.state == "done":
            return replace(snapshot, revision=revision_of(reading.head), state=_state(store))


def _histories(store: Store, found: dict[str, bytes]) -> dict[str, list[bytes]]:
    names = [name for name in found if name.startswith(records.APPLICATION)]
    with store.connection.client() as client:
        pipeline = client.pipeline(transaction=False)
        for name in names:
            pipeline.lrange(store.keys.history(name), 0, -1)
        lists = pipeline.execute()
    return {  # A later write may have pushed the record itself there since.
        name: [old for old in earlier if records.split(old)[0] < records.split(found[name])[0]]
        for name, earlier in zip(names, lists, strict=True)
    }


def _state(store: Store) -> dict[str, dict[str, str]]:
    with store.connection.client() as client:
        hashes = {name: client.hgetall(getattr(store.keys, name)) for name in ("meta", "progress", "notes")}
    state = {name: {key.decode(): value.decode() for key, value in each.items()} for name, each in hashes.items()}
    state["meta"] = {name: value for name, value in state["meta"].items() if name in IDENTITIES}
    return state


def write_file(snapshot: Snapshot, path: Path) -> None:
    """The path gets the whole file or stays as it was. Only its owner may read it: it has WebSocket secrets."""
    lines: Iterator[Any] = (
        {"name": name, "record": record.decode(), "history": [old.decode() for old in snapshot.histories.get(name, ())]}
        for name, record in snapshot.records.items()
    )
    header = {"pfdf": "backup", "format": FORMAT, "revision": snapshot.revision, "taken": timestamp(snapshot.revision)}
    with replacing(path, 0o600) as file, gzip.GzipFile("", "wb", 3, file) as packed:
        for part in ([header], lines, [{"state": snapshot.state, "records": len(snapshot.records)}]):
            packed.writelines(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE) for line in part)


def read_file(path: Path) -> Snapshot:
    """Checks every line, so that a restore never begins on a damaged file. An unpacked file serves too."""
    snapshot, number = Snapshot(), 1
    try:
        with path.open("rb") as file, gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file as text:
            snapshot.revision = _read_header(path, text.readline())
            for raw in text:
                number += 1
                line = orjson.loads(raw)
                if "state" in line:
                    snapshot.state = {name: dict(line["state"][name]) for name in ("meta", "progress", "notes")}
                    list(map(decode_progress, map(str.encode, line["state"]["progress"].values())))
                    if line["records"] == len(snapshot.records) and not text.read().strip():
                        return snapshot
                    break
                _read_record(snapshot, line)
    except (
        EOFError,
        zlib.error,
        gzip.BadGzipFile,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        IndexError,
    ) as error:
        raise SetupError(f"{path} is damaged at line {number}") from error
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from error
    raise SetupError(f"{path} is incomplete: it ends at line {number} without all of its records")


def _read_header(path: Path, line: bytes) -> int:
    if b'"pfdf"' not in line[:20]:
        raise SetupError(f"{path} is not a pfdf backup")
    header = orjson.loads(line.removeprefix(b"\xef\xbb\xbf"))
    if header["format"] > FORMAT:
        raise SetupError(f"{path} has format {header['format']}, and this pfdf knows only {FORMAT}: upgrade pfdf")
    return int(header["revision"])


def _read_record(snapshot: Snapshot, line: dict[str, Any]) -> None:
    name, versions = line["name"], [text.encode() for text in (line["record"], *line["history"])]
    for version in versions:
        records.decode(name, version)
    snapshot.records[name], snapshot.histories[name] = versions[0], versions[1:]
