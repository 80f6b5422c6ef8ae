"""What a connection's own packets say about its server."""

from dataclasses import dataclass

from pfdf.matching.traffic import Traffic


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
