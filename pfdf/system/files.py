"""Helpers for users' files: their encoding, `-` as the name of a standard stream, and writing whole or not at all."""

import codecs
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import DEFAULT_BUFFER_SIZE, BufferedReader, FileIO
from pathlib import Path
from typing import BinaryIO

from pfdf.errors import SetupError

STANDARD_STREAM = Path("-")
"""The name that stands for standard input, or for standard output."""

# The mark of UTF-32 LE begins with that of UTF-16 LE, so it must be tried first.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a file's byte-order mark names; None if it has no such mark."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if raw.startswith(mark):
            return encoding
    return None


def file_argument(text: str) -> Path:
    """The path that a user has typed. Unlike `Path`, this keeps the file `./-` apart from the stream `-`."""
    path = Path(text)
    return path.absolute() if path == STANDARD_STREAM and text != "-" else path


def input_name(path: Path) -> str:
    """What messages call a file that is read."""
    return "standard input" if path == STANDARD_STREAM else str(path)


def open_input(path: Path, buffer_bytes: int = DEFAULT_BUFFER_SIZE) -> BufferedReader:
    """Open a file to read, or standard input for `-`."""
    file = FileIO(0, closefd=False) if path == STANDARD_STREAM else FileIO(path)
    return BufferedReader(file, buffer_bytes)


@contextmanager
def open_output(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Open a file as `write_atomically` does, or standard output for `-`."""
    if path != STANDARD_STREAM:
        with write_atomically(path, mode) as file:
            yield file
        return
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        raise SetupError(f"cannot write to standard output: {error.strerror}") from error


@contextmanager
def write_atomically(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Open a file to write, so that `path` gets all that is written, synced to disk, or else stays as it was.

    `mode` gives the permissions of the new file, before the umask.
    """
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
