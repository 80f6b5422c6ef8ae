"""Writes PFDs to a UDR, and reads them from it (TS 29.519 clauses 6.2.3 and 6.2.4)."""

from typing import Any, NamedTuple
from urllib.parse import quote

from pfdf.domain.application import Application
from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer
from pfdf.peers.client import PeerClient
from pfdf.peers.discovery import UDR_SERVICE_NAME, discover_udr
from pfdf.service import Service

_API_VERSIONS = "v2", "v1"  # free5GC up to 3.4.5 serves only v1, whatever its profile says.
_NO_SUCH_API_CAUSES = "INVALID_API", "RESOURCE_URI_STRUCTURE_NOT_FOUND"
_REDIRECT_STATUSES = 301, 302, 303, 307, 308
# With these the UDR objects to one application. Any other error is taken for a failure of the UDR as a whole.
_OBJECTION_STATUSES = *_REDIRECT_STATUSES, 400, 404, 409, 413, 414, 422, 431

_MAX_APPLICATION_BYTES = 20_000_000  # in the answer to a PUT, which repeats the application
_MAX_CATALOGUE_BYTES = 1_000_000_000  # in the answer that lists all applications


class UdrWriteResult(NamedTuple):
    """The result of writing one application to the UDR."""

    objection: str | None = None
    """Why the UDR objects to this one application; None if the write succeeded."""
    was_repeated: bool = False
    """The answer's `repeated`: whether an earlier try got no answer. The UDR may still carry that one out."""


class UdrClient:
    """A client for the PFD data of the UDR that the settings name, or else of one that the NRF names."""

    def __init__(self, service: Service) -> None:
        self.peer = PeerClient(service, "UDR", scope=UDR_SERVICE_NAME)
        """`delivery/udr.py` records in `peer.health` how the writes go. This class records nothing there."""
        self._service = service
        self._nrf = PeerClient(service, "NRF", scope="nnrf-disc")
        self._api_root = service.settings.udr_url
        self._working_version: str | None = None  # the API version of the last success; None before there is one

    async def locate(self) -> None:
        """Discover the UDR at the NRF, unless its address is known. Call this before writing."""
        if not self._api_root:
            self._api_root = await discover_udr(self._service, self._nrf)

    def forget_location(self) -> None:
        """Forget the UDR's API version, and its address if that was discovered. Both are then found out anew."""
        self._api_root = self._service.settings.udr_url
        self._working_version = None

    async def write(self, application: Application, timeout_factor: int = 1) -> UdrWriteResult:
        """Write an application, or delete it if it has no PFDs. Raises Unreachable if the UDR as a whole fails.

        The time-out is multiplied by `timeout_factor`, to give a slow UDR more time.
        """
        is_removal = not application.pfds
        if application.id in (".", ".."):  # Any URL parser would take it for a step in the path.
            return UdrWriteResult(None if is_removal else "the id cannot be part of a URI")
        answer = await self._call(
            "DELETE" if is_removal else "PUT",
            "/" + quote(application.id, safe=""),
            None if is_removal else _pfd_data_for_app(application),
            needs_body=False,
            max_answer_bytes=_MAX_APPLICATION_BYTES,
            timeout_factor=timeout_factor,
            path_ends_in_id=True,
        )
        return UdrWriteResult(_objection_in(answer, is_removal), answer.repeated)

    async def read_all(self) -> list[Any]:
        """Read all applications from the UDR. Each should be a PfdDataForAppExt, but none is checked here."""
        await self.locate()
        # free5GC answers `null` when it has none.
        answer = await self._call("GET", "", None, allow_null=True, max_answer_bytes=_MAX_CATALOGUE_BYTES)
        if not answer.ok:
            raise answer.failure()
        applications = answer.json() or []
        if not isinstance(applications, list):
            raise Unreachable("it answered with something other than an array")
        return applications

    async def _call(self, method: str, path: str, body: object, **call_options: Any) -> Answer:
        """Call a path below the UDR's collection of PFDs. The options are those of `PeerClient.call`.

        The API version that worked last is tried first, or v2 if none has yet. If the answer could mean that the
        UDR does not serve that version, the other is tried. If both answers could mean so, the first is returned.
        """
        known_version = self._working_version
        versions = sorted(_API_VERSIONS, key=lambda version: version != known_version)  # False sorts first.
        answers = []
        for version in versions:
            uri = f"{self._api_root}/{UDR_SERVICE_NAME}/{version}/application-data/pfds{path}"
            answer = await self.peer.call(method, uri, body, expected_errors=_OBJECTION_STATUSES, **call_options)
            if answer.ok:
                self._working_version = version
            if not _may_mean_wrong_version(answer, method, knows_version=known_version is not None):
                return answer
            answers.append(answer)
        return answers[0]


def _pfd_data_for_app(application: Application) -> dict[str, object]:
    """Build the PfdDataForAppExt that the UDR is to hold."""
    # In our store, only a PFD from an NWDAF names its source, and that one keeps it.
    pfds = [{"sourceNfType": "AF", **pfd} for pfd in application.pfds.values()]
    body: dict[str, object] = {"applicationId": application.id, "pfds": pfds}
    if application.owner and application.owner.allowed_delay is not None:
        body["allowedDelay"] = application.owner.allowed_delay
    return body


def _objection_in(answer: Answer, is_removal: bool) -> str | None:
    """Say why the UDR did not write or delete an application. Returns None if it did.

    An answer that is a redirect is one that we did not follow. free5GC, for one, redirects `video/` to `video`.
    """
    if answer.ok:
        return None
    is_redirect = answer.status in _REDIRECT_STATUSES
    if is_removal and (answer.status in (404, 414) or is_redirect):
        return None  # What has no URI of its own there was never stored, so there is nothing to remove.
    if is_redirect:
        return f"it answered {answer.status}, and would have it stored under another id"
    return f"it answered {answer.explanation()}"


def _may_mean_wrong_version(answer: Answer, method: str, *, knows_version: bool) -> bool:
    """Whether an answer could come from a UDR that does not serve the API version in the request."""
    if answer.cause in _NO_SUCH_API_CAUSES:
        return True
    if answer.status != 404:
        return False
    # Once a version has worked, a 404 with problem details to a DELETE only says that the application is not there.
    is_application_absent = method == "DELETE" and knows_version and isinstance(answer.json(), dict)
    return not is_application_absent
