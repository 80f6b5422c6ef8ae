"""PFDs in a UDR (TS 29.519 clause 6.2.3 and 6.2.4)."""

from typing import Any, NamedTuple
from urllib.parse import quote

from pfdf.domain.application import Application
from pfdf.domain.notifications import UNSPECIFIED, cause_of
from pfdf.errors import Unreachable
from pfdf.peers.nrf import discover_udr
from pfdf.peers.peer import Peer
from pfdf.service import Service

_ABOUT_THE_APPLICATION = 400, 409, 413, 414, 422
_MAX_CATALOGUE = 1_000_000_000  # bytes


class Stored(NamedTuple):
    cause: str | None = None
    """Why the UDR objects to this one application."""
    repeated: bool = False


class Udr:
    def __init__(self, service: Service) -> None:
        self._service, self.peer = service, Peer(service, "UDR", "nudr-dr")
        self._discovery = Peer(service, "NRF", "nnrf-disc")
        self._root = service.settings.udr_url

    async def collection(self) -> str:
        self._root = self._root or await discover_udr(self._service, self._discovery)
        return f"{self._root}/nudr-dr/v2/application-data/pfds"

    def failed(self) -> None:
        """One that was discovered is looked up again."""
        self._root = self._service.settings.udr_url

    async def store(self, collection: str, application: Application, stretch: int = 1) -> Stored:
        uri = f"{collection}/{quote(application.id, safe='')}"
        if application.id in (".", ".."):  # Any URL parser would take it for a step in the path.
            return Stored("the id cannot be part of a URI" if application.pfds else None)
        if not application.pfds:
            return Stored(None, (await self.peer.call("DELETE", uri, also=[404], stretch=stretch)).repeated)
        body: dict[str, Any] = {"applicationId": application.id, "pfds": list(application.pfds.values())}
        if application.owner and application.owner.allowed_delay is not None:
            body["allowedDelay"] = application.owner.allowed_delay
        answer = await self.peer.call(
            "PUT", uri, body, also=_ABOUT_THE_APPLICATION, limit=_MAX_CATALOGUE // 50, stretch=stretch
        )
        return Stored(None if answer.ok else cause_of(answer.json()) or UNSPECIFIED, answer.repeated)

    async def everything(self) -> list[Any]:
        """free5GC answers `null` when it has none."""
        answer = await self.peer.call("GET", await self.collection(), limit=_MAX_CATALOGUE, nullable=True)
        if not isinstance(found := answer.json() or [], list):
            raise Unreachable("it answered with something other than an array")
        return found
