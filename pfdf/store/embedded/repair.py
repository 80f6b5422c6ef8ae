"""Repairs the embedded server's append-only file when a power cut has left zeros or other rubbish at its end.

A write is synced to disk before it is acknowledged, so the write that a power cut tears was never acknowledged, and may
be cut off. Damage that has whole commands after it has some other cause, and is left for a person to judge.

The file is a sequence of commands in Redis's protocol, RESP. Each is `*<number of words>` and then, for each word,
`$<length>` and the word itself, with CR LF after each of these. A write of several commands lies between the commands
MULTI and EXEC.
"""

import logging
import mmap
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from pfdf.errors import SetupError
from pfdf.system.files import write_atomically

log = logging.getLogger(__name__)

_LINE_END = b"\r\n"
_WORD_COUNT = re.compile(rb"\*([1-9]\d{0,8})\r\n")
_WORD_LENGTH = re.compile(rb"\$(\d{1,10})\r\n")
_START_OF_COMMAND = re.compile(rb"\*\d+\r\n\$\d+\r\n[A-Za-z]+\r\n")
# The manifest lists the server's data files. Those of type i, for incremental, are the ones that it appends to.
_INCREMENTAL_FILE_IN_MANIFEST = re.compile(r"^file (\S+) .*type i", re.MULTILINE)
_PRIVATE_FILE_MODE = 0o600


class _LoggedCommand(NamedTuple):
    """A whole command in the file."""

    name: bytes
    end_offset: int


class _IntactPart(NamedTuple):
    """How far the file can be read from its start. The two offsets differ if the damage is between MULTI and EXEC."""

    end_of_last_write: int
    end_of_last_command: int


def ends_in_zeros(data_folder: Path) -> bool:
    """Whether the file's last byte is zero.

    The server may take zeros for part of a value, so this damage must be looked for before it starts.
    """
    path = _last_written_file(data_folder)
    if path is None:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\0"


def repair_tail(data_folder: Path) -> bool:
    """Cut off what follows the last whole write, after saving a copy of the file. Return whether there was any.

    Raises SetupError, and changes nothing, if whole commands follow the damage.
    """
    path = _last_written_file(data_folder)
    if path is None:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        intact = _find_intact_part(content)
        bytes_to_cut = len(content) - intact.end_of_last_write
        if bytes_to_cut == 0:
            return False
        damage_offset = intact.end_of_last_command
        if _START_OF_COMMAND.search(content, damage_offset + 1):  # Skip the start of the damaged command itself.
            raise SetupError(f"{path} is damaged at byte {damage_offset}, and writes follow: restore a backup")
        copy_path = data_folder / f"{path.name}.damaged-{time.strftime('%Y%m%dT%H%M%S')}"
        with write_atomically(copy_path, _PRIVATE_FILE_MODE) as copy:
            shutil.copyfileobj(file, copy)

    with path.open("r+b") as writable_file:
        writable_file.truncate(intact.end_of_last_write)
        os.fsync(writable_file.fileno())
    log.warning("repaired %s: cut off %d damaged bytes at its end; a copy is in %s", path, bytes_to_cut, copy_path)
    return True


def _last_written_file(data_folder: Path) -> Path | None:
    """The file to which the server was appending. None if there is none, or if it is empty."""
    folder = data_folder / "appendonlydir"
    try:
        manifest = (folder / "appendonly.aof.manifest").read_text("latin-1")
        names: list[str] = _INCREMENTAL_FILE_IN_MANIFEST.findall(manifest)
        if not names:
            return None
        path = folder / names[-1]
        return path if path.stat().st_size > 0 else None
    except FileNotFoundError:
        return None


def _find_intact_part(content: mmap.mmap) -> _IntactPart:
    end_of_last_write = 0
    offset = 0
    is_within_multi = False
    while command := _read_command(content, offset):
        offset = command.end_offset
        if command.name == b"MULTI":
            is_within_multi = True
        elif command.name == b"EXEC":
            is_within_multi = False
        if not is_within_multi:
            end_of_last_write = offset
    return _IntactPart(end_of_last_write, end_of_last_command=offset)


def _read_command(content: mmap.mmap, offset: int) -> _LoggedCommand | None:
    """The command that starts at an offset, or None if no whole one does."""
    word_count = _WORD_COUNT.match(content, offset)
    if word_count is None:
        return None
    offset = word_count.end()
    name = b""
    for _ in range(int(word_count[1])):
        word_length = _WORD_LENGTH.match(content, offset)
        if word_length is None:
            return None
        word_start = word_length.end()
        word_end = word_start + int(word_length[1])
        offset = word_end + len(_LINE_END)
        if content[word_end:offset] != _LINE_END:
            return None
        if not name:
            name = content[word_start:word_end].upper()
    return _LoggedCommand(name, offset)
