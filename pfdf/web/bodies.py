"""Reads a JSON body within the limits of TS 29.501 clause 6.2."""

import asyncio
import codecs
import json
import time
from contextlib import suppress
from itertools import accumulate
from typing import Any

import orjson
from starlette.types import Message, Receive, Scope, Send

from pfdf.errors import BadRequest, Fault, Problem, pointer
from pfdf.web.exchange import Exchange

MAX_BYTES = 16_000_000
MAX_DEPTH = 32
BODY_READ = "pfdf.body_read"  # in the ASGI scope
SMALL_BODY = 64_000  # bytes. A larger one is parsed in a thread, so that Fetch goes on meanwhile.
PATIENCE = 30  # seconds without a byte
_LINGER, _LULL = 10.0, 1.0  # seconds in all, and without a byte
_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


async def accept_body(exchange: Exchange, receive: Receive, strict: bool, inline: int = SMALL_BODY) -> None:
    """Makes the validated body an argument. One of more than `inline` bytes is parsed in a thread."""

    def accept() -> None:
        assert exchange.operation.body
        exchange.arguments["body"] = parse_json(body, strict)
        exchange.operation.body.check(exchange.arguments["body"])

    body = await read_body(receive, exchange.header(b"content-length"), patience=None)
    await asyncio.to_thread(accept) if len(body) > inline else accept()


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
            raise _malformed("the body was cut off")
        chunks.append(chunk := message.get("body", b""))
        size += len(chunk)
        if size > MAX_BYTES:
            raise too_large()
        more = message.get("more_body")
        if (more or len(chunks) > 1 or chunk.count(b"{") + chunk.count(b"[") > MAX_DEPTH) and gauge.feed(
            chunk
        ) > MAX_DEPTH:
            raise _malformed(f"JSON may be nested {MAX_DEPTH} deep at most")
        if not more:
            return b"".join(chunks)


def lingering(scope: Scope, receive: Receive, send: Send) -> Send:
    """For an early answer on HTTP/1.1: begins it at once, and discards the rest of the body while that flows.

    Closing a connection with unread data resets it, and many clients would see that instead of the answer.
    """
    headers = dict(scope["headers"])
    has_body = b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0"
    if scope["http_version"] != "1.1" or not has_body or scope.get(BODY_READ):
        return send

    async def send_then_discard(message: Message) -> None:
        if message["type"] != "http.response.body":
            return await send(message)
        # The server stops reading once the answer is complete, so its last byte must wait.
        await send({**message, "body": message["body"][:-1], "more_body": True})
        deadline = time.monotonic() + _LINGER
        with suppress(TimeoutError):
            while time.monotonic() < deadline and (await asyncio.wait_for(receive(), _LULL)).get("more_body"):
                pass
        return await send({"type": "http.response.body", "body": message["body"][-1:]})

    return send_then_discard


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


def parse_json(body: bytes, strict: bool) -> Any:
    if not strict:
        body = body.removeprefix(codecs.BOM_UTF8)
    if not body:
        raise _malformed("this operation needs a JSON body")
    try:
        value = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        raise _malformed(f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}") from error
    # A repeated key loses a member, and with it a colon. Only then is the slow, exact reading needed.
    if b"\\u" in body or body.count(b":") != orjson.dumps(value).count(b":") or _has_long_number(body):
        return _unique(json.loads(body, object_pairs_hook=tuple), ())
    return value


def _has_long_number(body: bytes) -> bool:
    """The fast parser turns an integer beyond 64 bits into a float."""
    return b"0" * 19 in body.translate(_DIGITS)


def _unique(node: Any, path: tuple[str | int, ...]) -> Any:
    if isinstance(node, list):
        return [item if isinstance(item, str) else _unique(item, (*path, index)) for index, item in enumerate(node)]
    if not isinstance(node, tuple):
        return node
    members = {}
    for key, value in node:
        if key in members:
            raise _malformed("this key occurs twice", *path, key)
        members[key] = value if isinstance(value, str) else _unique(value, (*path, key))
    return members


def _malformed(reason: str, *path: str | int) -> BadRequest:
    return BadRequest("INVALID_MSG_FORMAT", Fault(pointer(*path), reason))


def too_slow() -> Problem:
    return Problem(408, "TIMED_OUT_REQUEST", "The body did not arrive in time.")


def too_large() -> Problem:
    return Problem(413, "MAX_JSON_SIZE_EXCEEDED", f"A body may have {MAX_BYTES} bytes at most.")
