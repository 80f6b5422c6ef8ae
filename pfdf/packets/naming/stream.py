"""Puts the pieces of a byte stream in order, and reads the fields of a binary message one after another.

The pieces are TCP segments, QUIC's CRYPTO frames, or DTLS fragments.
"""

MAX_HELD_BYTES = 16_384
"""How much may wait for the bytes before it. A ClientHello with post-quantum keys has about 2 kB."""

_MAX_HELD_PIECES = 128  # Chrome cuts its ClientHello into a few dozen CRYPTO frames, and shuffles them.
_SEQUENCE_NUMBERS = 1 << 32


class OrderedStream:
    """The bytes of a stream that have arrived without a gap. Of two pieces for the same place, the first counts."""

    __slots__ = ("_held", "data", "end")

    def __init__(self) -> None:
        self.data = bytearray()
        """The bytes that have not been consumed."""
        self.end = 0
        """The offset of the next byte that is expected."""
        self._held: dict[int, bytes] = {}  # the pieces after a gap, by offset

    def add(self, offset: int, piece: bytes) -> None:
        """Take a piece. It is dropped if it comes after a gap and too much is waiting already."""
        if offset > self.end:
            self._hold(offset, piece)
            return
        self._append(offset, piece)
        for held_offset in sorted(self._held):
            if held_offset > self.end:
                break
            self._append(held_offset, self._held.pop(held_offset))

    def consume(self, count: int) -> bytes:
        """Remove and return the first bytes of `data`."""
        consumed = bytes(self.data[:count])
        del self.data[:count]
        return consumed

    def _append(self, offset: int, piece: bytes) -> None:
        new_bytes = piece[self.end - offset :]
        self.data += new_bytes
        self.end += len(new_bytes)

    def _hold(self, offset: int, piece: bytes) -> None:
        room = MAX_HELD_BYTES - sum(map(len, self._held.values()))
        piece = piece[:room]
        if len(self._held) < _MAX_HELD_PIECES and len(piece) > len(self._held.get(offset, b"")):
            self._held[offset] = piece


class TcpStream(OrderedStream):
    """A stream whose pieces are placed by TCP's sequence numbers, which wrap around."""

    __slots__ = ("_first_sequence",)

    def __init__(self, first_sequence: int) -> None:
        super().__init__()
        self._first_sequence = first_sequence

    def gap_before(self, sequence: int) -> int:
        """How many bytes are missing before a segment. It is negative for one that is sent again."""
        half = _SEQUENCE_NUMBERS // 2
        return (sequence - self._first_sequence - self.end + half) % _SEQUENCE_NUMBERS - half

    def add_segment(self, sequence: int, payload: bytes) -> None:
        """Take the payload of a segment."""
        self.add(self.end + self.gap_before(sequence), payload)


class CutOffError(ValueError):
    """A message ends before the field that was to be read."""


class ByteReader:
    """A position in a message. Each method raises CutOffError if too few bytes are left."""

    __slots__ = ("data", "position")

    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data = data
        self.position = position

    @property
    def is_at_end(self) -> bool:
        """Whether all bytes have been read."""
        return self.position >= len(self.data)

    def take(self, count: int) -> bytes:
        """Read some bytes."""
        start = self.position
        self.position += count
        if self.position > len(self.data):
            raise CutOffError
        return self.data[start : self.position]

    def number(self, count: int) -> int:
        """Read a number of so many bytes, in network order."""
        return int.from_bytes(self.take(count))

    def varint(self) -> int:
        """Read one of QUIC's numbers, whose first two bits give its length (RFC 9000 clause 16)."""
        first_byte = self.number(1)
        if first_byte < 0x40:
            return first_byte
        further_bytes = (1 << (first_byte >> 6)) - 1
        return (first_byte & 0x3F) << (8 * further_bytes) | self.number(further_bytes)
