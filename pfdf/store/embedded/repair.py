"""Repairs an append-only file that a power cut has left with zeros or other rubbish at its end.

A write is synced before it is acknowledged, so what a power cut tears was never acknowledged. Damage with whole
commands behind it is something else, and is left for a person to judge.
"""

import logging
import mmap
import os
import re
import shutil
import time
from pathlib import Path

from pfdf.errors import SetupError
from pfdf.files import replacing

log = logging.getLogger(__name__)
_ARRAY, _BULK = re.compile(rb"\*([1-9]\d{0,8})\r\n"), re.compile(rb"\$(\d{1,10})\r\n")
_COMMAND = re.compile(rb"\*\d+\r\n\$\d+\r\n[A-Za-z]+\r\n")


def ends_in_zeros(folder: Path) -> bool:
    """The server may take these for part of a value, so they cannot be left for it to find."""
    if not (path := _last_file(folder)):
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\0"


def repair_tail(folder: Path) -> bool:
    """Whether there was anything to repair. Raises SetupError if there is damage that it must not cut off."""
    if not (path := _last_file(folder)):
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        (sound, damaged), size = _scan(content), len(content)
        if sound == size:
            return False
        if _COMMAND.search(content, damaged + 1):
            raise SetupError(f"{path} is damaged at byte {damaged}, and writes follow: restore a backup")
        copy = folder / f"{path.name}.damaged-{time.strftime('%Y%m%dT%H%M%S')}"
        with replacing(copy, 0o600) as kept:
            shutil.copyfileobj(file, kept)
    with path.open("r+b") as cut:
        cut.truncate(sound)
        os.fsync(cut.fileno())
    log.warning("repaired %s: cut off %d damaged bytes at its end; a copy is in %s", path, size - sound, copy)
    return True


def _last_file(folder: Path) -> Path | None:
    """The one that was being written, unless it is empty."""
    files = folder / "appendonlydir"
    try:
        names = re.findall(r"(?m)^file (\S+) .*type i", (files / "appendonly.aof.manifest").read_text("latin-1"))
        return files / names[-1] if names and (files / names[-1]).stat().st_size else None
    except FileNotFoundError:
        return None


def _scan(content: mmap.mmap) -> tuple[int, int]:
    """Where the last whole write ends, and where the first command that is not whole begins."""
    sound = at = 0
    within_write = False
    while command := _command(content, at):
        name, at = command
        within_write = name == b"MULTI" or (within_write and name != b"EXEC")
        sound = sound if within_write else at
    return sound, at


def _command(content: mmap.mmap, at: int) -> tuple[bytes, int] | None:
    """Its name and its end."""
    if not (array := _ARRAY.match(content, at)):
        return None
    name, at = b"", array.end()
    for _ in range(int(array[1])):
        if not (bulk := _BULK.match(content, at)):
            return None
        at = bulk.end() + int(bulk[1]) + 2
        if content[at - 2 : at] != b"\r\n":
            return None
        name = name or content[bulk.end() : at - 2].upper()
    return name, at
