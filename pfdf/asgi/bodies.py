"""Reads the bytes of a JSON body, within the limits on size and nesting of TS 29.501 clause 6.2."""

import asyncio
from itertools import accumulate

from starlette.types import Receive

from pfdf.errors import BadRequest, Fault, Problem, pointer

MAX_BODY_BYTES = 16_000_000
MAX_DEPTH = 32
BODY_TIMEOUT_SECONDS = 30  # How long a client may send no byte of its body.
_MAX_LENGTH_DIGITS = 20  # Only so many digits of Content-Length are read, since int() refuses a very long number.

# The two arguments of bytes.translate that reduce JSON text to its quotes and brackets. An opening bracket becomes the
# signed byte +1, and a closing one -1.
_BRACKETS_TO_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_ALL_BUT_QUOTES_AND_BRACKETS = bytes(set(range(256)) - set(b'"[]{}'))


async def read_body(
    receive: Receive, declared_length: str, timeout_seconds: float | None = BODY_TIMEOUT_SECONDS
) -> bytes:
    """Read a whole body. Raise a Problem at the first chunk that makes it too large or too deep.

    `declared_length` is the Content-Length header, or empty. The timeout applies to each chunk; pass None if `receive`
    has a timeout of its own.
    """
    if declared_length.isdecimal() and int(declared_length[:_MAX_LENGTH_DIGITS]) > MAX_BODY_BYTES:
        raise too_large()
    chunks: list[bytes] = []
    size = 0
    gauge = DepthGauge()
    while True:
        try:
            if timeout_seconds is None:
                message = await receive()
            else:
                message = await asyncio.wait_for(receive(), timeout_seconds)
        except TimeoutError:
            raise too_slow() from None
        if message["type"] != "http.request":
            raise malformed("the body was cut off")
        chunk = message.get("body", b"")
        chunks.append(chunk)
        size += len(chunk)
        if size > MAX_BODY_BYTES:
            raise too_large()

        is_last = not message.get("more_body")
        # Most bodies come in one chunk, with too few brackets to be too deep. Counting is quicker than gauging.
        is_surely_shallow = is_last and len(chunks) == 1 and chunk.count(b"{") + chunk.count(b"[") <= MAX_DEPTH
        if not is_surely_shallow and gauge.feed(chunk) > MAX_DEPTH:
            raise malformed(f"JSON may be nested {MAX_DEPTH} deep at most")
        if is_last:
            return b"".join(chunks)


class DepthGauge:
    """Follows the nesting of JSON text that comes in chunks, without parsing it.

    A chunk may have megabytes, so every step works on all of it at once, and none is a Python loop over its bytes.
    """

    def __init__(self) -> None:
        self._depth = 0
        self._is_in_string = False
        self._open_escape = b""  # A backslash at the end of a chunk, which escapes the first byte of the next.

    def feed(self, chunk: bytes) -> int:
        """Take the next chunk, and return the greatest depth within it."""
        # Without escaped backslashes and escaped quotes, every quote begins or ends a string.
        text = (self._open_escape + chunk).replace(b"\\\\", b"").replace(b'\\"', b"")
        self._open_escape = b"\\" if text.endswith(b"\\") else b""

        # The stretches between quotes lie inside and outside of strings by turns. Only brackets outside count.
        stretches = text.translate(_BRACKETS_TO_STEPS, _ALL_BUT_QUOTES_AND_BRACKETS).split(b'"')
        first_outside = 1 if self._is_in_string else 0
        steps = memoryview(b"".join(stretches[first_outside::2])).cast("b")
        quote_count = len(stretches) - 1
        if quote_count % 2 == 1:
            self._is_in_string = not self._is_in_string

        depths = list(accumulate(steps, initial=self._depth))
        self._depth = depths[-1]
        return max(depths)


def malformed(reason: str, *path: str | int) -> BadRequest:
    """The 400 for a body that is no acceptable JSON. `path` leads to the faulty place in it."""
    return BadRequest("INVALID_MSG_FORMAT", Fault(pointer(*path), reason))


def too_slow() -> Problem:
    """The 408 for a body that does not arrive."""
    return Problem(408, "TIMED_OUT_REQUEST", "The body did not arrive in time.")


def too_large() -> Problem:
    """The 413 for a body of more than MAX_BODY_BYTES."""
    return Problem(413, "MAX_JSON_SIZE_EXCEEDED", f"A body may have {MAX_BODY_BYTES} bytes at most.")
