"""Parses a request's JSON body, and validates it against its operation's schema."""

import asyncio
import codecs
import json
from typing import Any

import orjson
from starlette.types import Receive

from pfdf.asgi.bodies import malformed, read_body
from pfdf.web.exchange import Exchange

SMALL_BODY_BYTES = 64_000
"""A body of up to and including this size is small, which has two effects.

It is parsed on the event loop, while a larger one is parsed in a thread so that Fetch goes on meanwhile. And
`admission.py` accepts it even if the worker already holds as many bytes of other bodies as it may.
"""

_DIGITS_TO_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_LONG_NUMBER = b"0" * 19  # An integer with fewer digits always fits into 64 bits.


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
