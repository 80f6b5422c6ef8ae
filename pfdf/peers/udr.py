"""PFDs in a UDR (TS 29.519 clause 6.2.3 and 6.2.4)."""

from typing import Any, NamedTuple
from urllib.parse import quote

from pfdf.domain.application import Application
from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer
from pfdf.peers.discovery import discover_udr
from pfdf.peers.peer import Peer
from pfdf.service import Service

_VERSIONS = "v2", "v1"  # free5GC up to 3.4.5 serves only the second, whatever its profile says.
_REDIRECTS = 301, 302, 303, 307, 308
_ABOUT_THE_APPLICATION = *_REDIRECTS, 400, 404, 409, 413, 414, 422
_NO_SUCH_API = "INVALID_API", "RESOURCE_URI_STRUCTURE_NOT_FOUND"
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
        self._version: str | None = None  # the last that worked

    async def locate(self) -> None:
        self._root = self._root or await discover_udr(self._service, self._discovery)

    def failed(self) -> None:
        """One that was discovered is looked up again."""
        self._root, self._version = self._service.settings.udr_url, None

    async def store(self, application: Application, timeout_factor: int = 1) -> Stored:
        if application.id in (".", ".."):  # Any URL parser would take it for a step in the path.
            return Stored("the id cannot be part of a URI" if application.pfds else None)
        body: dict[str, Any] = {"applicationId": application.id, "pfds": list(application.pfds.values())}
        if application.owner and application.owner.allowed_delay is not None:
            body["allowedDelay"] = application.owner.allowed_delay
        answer = await self._call(
            "PUT" if application.pfds else "DELETE",
            f"/{quote(application.id, safe='')}",
            body if application.pfds else None,
            limit=_MAX_CATALOGUE // 50,
            timeout_factor=timeout_factor,
            named=True,
            needs_body=False,
        )
        # What has no URI of its own there was never stored, so there is nothing to remove.
        if answer.ok or (not application.pfds and answer.status in (404, *_REDIRECTS)):
            return Stored(None, answer.repeated)
        if answer.status in _REDIRECTS:
            return Stored(f"it answered {answer.status}, and would have it stored under another id", answer.repeated)
        return Stored(f"it answered {answer.explanation()}", answer.repeated)

    async def everything(self) -> list[Any]:
        """free5GC answers `null` when it has none."""
        await self.locate()
        answer = await self._call("GET", "", None, limit=_MAX_CATALOGUE, nullable=True)
        if not answer.ok:
            raise answer.failure()
        if not isinstance(found := answer.json() or [], list):
            raise Unreachable("it answered with something other than an array")
        return found

    async def _call(self, method: str, path: str, body: Any, **options: Any) -> Answer:
        """Tries the other version when the answer could mean that this one is not served."""
        answers, known = [], self._version
        for version in sorted(_VERSIONS, key=lambda each: each != known):
            uri = f"{self._root}/nudr-dr/{version}/application-data/pfds{path}"
            answers.append(answer := await self.peer.call(method, uri, body, also=_ABOUT_THE_APPLICATION, **options))
            if answer.ok:
                self._version = version
            is_absent = method == "DELETE" and known and isinstance(answer.json(), dict)
            if answer.cause not in _NO_SUCH_API and (answer.status != 404 or is_absent):
                return answer
        return answers[0]
