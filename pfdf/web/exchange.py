"""What the stages of the request pipeline in `app.py` share about a request."""

import re
from typing import Any

from starlette.types import Scope

from pfdf.domain.links import authority
from pfdf.web.operations import Operation

JSON = "application/json"

# The keys that the pipeline adds to a request's ASGI scope
EXCHANGE = "pfdf"
"""The request's Exchange, once its operation is known. A request to the console has none."""
ANSWERING = "pfdf.answering"
"""Present once the answer has begun. From then on, a quiet connection means that the client does not read.

`AsgiApplication.busy_clients` reads it, so that such a connection may be closed as idle.
"""
BODY_READ = "pfdf.body_read"
"""True once all of the request's body has been received. `admission.py` sets it, and `answers.py` reads it."""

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
