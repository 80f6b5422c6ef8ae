"""Reads and changes an AF's applications for `pfdf apply`, `pfdf diff` and `pfdf export`.

It uses only the operations that every release of TS 29.122 has, so it works with any PFDF.

It never overwrites what someone else has changed since the plan was made. A list of transactions has no entity tags for
their applications. So each application is read again just before it is replaced or removed, and compared with the
version on which the plan was based. The write then names that answer's ETag in If-Match, which covers the moment
between the two requests. With a PFDF that sends no ETag, only that moment stays open. An addition needs no such care,
since a PFDF refuses to add an application that exists.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from urllib.parse import parse_qsl

import click
import orjson

from pfdf.catalogue.plan import CataloguePlan
from pfdf.client.remote import AF_ROOT, Refusal, Remote, RemoteAnswer
from pfdf.domain.differences import differences
from pfdf.domain.features import AfFeature, mask
from pfdf.domain.headers.conditions import WEAK_PREFIX
from pfdf.domain.provisioning import REASONS_HEADER
from pfdf.errors import PfdfError
from pfdf.generated.af import FailureCode, PfdData, PfdManagement, PfdReport
from pfdf.links import escape

af_option = click.option("--af", required=True, metavar="ID", help="The AF (scsAsId) that owns the applications.")

CHANGED_MEANWHILE = "CHANGED_MEANWHILE"
"""Our own failure code for an application that someone else has added, changed or removed since the plan was made."""

# Batches keep each request quick, and its body well below the size that a PFDF refuses.
_MAX_BATCH_APPLICATIONS = 500
_MAX_BATCH_BYTES = 2_000_000
# pfdf says in a header why it refused applications. With this few in a request, the header has room for them all.
_MAX_SMALL_BATCH_APPLICATIONS = 8


class Provisioner:
    """Acts as one AF towards a PFDF. All application ids here are the AF's own (externalAppId)."""

    def __init__(self, remote: Remote, af: str) -> None:
        self._remote = remote
        self._transactions_path = f"{AF_ROOT}/{escape(af)}/transactions"
        self._application_paths: dict[str, str] = {}  # `read_applications` fills it in, by application id.
        self.refusal_reasons: dict[str, str] = {}
        """Why the PFDF refused each application, for those where it has said so. Each write adds to this."""

    def read_applications(self) -> dict[str, PfdData]:
        """Return the AF's applications by id, and remember the path of each for `apply_plan`."""
        applications: dict[str, PfdData] = {}
        try:
            transactions: list[PfdManagement] = self._remote.call("GET", self._transactions_path).body
            for transaction in transactions:
                self._remember_paths(transaction)
                applications.update(transaction["pfdDatas"])
        except (TypeError, KeyError, AttributeError):
            raise PfdfError(f"{self._remote.url} did not answer with a list of transactions: is it a PFDF?") from None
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
        reports: list[PfdReport] = []
        additions = {}
        for application_id in plan.to_add:
            if application_id in expected:  # Someone has removed it.
                reports.append(_changed_meanwhile(application_id))
            else:
                additions[application_id] = wanted[application_id]

        max_count = _MAX_SMALL_BATCH_APPLICATIONS if small_batches else _MAX_BATCH_APPLICATIONS
        for batch in _batches(additions, max_count):
            reports += self._add(batch)
            advance_progress(len(batch))
        for application_id in plan.to_change:
            reports += self._replace(application_id, wanted[application_id], expected.get(application_id))
            advance_progress(1)
        for application_id in plan.to_remove:
            reports += self._remove(application_id, expected.get(application_id))
            advance_progress(1)

        failure_codes = {}
        for report in reports:
            for application_id in report["externalAppIds"]:
                failure_codes[application_id] = report["failureCode"]
        return failure_codes

    def _remember_paths(self, transaction: PfdManagement) -> None:
        """Work out the paths of a transaction's applications.

        Only the last segment of each link is used, since a link may name an address that this host cannot reach.
        """
        transaction_path = f"{self._transactions_path}/{_last_segment(transaction['self'])}"
        for application_id, application in transaction["pfdDatas"].items():
            segment = _last_segment(application["self"]) if "self" in application else escape(application_id)
            self._application_paths[application_id] = f"{transaction_path}/applications/{segment}"

    def _add(self, applications: dict[str, PfdData]) -> list[PfdReport]:
        """Create one transaction with these applications, and return the reports on those that were refused."""
        request: PfdManagement = {"supportedFeatures": mask(AfFeature.DomainNameProtocol), "pfdDatas": applications}
        answer = self._write("POST", self._transactions_path, request, report_statuses=[500])
        if answer.status == 500:  # TS 29.122 answers so when all were refused, with the reports as the body.
            return list(answer.body)
        transaction: PfdManagement = answer.body
        return list(transaction.get("pfdReports", {}).values())

    def _replace(self, application_id: str, application: PfdData, expected: PfdData | None) -> list[PfdReport]:
        """Replace one application if it is still as expected, and return the report on it if that was not done."""
        path = self._application_paths[application_id]
        try:
            with _noticing_changes():
                condition = self._condition_for_write(path, expected)
                answer = self._write("PUT", path, application, report_statuses=[403, 409, 500], headers=condition)
        except _NotAsExpected:
            return [_changed_meanwhile(application_id)]
        return [answer.body] if answer.status >= 400 else []

    def _remove(self, application_id: str, expected: PfdData | None) -> list[PfdReport]:
        """Remove one application if it is still as expected, and return the report on it if that was not done."""
        path = self._application_paths[application_id]
        try:
            with _noticing_changes():
                condition = self._condition_for_write(path, expected)
                self._remote.call("DELETE", path, headers=condition)
        except _NotAsExpected:
            return [_changed_meanwhile(application_id)]
        return []

    def _condition_for_write(self, path: str, expected: PfdData | None) -> dict[str, str]:
        """Read an application, and return the If-Match header for that version. Raise _NotAsExpected if it differs."""
        answer = self._remote.call("GET", path)
        if expected is None or differences(expected, answer.body):
            raise _NotAsExpected
        tag = answer.headers.get("ETag")
        # If-Match never accepts a weak tag. A proxy that compresses answers may have made ours weak.
        if tag is None or tag.startswith(WEAK_PREFIX):
            return {}
        return {"If-Match": tag}

    def _write(
        self,
        method: str,
        path: str,
        body: PfdManagement | PfdData,
        report_statuses: Collection[int],
        headers: Mapping[str, str] = {},
    ) -> RemoteAnswer:
        """Send a write, and note the reasons for any refusals. `report_statuses` are those that bring PfdReports."""
        answer = self._remote.call(method, path, body, also=report_statuses, headers=headers)
        self.refusal_reasons.update(parse_qsl(answer.headers.get(REASONS_HEADER, "")))
        return answer


class _NotAsExpected(Exception):
    """An application is no longer the version on which the plan was based."""


@contextmanager
def _noticing_changes() -> Iterator[None]:
    """Raise _NotAsExpected if the PFDF answers that an application is gone (404) or has another version (412)."""
    try:
        yield
    except Refusal as refusal:
        if refusal.status in (404, 412):
            raise _NotAsExpected from None
        raise


def _changed_meanwhile(application_id: str) -> PfdReport:
    return {"externalAppIds": [application_id], "failureCode": CHANGED_MEANWHILE}


def _last_segment(link: str) -> str:
    return link.rpartition("/")[2]


def _batches(applications: Mapping[str, PfdData], max_count: int) -> Iterator[dict[str, PfdData]]:
    """Split applications into batches of limited count and size. One that is too large for any batch goes alone."""
    batch: dict[str, PfdData] = {}
    batch_bytes = 0
    for application_id, application in applications.items():
        application_bytes = len(orjson.dumps(application))
        is_full = len(batch) == max_count or batch_bytes + application_bytes > _MAX_BATCH_BYTES
        if batch and is_full:
            yield batch
            batch = {}
            batch_bytes = 0
        batch[application_id] = application
        batch_bytes += application_bytes
    if batch:
        yield batch
