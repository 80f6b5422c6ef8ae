"""HEAD and OPTIONS, the two methods that no operation of the APIs has."""

from collections.abc import Collection

from starlette.types import Message, Send

from pfdf.web.exchange import respond
from pfdf.web.operations import MERGE_PATCH, allow_header


def without_body(send: Send) -> Send:
    """Wrap `send` for a HEAD request, so that any answer keeps its headers and loses its body.

    The HTTP server does that by itself only for HTTP/1.1. Over HTTP/2, a client takes a body for a protocol error.
    """

    async def send_without_body(message: Message) -> None:
        if message["type"] == "http.response.body":
            message = {**message, "body": b""}
        await send(message)

    return send_without_body


async def answer_options(methods: Collection[str], send: Send) -> int:
    """Say what a resource with these methods takes (TS 29.500 clause 6.9), and return the status."""
    headers = {"Allow": allow_header(methods), "Accept-Encoding": "gzip"}
    if "PATCH" in methods:
        headers["Accept-Patch"] = MERGE_PATCH
    await respond(send, 200, b"", headers=headers)
    return 200
