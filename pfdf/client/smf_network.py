"""How an SMF sends requests to a PFDF, and where it listens for notifications."""

import socket
import uuid
from urllib.parse import urlsplit

from pfdf.client.errors import BadArgument
from pfdf.client.remote import SMF_ROOT, Remote, encode
from pfdf.domain.callbacks import CallbackRule
from pfdf.errors import SetupError, Unreachable
from pfdf.outbound.http import Answer, HttpClient, Request
from pfdf.outbound.targets import Resolver
from pfdf.outbound.tls import client_tls
from pfdf.settings import api_root, split_address

_TIMEOUT_SECONDS = 10
_MAX_ANSWER_BYTES = 50_000_000  # One application can have a very long list of filters.
_ANY_FREE_PORT = 0
_DISCARD_PORT = 9  # Finding a route needs a port, and any would do.


class SmfNetwork:
    """An SMF's way to a PFDF and back: HTTP/2 requests, perhaps through an SCP, and a socket for notifications."""

    def __init__(self, remote: Remote, scp_url: str | None, timeout_seconds: float = _TIMEOUT_SECONDS) -> None:
        self._remote = remote
        self._option_prefix = remote.advice.option_prefix
        try:
            configure_tls = client_tls(f"{self._option_prefix}ca", remote.ca, remote.cert, remote.key or remote.cert)
            self._scp_root = api_root(scp_url) if scp_url else None
        except SetupError as error:
            raise BadArgument(str(error)) from error
        except ValueError as error:
            raise BadArgument(f"{self._option_prefix}scp: {error}") from error
        # The user chose the address, so it needs none of the limits that the server puts on callback addresses.
        resolver = Resolver(CallbackRule(private=True), trusting=True)
        self._http = HttpClient(resolver, timeout_seconds, configure_tls, scp=self._scp_root)
        # TS 29.500 has the User-Agent begin with the type of the network function.
        self._user_agent = f"SMF-{uuid.uuid4()}"

    @property
    def uses_scp(self) -> bool:
        return self._scp_root is not None

    async def send(self, method: str, path: str, body: object = None, *, only_once: bool = False) -> Answer:
        """Send a request to a path of the TS 29.551 API, with `body` as JSON. Raise ClientError unless it succeeds.

        If the connection breaks, the request is sent again, unless it must be applied `only_once`.
        """
        headers = {**self._remote.headers, "User-Agent": self._user_agent}
        content = None
        if body is not None:
            headers["Content-Type"] = "application/json"
            content = encode(body)
        url = self._remote.url + SMF_ROOT + path
        request = Request(method, url, content, headers, _MAX_ANSWER_BYTES, only_once=only_once)

        try:
            answer = await self._http.send(request)
        except Unreachable as error:
            reason = f"{error} (through {self._scp_root})" if self.uses_scp else str(error)
            raise self._remote.unreachable(reason) from error
        if not answer.ok:
            raise self._remote.refused(answer.status, answer.json(), answer.retry_after or None)
        return answer

    def open_listener(self, address: str | None) -> socket.socket:
        """Listen on `address`, given as HOST:PORT, or else on a free port of the address that faces the PFDF."""
        try:
            if address:
                host, port = split_address(address)
            else:
                host = self._local_address()
                port = _ANY_FREE_PORT
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, port), family=family)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise BadArgument(f"{self._option_prefix}listen: {reason}") from error
        listener.setblocking(False)
        return listener

    def _local_address(self) -> str:
        """Find the address from which this host reaches the PFDF or the SCP, by IPv4 if that has both kinds."""
        next_hop = urlsplit(self._scp_root or self._remote.url).hostname
        try:
            candidates = socket.getaddrinfo(next_hop, _DISCARD_PORT, type=socket.SOCK_DGRAM)
            address_by_family = {family: address for family, *_, address in reversed(candidates)}  # The first wins.
            family = min(address_by_family)  # AF_INET sorts before AF_INET6.
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(address_by_family[family])  # For UDP, this picks a route and sends nothing.
                local_address, *_ = probe.getsockname()
                return str(local_address)
        except OSError as error:
            raise self._remote.unreachable(error.strerror or "no route") from error
