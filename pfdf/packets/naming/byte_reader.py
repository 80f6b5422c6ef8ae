"""Reads the fields of a binary message one after another."""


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
