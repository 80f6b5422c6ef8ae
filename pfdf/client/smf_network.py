"""How the small SMF of `pfdf.client.smf` sends requests to a PFDF, and where it listens for notifications."""

import socket
import uuid
from urllib.parse import urlsplit

import orjson

from pfdf.client.remote import SMF_ROOT, Remote, refusal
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

    def __init__(self, remote: Remote, scp_url: str | None) -> None:
        self._remote = remote
        configure_tls = client_tls("--ca", remote.ca, remote.cert, remote.key or remote.cert)
        try:
            self._scp_root = api_root(scp_url) if scp_url else None
        except ValueError as error:
            raise SetupError(f"--scp: {error}") from error
        # The user chose the address, so it needs none of the limits that the server puts on callback addresses.
        resolver = Resolver(CallbackRule(private=True), trusting=True)
        self._http = HttpClient(resolver, _TIMEOUT_SECONDS, configure_tls, scp=self._scp_root)
        # TS 29.500 has the User-Agent begin with the type of the network function.
        self._headers = {**remote.headers, "User-Agent": f"SMF-{uuid.uuid4()}"}

    @property
    def uses_scp(self) -> bool:
        return self._scp_root is not None

    async def send(self, method: str, path: str, body: object = None, *, allow_not_found: bool = False) -> Answer:
        """Send a request to a path of the TS 29.551 API, with `body` as JSON. Raise PfdfError if it fails.

        With `allow_not_found`, a 404 is returned too. It is the only answer returned whose `ok` is false.
        """
        headers = dict(self._headers)
        content = None
        if body is not None:
            headers["Content-Type"] = "application/json"
            content = orjson.dumps(body)
        request = Request(method, self._remote.url + SMF_ROOT + path, content, headers, _MAX_ANSWER_BYTES)

        try:
            answer = await self._http.send(request)
        except Unreachable as error:
            reason = f"{error} (through {self._scp_root})" if self.uses_scp else str(error)
            raise self._remote.unreachable(reason) from error
        if answer.ok or (allow_not_found and answer.status == 404):
            return answer
        raise refusal(answer.status, answer.json())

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
            raise SetupError(f"--listen: {getattr(error, 'strerror', None) or error}") from error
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
