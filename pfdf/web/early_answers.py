"""Answers a request whose body is still arriving, as an error or a redirect may.

On HTTP/1.1 the server would close the connection after such an answer. Closing a connection with unread data resets
it, and many clients would see the reset instead of the answer. So the rest of the body is read and discarded first.
"""

import asyncio
import time
from contextlib import suppress

from starlette.types import Message, Receive, Scope, Send

from pfdf.web.exchange import BODY_READ

_MAX_DISCARD_SECONDS = 10.0  # In all, so that an endless body does not keep its request open.
_MAX_SILENCE_SECONDS = 1.0  # A client that sends nothing for this long has stopped, perhaps on seeing the answer.


def send_for_early_answer(scope: Scope, receive: Receive, send: Send) -> Send:
    """Wrap `send` so that the answer begins at once, but ends only when the client has stopped sending its body.

    The answer's body must be sent in one message. If the request needs no such care, `send` itself is returned.
    That includes a request whose body has all been received, which `admission.py` notes in the scope as BODY_READ.
    """
    headers = dict(scope["headers"])
    has_body = b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0"
    if scope["http_version"] != "1.1" or not has_body or scope.get(BODY_READ):
        return send

    async def send_and_discard(message: Message) -> None:
        if message["type"] != "http.response.body":
            await send(message)
            return
        # The server stops reading once the answer is complete, so its last byte must wait.
        await send({**message, "body": message["body"][:-1], "more_body": True})
        await _discard_body(receive)
        await send({"type": "http.response.body", "body": message["body"][-1:]})

    return send_and_discard


async def _discard_body(receive: Receive) -> None:
    deadline = time.monotonic() + _MAX_DISCARD_SECONDS
    with suppress(TimeoutError):
        while time.monotonic() < deadline:
            message = await asyncio.wait_for(receive(), _MAX_SILENCE_SECONDS)
            if not message.get("more_body"):
                return
