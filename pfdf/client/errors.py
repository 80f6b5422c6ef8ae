"""The errors that the clients raise.

ClientError
    BadArgument                 nothing was sent
    PfdfUnreachable             no answer came
    UnexpectedAnswer            the answer is not one that the standard allows
    RequestRefused              the answer is an error, with problem details
        ResourceNotFound, PreconditionFailed
    ApplicationsRefused         the answer has PfdReports
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pfdf.errors import PfdfError, SetupError

if TYPE_CHECKING:
    from pfdf.client.af import AfTransaction
    from pfdf.generated.af import FailureCode, PfdReport, ProblemDetails

_MAX_IDS_IN_MESSAGE = 10


class ClientError(PfdfError):
    """The base of all errors that `AfClient` and `SmfClient` raise."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        """The HTTP status of the PFDF's answer, or None if there was no answer."""
        self.problem: ProblemDetails = {}
        """The problem details in the answer. It is empty if there were none."""
        self.reports: list[PfdReport] = []
        """The PfdReports in the answer. It is empty if there were none."""


class BadArgument(ClientError, SetupError):
    """A URL, token, file or id cannot be used."""


class PfdfUnreachable(ClientError):
    """The connection failed or broke, or the answer did not come in time. A write may have been applied even so."""


class UnexpectedAnswer(ClientError):
    """The answer is not one that the standard allows. The URL may be that of some other server."""


class RequestRefused(ClientError):
    """The PFDF answered with an error. `problem` says why."""

    retry_after: float | None = None
    """For how many seconds the PFDF asked us to wait, if it did."""


class ResourceNotFound(RequestRefused):
    """The transaction, application or subscription does not exist (404)."""


class PreconditionFailed(RequestRefused):
    """The resource has changed since the ETag in `if_match` was read, so nothing was written (412)."""


class ApplicationsRefused(ClientError):
    """The PFDF refused some or all of the applications in a write. It has stored the others."""

    failures: Mapping[str, FailureCode] = {}
    """The failure code of each refused application, by its id. `reports` says the same in the standard's form."""
    reasons: Mapping[str, str] = {}
    """The PFDF's own words on refused applications, by id. Only pfdf gives any, and only for OTHER_REASON."""
    transaction: AfTransaction | None = None
    """The transaction as it now is if part of the write was applied, and None if nothing was."""


def applications_refused(
    status: int, reports: list[PfdReport], reasons: Mapping[str, str], transaction: AfTransaction | None
) -> ApplicationsRefused:
    """Make the error for an answer with PfdReports."""
    failures = {}
    for report in reports:
        for application_id in report["externalAppIds"]:
            failures[application_id] = report["failureCode"]

    named_ids = list(failures)[:_MAX_IDS_IN_MESSAGE]
    descriptions = []
    for application_id in named_ids:
        reason = f": {reasons[application_id]}" if application_id in reasons else ""
        descriptions.append(f"{application_id!r} ({failures[application_id]}{reason})")
    if len(failures) > len(named_ids):
        descriptions.append(f"and {len(failures) - len(named_ids):,} more")
    outcome = f"the rest is stored in transaction {transaction.id}" if transaction else "nothing was changed"

    error = ApplicationsRefused(f"the PFDF refused {', '.join(descriptions)}; {outcome}", status)
    error.reports = reports
    error.failures = failures
    error.reasons = reasons
    error.transaction = transaction
    return error
