"""Reads the frames of a pcap or pcapng file, which may be compressed with gzip, and may be a pipe.

The IETF's drafts draft-ietf-opsawg-pcap and draft-ietf-opsawg-pcapng describe the formats. Times are not needed here.
"""

import gzip
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

from pfdf.errors import SetupError
from pfdf.system.files import input_name, open_input

_BUFFER_BYTES = 256 * 1024
_GZIP_FIRST_BYTE = b"\x1f"
_FRAMES_BETWEEN_PROGRESS_REPORTS = 10_000
_MAX_RECORD_BYTES = 16 * 1024 * 1024  # No packet comes near this, so a greater length means damage.

# The byte order, as `struct` writes it, by a file's first bytes. There is one for microseconds and one for nanoseconds.
_PCAP_BYTE_ORDERS = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
_PCAP_LINK_TYPE_BITS = 0xFFFF  # The other bits describe the frames' checksums.

_SECTION_START = b"\x0a\x0d\x0d\x0a"
_SECTION_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_SHORTEST_BLOCK_BYTES = 12  # A block has its type, its length, a body, and its length again.
_INTERFACE_BLOCK = 1
_SIMPLE_PACKET_BLOCK = 3
_PACKET_BLOCK_LAYOUTS = {2: "8xH10xI4x", 6: "8xI8xI4x"}  # The obsolete and the enhanced: interface, captured length


@dataclass(eq=False)
class Interface:
    """A device on which frames were captured. There is one object for each, and they compare by identity."""

    link_type: int


_Frames = Iterator[tuple[Interface, bytes]]


class _Damaged(Exception):
    """The file has something that its format does not allow."""


class _UnknownFormat(Exception):
    """The file is neither pcap nor pcapng."""


class Capture:
    """An open capture file, which can be read once. Raises SetupError if the file cannot be opened."""

    def __init__(self, path: Path) -> None:
        self.name = input_name(path)
        try:
            self._file = open_input(path, _BUFFER_BYTES)
        except OSError as error:
            raise SetupError(f"{self.name}: {error.strerror}") from error
        self.size = os.fstat(self._file.fileno()).st_size
        self.notes: list[str] = []
        """What the user should know about the result, such as that the file is cut off."""
        self._reported_bytes = 0

    def frames(self, advance_progress: Callable[[int], None]) -> _Frames:
        """Yield each frame with its interface. `advance_progress` is told how many more of the file's bytes were read.

        A file that is cut off or damaged ends early, with a note. Raises SetupError if it is no capture at all.
        """
        count = 0
        try:
            for count, frame in enumerate(self._start_reading(), 1):
                yield frame
                if count % _FRAMES_BETWEEN_PROGRESS_REPORTS == 0:
                    self._report_progress(advance_progress)
        except EOFError:
            self.notes.append(f"{self.name} is cut off: this is the result for its first {count:,} packets")
        except (_Damaged, struct.error, zlib.error, gzip.BadGzipFile):
            if not count:
                raise SetupError(f"{self.name}: it is damaged before its first packet") from None
            self.notes.append(f"{self.name} is damaged: this is the result for its first {count:,} packets")
        except _UnknownFormat:
            advice = "if it is a capture in another format, convert it with `editcap -F pcapng IN OUT`"
            raise SetupError(f"{self.name}: it is not a pcap or pcapng file; {advice}") from None
        except OSError as error:
            raise SetupError(f"{self.name}: {error.strerror}") from error
        finally:
            self._file.close()

    def _start_reading(self) -> _Frames:
        is_compressed = self._file.peek(1).startswith(_GZIP_FIRST_BYTE)
        file = gzip.GzipFile(fileobj=self._file) if is_compressed else self._file
        try:
            magic = file.read(4)
        except gzip.BadGzipFile:
            raise _UnknownFormat from None
        if magic in _PCAP_BYTE_ORDERS:
            return _pcap_frames(file, _PCAP_BYTE_ORDERS[magic])
        if magic == _SECTION_START:
            return _pcapng_frames(file)
        if not magic:
            return iter(())  # tcpdump leaves an empty file if it is killed before it has written a packet.
        raise _UnknownFormat

    def _report_progress(self, advance_progress: Callable[[int], None]) -> None:
        if self._file.seekable():
            position = self._file.tell()
            advance_progress(position - self._reported_bytes)
            self._reported_bytes = position


def _pcap_frames(file: BufferedIOBase, byte_order: str) -> _Frames:
    """Read a pcap file, of which the first four bytes have been read."""
    (link_type,) = struct.unpack(byte_order + "16xI", _read_exactly(file, 20))
    interface = Interface(link_type & _PCAP_LINK_TYPE_BITS)
    record_header = struct.Struct(byte_order + "8xI4x")  # the captured length
    header_length = record_header.size
    while header := file.read(header_length):
        if len(header) < header_length:
            raise EOFError
        (length,) = record_header.unpack(header)
        # This is `_read_exactly`, whose call would take a twentieth of the time for a large file.
        if length > _MAX_RECORD_BYTES:
            raise _Damaged
        frame = file.read(length)
        if len(frame) < length:
            raise EOFError
        yield interface, frame


def _pcapng_frames(file: BufferedIOBase) -> _Frames:
    """Read a pcapng file, of which the first four bytes have been read."""
    interfaces: list[Interface] = []
    for byte_order, block_type, block in _pcapng_blocks(file):
        if block_type in _PACKET_BLOCK_LAYOUTS:
            layout = byte_order + _PACKET_BLOCK_LAYOUTS[block_type]
            number, length = struct.unpack_from(layout, block)
            frame = block[struct.calcsize(layout) : -4]
            if number >= len(interfaces) or length > len(frame):
                raise _Damaged
            yield interfaces[number], frame[:length]
        elif block_type == _SIMPLE_PACKET_BLOCK:
            if not interfaces:
                raise _Damaged
            (original_length,) = struct.unpack_from(byte_order + "8xI", block)
            yield interfaces[0], block[12:-4][:original_length]
        elif block_type == _INTERFACE_BLOCK:
            (link_type,) = struct.unpack_from(byte_order + "8xH", block)
            interfaces.append(Interface(link_type))
        elif block.startswith(_SECTION_START):
            interfaces = []


def _pcapng_blocks(file: BufferedIOBase) -> Iterator[tuple[str, int, bytes]]:
    """Yield each block whole, after its byte order and its type."""
    byte_order = ""
    start = _SECTION_START + file.read(_SHORTEST_BLOCK_BYTES - len(_SECTION_START))
    while start:
        if len(start) < _SHORTEST_BLOCK_BYTES:
            raise EOFError
        if start.startswith(_SECTION_START):
            if start[8:] not in _SECTION_BYTE_ORDERS:
                raise _Damaged
            byte_order = _SECTION_BYTE_ORDERS[start[8:]]
        block_type, length = struct.unpack_from(byte_order + "II", start)
        block = start + _read_exactly(file, length - _SHORTEST_BLOCK_BYTES)
        if block[-4:] != block[4:8]:
            raise _Damaged
        yield byte_order, block_type, block
        start = file.read(_SHORTEST_BLOCK_BYTES)


def _read_exactly(file: BufferedIOBase, length: int) -> bytes:
    if not 0 <= length <= _MAX_RECORD_BYTES:
        raise _Damaged
    data = file.read(length)
    if len(data) < length:
        raise EOFError
    return data
