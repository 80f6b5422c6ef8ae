"""Unpacks and parses a request's JSON body, and validates it against its operation's schema."""

import asyncio
import codecs
import json
import zlib
from typing import Any

import orjson
from starlette.types import Message, Receive

from pfdf.asgi.bodies import MAX_BODY_BYTES, malformed, read_body, too_large
from pfdf.errors import BadRequest, Fault
from pfdf.web.exchange import Exchange

SMALL_BODY_BYTES = 64_000
"""A body of up to and including this size is small, which has two effects.

It is parsed on the event loop, while a larger one is parsed in a thread so that Fetch goes on meanwhile. And
`admission.py` accepts it even if the worker already holds as many bytes of other bodies as it may.
"""

_DIGITS_TO_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_LONG_NUMBER = b"0" * 19  # An integer with fewer digits always fits into 64 bits.

GZIP_ENCODINGS = ("gzip", "x-gzip")
"""The values of Content-Encoding that mean gzip."""

_MAX_PIECE_BYTES = 256_000  # Only so much is unpacked at a time, so that the limits see a huge body as it grows.
_GZIP_FORMAT = 16 + zlib.MAX_WBITS  # zlib's `wbits` for data with gzip's header and checksum.


async def read_body_argument(
    exchange: Exchange, receive: Receive, strict: bool, max_inline_bytes: int = SMALL_BODY_BYTES
) -> None:
    """Read, parse and validate the request's body, and add it to the exchange's arguments as `body`.

    The operation's handler is later called with those arguments.

    `receive` must have a timeout of its own, as that of `Admission.admit` has. A body of more than `max_inline_bytes`
    is parsed in a thread.
    """
    body = await read_body(receive, exchange.header(b"content-length"), timeout_seconds=None)
    if len(body) > max_inline_bytes:
        await asyncio.to_thread(_parse_and_validate, exchange, body, strict)
    else:
        _parse_and_validate(exchange, body, strict)


def _parse_and_validate(exchange: Exchange, body: bytes, strict: bool) -> None:
    schema = exchange.operation.body_schema
    assert schema
    value = parse_json(body, strict)
    schema.check(value)  # This may also change the value: it removes members that the schema does not know.
    exchange.arguments["body"] = value


def parse_json(body: bytes, strict: bool) -> Any:
    """Parse JSON text. Raise BadRequest if it is empty or invalid, or if an object in it repeats a key.

    A byte order mark is tolerated unless `strict`. The text must come from `read_body`, which refuses deep nesting.
    """
    if not strict:
        body = body.removeprefix(codecs.BOM_UTF8)
    if not body:
        raise malformed("this operation needs a JSON body")
    try:
        value = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        raise malformed(f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}") from error

    # orjson is fast, but drops repeated keys and rounds long integers. If it may have done so, parse again.
    if _may_repeat_key(body, value) or _may_have_long_integer(body):
        return _pairs_to_dicts(json.loads(body, object_pairs_hook=tuple), path=())
    return value


def _may_repeat_key(body: bytes, parsed: Any) -> bool:
    """Tell quickly whether the parser may have dropped a member. Each one that it drops takes a colon with it."""
    if b"\\u" in body:  # An escape could stand for a colon, and so make up for the missing one.
        return True
    return body.count(b":") != orjson.dumps(parsed).count(b":")


def _may_have_long_integer(body: bytes) -> bool:
    """Tell quickly whether there may be an integer beyond 64 bits, which orjson turns into a float."""
    return _LONG_NUMBER in body.translate(_DIGITS_TO_ZEROS)


def _pairs_to_dicts(node: Any, path: tuple[str | int, ...]) -> Any:
    """Take parsed JSON whose objects are tuples of (key, value) pairs, and make them dicts. Refuse a repeated key.

    `path` leads to `node` in the body. Most values are strings, so those are spared the call.
    """
    if isinstance(node, list):
        return [
            item if isinstance(item, str) else _pairs_to_dicts(item, (*path, index)) for index, item in enumerate(node)
        ]
    if not isinstance(node, tuple):
        return node
    members = {}
    for name, value in node:
        if name in members:
            raise malformed("this key occurs twice", *path, name)
        members[name] = value if isinstance(value, str) else _pairs_to_dicts(value, (*path, name))
    return members


class GzipReceiver:
    """An ASGI `receive` function that gives the unpacked pieces of the gzip body which another one receives.

    So every limit counts what the body unpacks to (TS 29.500 clause 6.9.2).
    """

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
