"""The errors that the clients raise.

ClientError
    BadArgument                 nothing was sent
    PfdfUnreachable             no answer came
    UnexpectedAnswer            the answer is not one that the standard allows
    RequestRefused              the answer is an error, with problem details
        ResourceNotFound, PreconditionFailed
    ApplicationsRefused         the answer has PfdReports; only `af` raises it, and defines it
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pfdf.errors import PfdfError, SetupError

if TYPE_CHECKING:
    from pfdf.generated.af import PfdReport, ProblemDetails


class ClientError(PfdfError):
    """The base of all errors that the clients raise."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        """The HTTP status of the PFDF's answer, or None if there was no answer."""
        self.problem: ProblemDetails = {}
        """The problem details in the answer. It is empty if there were none."""
        self.reports: list[PfdReport] = []
        """The PfdReports in the answer. It is empty if there were none."""


class BadArgument(ClientError, SetupError):
    """A URL, token, file, id or patch cannot be used."""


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
