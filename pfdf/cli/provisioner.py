"""Reads and changes an AF's applications for `pfdf apply`, `pfdf diff` and `pfdf export`.

It uses only the operations that every release of TS 29.122 has, so it works with any PFDF.

It never overwrites what someone else has changed since the plan was made. A list of transactions has no entity tags for
their applications. So each application is read again just before it is replaced or removed, and compared with the
version on which the plan was based. The write then names that answer's ETag in If-Match, which covers the moment
between the two requests. With a PFDF that sends no ETag, only that moment stays open. An addition needs no such care,
since a PFDF refuses to add an application that exists.
"""

from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus

import click
import orjson

from pfdf import client  # Its names for AFs load at first use, so that other commands start quickly.
from pfdf.asgi.bodies import MAX_BODY_BYTES
from pfdf.catalogue.plan import CataloguePlan
from pfdf.client import ClientError, PreconditionFailed, ResourceNotFound
from pfdf.client.ids import id_in_link
from pfdf.client.remote import Remote
from pfdf.domain.differences import differences
from pfdf.domain.features import AfFeature, mask
from pfdf.domain.headers.request import WEAK_PREFIX
from pfdf.domain.links import escape
from pfdf.generated.af import FailureCode, PfdData, PfdManagement

af_option = click.option("--af", required=True, metavar="ID", help="The AF (scsAsId) that owns the applications.")

CHANGED_MEANWHILE = "CHANGED_MEANWHILE"
"""Our own failure code for an application that someone else has added, changed or removed since the plan was made."""
TOO_LARGE = "TOO_LARGE"
"""Our own failure code for an application that gets 413 even in a request of its own."""
URL_ALTERED = "URL_ALTERED"
"""Our own failure code for an application that exists, but that its URL does not lead to."""

# Batches keep each request quick, and its body well below the size that a PFDF refuses.
_MAX_BATCH_APPLICATIONS = 500
_MAX_BATCH_BYTES = 2_000_000
# pfdf says in a header why it refused applications. With this few in a request, the header has room for them all.
_MAX_SMALL_BATCH_APPLICATIONS = 8

# An altered URL may lead to another resource (200), be refused by the proxy itself (400), or lead nowhere (404).
_STATUSES_OF_ALTERED_URLS = (200, 400, 404)


class Provisioner:
    """Acts as one AF towards a PFDF. All application ids here are the AF's own (externalAppId)."""

    def __init__(self, remote: Remote, af: str) -> None:
        self._client = client.AfClient.for_command(remote, af)
        # By application id: the id of its transaction, and the id in its link. `read_applications` fills this in.
        self._locations: dict[str, tuple[str, str]] = {}
        self._max_batch_bytes = _MAX_BATCH_BYTES  # It shrinks with each batch that gets 413.
        self.refusal_reasons: dict[str, str] = {}
        """Why the PFDF refused each application, for those where it has said so. Each write adds to this."""

    def read_applications(self) -> dict[str, PfdData]:
        """Return the AF's applications by id, and remember where each is for `apply_plan`."""
        applications: dict[str, PfdData] = {}
        for transaction in self._client.transactions():
            for application_id, application in transaction.applications.items():
                linked_id = id_in_link(application["self"]) if "self" in application else application_id
                self._locations[application_id] = (transaction.id, linked_id)
                applications[application_id] = application
        return applications

    def apply_plan(
        self,
        plan: CataloguePlan,
        wanted: Mapping[str, PfdData],
        expected: Mapping[str, PfdData],
        advance_progress: Callable[[int], None] = lambda steps: None,
        *,
        small_batches: bool = False,
    ) -> dict[str, FailureCode]:
        """Add, change and remove applications as a plan says, and return the failure code of each that is refused.

        The plan must be based on the last `read_applications`. `expected` has the applications as they were when the
        user's plan was made. One that is no longer so is left alone, and fails with CHANGED_MEANWHILE.

        Removals go last, so that the traffic of a renamed application is recognised throughout. `small_batches` is
        slower, but gets the reason for every refusal.
        """
        failures: dict[str, FailureCode] = {}
        additions = {}
        for application_id in plan.to_add:
            if application_id in expected:  # Someone has removed it.
                failures[application_id] = CHANGED_MEANWHILE
            else:
                additions[application_id] = wanted[application_id]

        max_count = _MAX_SMALL_BATCH_APPLICATIONS if small_batches else _MAX_BATCH_APPLICATIONS
        for batch in self._batches(additions, max_count):
            failures |= self._add(batch)
            advance_progress(len(batch))
        for application_id in plan.to_change:
            failures |= self._replace(application_id, wanted[application_id], expected.get(application_id))
            advance_progress(1)
        for application_id in plan.to_remove:
            failures |= self._remove(application_id, expected.get(application_id))
            advance_progress(1)
        return failures

    def _batches(self, applications: Mapping[str, PfdData], max_count: int) -> Iterator[dict[str, PfdData]]:
        """Split applications into batches of limited count and size. One that is too large for any batch goes alone."""
        batch: dict[str, PfdData] = {}
        batch_bytes = 0
        for application_id, application in applications.items():
            application_bytes = _json_size(application)
            is_full = len(batch) == max_count or batch_bytes + application_bytes > self._max_batch_bytes
            if batch and is_full:
                yield batch
                batch = {}
                batch_bytes = 0
            batch[application_id] = application
            batch_bytes += application_bytes
        if batch:
            yield batch

    def _add(self, applications: dict[str, PfdData]) -> Mapping[str, FailureCode]:
        """Create a transaction with these applications, and return the failure codes of those that were refused."""
        try:
            self._client.create(_new_transaction(applications))
        except client.ApplicationsRefused as refusal:
            self.refusal_reasons.update(refusal.reasons)
            return refusal.failures
        except ClientError as error:
            if error.status != HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                raise
            return self._add_in_smaller_batches(applications)
        return {}

    def _add_in_smaller_batches(self, applications: dict[str, PfdData]) -> Mapping[str, FailureCode]:
        """Add the applications of a batch that got 413. From now on, batches have at most half its size."""
        if len(applications) == 1:
            return dict.fromkeys(applications, TOO_LARGE)
        refused_bytes = sum(map(_json_size, applications.values()))
        self._max_batch_bytes = min(self._max_batch_bytes, refused_bytes // 2)
        failures: dict[str, FailureCode] = {}
        for batch in self._batches(applications, max_count=len(applications)):
            failures |= self._add(batch)
        return failures

    def _replace(
        self, application_id: str, application: PfdData, expected: PfdData | None
    ) -> Mapping[str, FailureCode]:
        """Replace one application if it is still as expected, and return its failure code if that was not done."""
        transaction_id, linked_id = self._locations[application_id]
        try:
            etag = self._etag_if_as_expected(application_id, expected)
            self._client.replace_application(transaction_id, linked_id, application, if_match=etag)
        except _UrlAltered:
            return {application_id: URL_ALTERED}
        except (_NotAsExpected, ResourceNotFound, PreconditionFailed):
            return {application_id: CHANGED_MEANWHILE}
        except client.ApplicationsRefused as refusal:
            self.refusal_reasons.update(refusal.reasons)
            return refusal.failures
        except ClientError as error:
            if error.status != HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                raise
            return {application_id: TOO_LARGE}
        return {}

    def _remove(self, application_id: str, expected: PfdData | None) -> Mapping[str, FailureCode]:
        """Remove one application if it is still as expected, and return its failure code if that was not done."""
        transaction_id, linked_id = self._locations[application_id]
        try:
            etag = self._etag_if_as_expected(application_id, expected)
            self._client.delete_application(transaction_id, linked_id, if_match=etag)
        except _UrlAltered:
            return {application_id: URL_ALTERED}
        except (_NotAsExpected, ResourceNotFound, PreconditionFailed):
            return {application_id: CHANGED_MEANWHILE}
        return {}

    def _etag_if_as_expected(self, application_id: str, expected: PfdData | None) -> str | None:
        """Read an application, and return its ETag if that is fit for If-Match. Raise _NotAsExpected if it differs."""
        present = self._read_application(application_id)
        if expected is None or differences(expected, present.data):
            raise _NotAsExpected
        # If-Match never accepts a weak tag. A proxy that compresses answers may have made ours weak.
        if present.etag is None or present.etag.startswith(WEAK_PREFIX):
            return None
        return present.etag

    def _read_application(self, application_id: str) -> "client.AfApplication":
        """Read an application at its own URL. Raise _UrlAltered if that leads elsewhere, although it still exists.

        That happens to an id that needs escaping, behind a proxy that decodes paths. `a%2Fb` then leads nowhere, and
        `a%2F..%2Fb` even leads to the application `b`.
        """
        transaction_id, linked_id = self._locations[application_id]
        if escape(linked_id) == linked_id:
            return self._client.read_application(transaction_id, linked_id)
        try:
            present = self._client.read_application(transaction_id, linked_id)
            if present.data.get("externalAppId") in (application_id, linked_id):
                return present
        except ClientError as error:
            if error.status not in _STATUSES_OF_ALTERED_URLS:
                raise
        if application_id in self._client.read(transaction_id).applications:
            raise _UrlAltered
        raise _NotAsExpected


class _NotAsExpected(Exception):
    """An application is no longer the version on which the plan was based."""


class _UrlAltered(Exception):
    """An application exists, but its URL does not lead to it."""


def oversized_requests(plan: CataloguePlan, wanted: Mapping[str, PfdData]) -> dict[str, int]:
    """Find the planned applications that exceed pfdf's limit even alone. Return the bytes of each one's request."""
    sizes = {}
    for application_id in plan.to_add:
        sizes[application_id] = _json_size(_new_transaction({application_id: wanted[application_id]}))
    for application_id in plan.to_change:
        sizes[application_id] = _json_size(wanted[application_id])
    return {application_id: size for application_id, size in sizes.items() if size > MAX_BODY_BYTES}


def _new_transaction(applications: dict[str, PfdData]) -> PfdManagement:
    return {"supportedFeatures": mask(AfFeature.DomainNameProtocol), "pfdDatas": applications}


def _json_size(content: object) -> int:
    return len(orjson.dumps(content))
