"""Reads a JSON body within the limits of TS 29.501 clause 6.2."""

import asyncio
import codecs
import json
import time
from contextlib import suppress
from typing import Any

import orjson
from starlette.types import Message, Receive, Scope, Send

from pfdf.asgi.bodies import malformed, read_body
from pfdf.web.exchange import Exchange

BODY_READ = "pfdf.body_read"  # in the ASGI scope
SMALL_BODY = 64_000  # bytes. A larger one is parsed in a thread, so that Fetch goes on meanwhile.
_LINGER, _LULL = 10.0, 1.0  # seconds in all, and without a byte
_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)


async def accept_body(exchange: Exchange, receive: Receive, strict: bool, inline: int = SMALL_BODY) -> None:
    """Makes the validated body an argument. One of more than `inline` bytes is parsed in a thread."""

    def accept() -> None:
        assert exchange.operation.body
        exchange.arguments["body"] = parse_json(body, strict)
        exchange.operation.body.check(exchange.arguments["body"])

    body = await read_body(receive, exchange.header(b"content-length"), patience=None)
    await asyncio.to_thread(accept) if len(body) > inline else accept()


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


def parse_json(body: bytes, strict: bool) -> Any:
    if not strict:
        body = body.removeprefix(codecs.BOM_UTF8)
    if not body:
        raise malformed("this operation needs a JSON body")
    try:
        value = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        raise malformed(f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}") from error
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
            raise malformed("this key occurs twice", *path, key)
        members[key] = value if isinstance(value, str) else _unique(value, (*path, key))
    return members
