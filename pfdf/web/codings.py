"""Unpacks a gzip body as it arrives, so that every limit counts what it unpacks to (TS 29.500 clause 6.9.2)."""

import asyncio
import zlib

from starlette.types import Message, Receive

from pfdf.asgi.bodies import MAX_BYTES, too_large
from pfdf.errors import BadRequest, Fault

GZIP = "gzip", "x-gzip"
_PIECE = 256_000  # bytes
_WITH_GZIP_HEADER = 31


def unpacking(receive: Receive) -> Receive:
    packed, size, more, member = b"", 0, True, zlib.decompressobj(_WITH_GZIP_HEADER)

    async def unpacked() -> Message:
        nonlocal packed, size, more, member
        await asyncio.sleep(0)  # Little data may make much work.
        if more and not packed:
            if (message := await receive())["type"] != "http.request":
                return message
            packed, more = message.get("body", b""), message.get("more_body", False)
            if (size := size + len(packed)) > MAX_BYTES:
                raise too_large()
        if member.eof and packed:  # A file may be several joined.
            member = zlib.decompressobj(_WITH_GZIP_HEADER)
        try:
            piece = b"" if member.eof else member.decompress(packed, _PIECE)
        except zlib.error:
            raise _damaged() from None
        packed = (member.unused_data if packed else b"") if member.eof else member.unconsumed_tail
        if not (piece or packed or more or member.eof):
            raise _damaged()
        return {"type": "http.request", "body": piece, "more_body": bool(more or packed or not member.eof)}

    return unpacked


def _damaged() -> BadRequest:
    return BadRequest("INVALID_MSG_FORMAT", Fault("header Content-Encoding", "the body is not whole and sound gzip"))
