"""Reads a JSON body within the limits of TS 29.501 clause 6.2."""

import asyncio
from itertools import accumulate

from starlette.types import Receive

from pfdf.errors import BadRequest, Fault, Problem, pointer

MAX_BYTES = 16_000_000
MAX_DEPTH = 32
PATIENCE = 30  # seconds without a byte
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


async def read_body(receive: Receive, declared_length: str, patience: float | None = PATIENCE) -> bytes:
    """Stops at the first chunk that takes it past the size or the depth. Without `patience`, `receive` has its own."""
    if declared_length.isdecimal() and int(declared_length[:20]) > MAX_BYTES:
        raise too_large()
    chunks: list[bytes] = []
    size, gauge = 0, DepthGauge()
    while True:
        try:
            message = await (receive() if patience is None else asyncio.wait_for(receive(), patience))
        except TimeoutError:
            raise too_slow() from None
        if message["type"] != "http.request":
            raise malformed("the body was cut off")
        chunks.append(chunk := message.get("body", b""))
        size += len(chunk)
        if size > MAX_BYTES:
            raise too_large()
        more = message.get("more_body")
        if (more or len(chunks) > 1 or chunk.count(b"{") + chunk.count(b"[") > MAX_DEPTH) and gauge.feed(
            chunk
        ) > MAX_DEPTH:
            raise malformed(f"JSON may be nested {MAX_DEPTH} deep at most")
        if not more:
            return b"".join(chunks)


class DepthGauge:
    """Follows the nesting of JSON text that comes in pieces, without parsing it."""

    def __init__(self) -> None:
        self._depth, self._in_string, self._escape = 0, False, b""

    def feed(self, chunk: bytes) -> int:
        """The greatest depth within this piece."""
        text = (self._escape + chunk).replace(b"\\\\", b"").replace(b'\\"', b"")
        self._escape = b"\\" if text.endswith(b"\\") else b""
        parts = text.translate(_STEPS, _NOT_STRUCTURE).split(b'"')
        steps = memoryview(b"".join(parts[self._in_string :: 2])).cast("b")
        self._in_string ^= len(parts) % 2 == 0
        depths = list(accumulate(steps, initial=self._depth))
        self._depth = depths[-1]
        return max(depths)


def malformed(reason: str, *path: str | int) -> BadRequest:
    return BadRequest("INVALID_MSG_FORMAT", Fault(pointer(*path), reason))


def too_slow() -> Problem:
    return Problem(408, "TIMED_OUT_REQUEST", "The body did not arrive in time.")


def too_large() -> Problem:
    return Problem(413, "MAX_JSON_SIZE_EXCEEDED", f"A body may have {MAX_BYTES} bytes at most.")
