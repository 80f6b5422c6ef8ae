"""What a connection's own packets say about its server, and the state that its parsers share."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from pfdf.matching.names import wire_name
from pfdf.matching.traffic import Traffic

End = tuple[bytes, int]
"""An address and a port."""


@dataclass(slots=True)
class Evidence:
    """The names in one connection. All are valid host names in lower case; a certificate's may begin with `*.`."""

    server_names: tuple[str, ...] = ()
    """The server name (SNI) in the client's TLS, DTLS or QUIC handshake."""
    requests: tuple[Traffic, ...] = ()
    """The `host` and `url` of the client's HTTP requests."""
    common_names: tuple[str, ...] = ()
    """The common name of the server's certificate."""
    alternative_names: tuple[str, ...] = ()
    """The other names of that certificate."""

    @property
    def stated_names(self) -> list[str]:
        """The names that the client has asked for."""
        hosts = [request.host for request in self.requests if request.host]
        return list(dict.fromkeys([*self.server_names, *hosts]))


class Findings:
    """What the parsers have found in a connection, and whether they can find more."""

    __slots__ = ("carries_http", "client", "client_is_done", "evidence", "has_request", "server_is_done")

    def __init__(self) -> None:
        self.evidence = Evidence()
        self.client: End | None = None
        self.client_is_done = False
        """The client will state no further name."""
        self.server_is_done = False
        """The server will show no further certificate."""
        self.carries_http = False
        """The client may send further requests in the clear."""
        self.has_request = False
        """The client has sent an HTTP request, even if that named no host."""

    def note_client_hello(self, sender: End, server_name: bytes) -> None:
        """Note a TLS, DTLS or QUIC handshake. Its server name is empty if it states none."""
        self.client = sender
        self.client_is_done = True
        self.carries_http = False
        self.evidence.server_names = host_names([server_name.decode(errors="replace")])

    def finish(self) -> None:
        """Note that no later packet can add a name."""
        self.client_is_done = True
        self.server_is_done = True


def host_names(texts: Iterable[str], *, wildcards: bool = False) -> tuple[str, ...]:
    """Return those texts that are host names, in lower case."""
    names = []
    for text in texts:
        with suppress(ValueError):
            names.append(wire_name(text, wildcards=wildcards))
    return tuple(names)
