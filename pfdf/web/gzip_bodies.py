"""Unpacks a gzip body as it arrives, so that every limit counts what it unpacks to (TS 29.500 clause 6.9.2)."""

import asyncio
import zlib

from starlette.types import Message, Receive

from pfdf.asgi.bodies import MAX_BODY_BYTES, too_large
from pfdf.errors import BadRequest, Fault

GZIP_ENCODINGS = ("gzip", "x-gzip")
"""The values of Content-Encoding that mean gzip."""

_MAX_PIECE_BYTES = 256_000  # Only so much is unpacked at a time, so that the limits see a huge body as it grows.
_GZIP_FORMAT = 16 + zlib.MAX_WBITS  # zlib's `wbits` for data with gzip's header and checksum.


class GzipReceiver:
    """An ASGI `receive` function that gives the unpacked pieces of the gzip body which another one receives."""

    def __init__(self, receive: Receive) -> None:
        self._receive = receive
        self._packed = b""  # What has been received, but not yet unpacked.
        self._received_bytes = 0
        self._has_received_all = False
        self._decompressor = zlib.decompressobj(_GZIP_FORMAT)

    async def __call__(self) -> Message:
        await asyncio.sleep(0)  # Little data may make much work, so other requests get their turn between pieces.
        if not self._packed and not self._has_received_all:
            message = await self._receive()
            if message["type"] != "http.request":
                return message
            self._take_packed(message)

        piece = self._unpack_piece()
        is_input_used_up = self._has_received_all and not self._packed
        is_complete = is_input_used_up and self._decompressor.eof
        if is_input_used_up and not is_complete and not piece:
            raise _damaged()  # The body ends in the middle of the gzip data.
        return {"type": "http.request", "body": piece, "more_body": not is_complete}

    def _take_packed(self, message: Message) -> None:
        self._packed = message.get("body", b"")
        self._has_received_all = not message.get("more_body")
        self._received_bytes += len(self._packed)
        if self._received_bytes > MAX_BODY_BYTES:
            raise too_large()

    def _unpack_piece(self) -> bytes:
        if self._decompressor.eof:
            if not self._packed:
                return b""
            self._decompressor = zlib.decompressobj(_GZIP_FORMAT)  # A gzip file may be several of them, joined.
        try:
            piece = self._decompressor.decompress(self._packed, _MAX_PIECE_BYTES)
        except zlib.error:
            raise _damaged() from None
        if not self._decompressor.eof:
            self._packed = self._decompressor.unconsumed_tail
        elif self._packed:
            self._packed = self._decompressor.unused_data  # What follows the end of this gzip file.
        return piece


def _damaged() -> BadRequest:
    return BadRequest("INVALID_MSG_FORMAT", Fault("header Content-Encoding", "the body is not whole and sound gzip"))
