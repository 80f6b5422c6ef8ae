"""What the stages of the request pipeline in `app.py` share about a request, and how they answer it."""

import re
from collections.abc import Mapping
from typing import Any

from starlette.types import Scope, Send

from pfdf.links import authority
from pfdf.web.operations import Operation

JSON = "application/json"

# The keys that the pipeline adds to a request's ASGI scope
EXCHANGE = "pfdf"
"""The request's Exchange. `app.py` sets it for a request to an API, and for no other.

So its absence marks a request to the console. `pfdf.console` tests for this key too, and spells it out.
"""
ANSWERING = "pfdf.answering"
"""Present once the answer has begun. From then on, a quiet connection means that the client does not read.

`AsgiApplication.busy_clients` reads it, so that such a connection may be closed as idle.
"""
BODY_READ = "pfdf.body_read"
"""True once all of the request's body has been received. `admission.py` sets it, and `early_answers.py` reads it."""

# A host name, an IPv4 address or an IPv6 address in brackets, and perhaps a port
_VALID_HOST = re.compile(r"([\w.-]{1,253}|\[[0-9a-fA-F:.]+\])(:\d{1,5})?", re.ASCII)


class Exchange:
    """What the pipeline has learnt so far about one request to an API."""

    __slots__ = ("arguments", "caller", "headers", "operation")

    def __init__(self, operation: Operation, arguments: dict[str, Any], headers: dict[bytes, bytes]) -> None:
        self.operation = operation
        self.arguments = arguments
        """The handler's arguments: at first the path variables, and after validation the query and `body` too."""
        self.headers = headers
        """The request's headers, by their names in lower case."""
        self.caller: str | None = None
        """The subject of the access token, once a guard has verified one. It stays None without a token guard."""

    def header(self, name: bytes) -> str:
        """The value of a header as text, which is empty if the request has no such header."""
        return self.headers.get(name, b"").decode("latin-1")


def api_root(scope: Scope, host_header: str, configured_root: str | None) -> str:
    """The apiRoot for links in an answer: the configured one, or else where the client has reached us.

    A Host header that names no host never gets into a link. The server's own address takes its place.
    """
    if configured_root:
        return configured_root
    scheme = "https" if scope["scheme"] in ("https", "wss") else "http"
    host = host_header if _VALID_HOST.fullmatch(host_header) else authority(*scope["server"])
    return f"{scheme}://{host}"


async def respond(
    send: Send, status: int, body: bytes, media_type: str = JSON, headers: Mapping[str, str] = {}
) -> None:
    """Send a whole answer."""
    raw_headers = [(b"content-type", media_type.encode())] if body else []
    raw_headers.append((b"content-length", b"%d" % len(body)))
    for name, value in headers.items():
        raw_headers.append((name.lower().encode(), value.encode("latin-1")))
    await send({"type": "http.response.start", "status": status, "headers": raw_headers})
    await send({"type": "http.response.body", "body": body})
