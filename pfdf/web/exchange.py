"""What the pipeline has learnt about a request, and how its layers answer."""

import re
from collections.abc import Mapping
from typing import Any

from starlette.types import Scope, Send

from pfdf.links import authority
from pfdf.web.operations import Operation

JSON = "application/json"
ANSWERING = "pfdf.answering"
"""Set in the ASGI scope once it is we who may have to wait for the client."""
_HOST = re.compile(r"([\w.-]{1,253}|\[[0-9a-fA-F:.]+\])(:\d{1,5})?", re.ASCII)


class Exchange:
    """Kept in the ASGI scope under `pfdf`, for requests to an API."""

    __slots__ = ("arguments", "caller", "headers", "operation")

    def __init__(self, operation: Operation, arguments: dict[str, Any], headers: dict[bytes, bytes]) -> None:
        self.operation, self.arguments, self.headers = operation, arguments, headers
        self.caller: str | None = None

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1")


def api_root(scope: Scope, host: str, configured: str | None) -> str:
    """Where the client reached us, unless the operator says. A `Host` that is no host never gets into a link."""
    if configured:
        return configured
    if not _HOST.fullmatch(host):
        host = authority(*scope["server"])
    return f"{'https' if scope['scheme'] in ('https', 'wss') else 'http'}://{host}"


async def respond(
    send: Send, status: int, body: bytes, media_type: str = JSON, headers: Mapping[str, str] = {}
) -> None:
    fields = [(b"content-type", media_type.encode())] if body else []
    fields.append((b"content-length", b"%d" % len(body)))
    for name, value in headers.items():
        fields.append((name.lower().encode(), value.encode("latin-1")))
    await send({"type": "http.response.start", "status": status, "headers": fields})
    await send({"type": "http.response.body", "body": body})
