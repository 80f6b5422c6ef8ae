"""The interface for sending to SMFs or the UDR, and the outcome that each error of a request stands for."""

import logging
from collections.abc import Sequence
from typing import Protocol

from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.delivery.subscriber import DeliveryLimits
from pfdf.domain.notifications import UNSPECIFIED_CAUSE
from pfdf.errors import NoAnswer, Rejected, Unreachable
from pfdf.store.mirror import MirrorEntry

log = logging.getLogger(__name__)

# These statuses, and any 5xx that asks for no wait, may be caused by the request's content. They count as REFUSED.
_REFUSING_STATUSES = (400, 409, 413, 422)


class Channel(Protocol):
    """Sends applications to one kind of subscriber: SMFs, or the UDR."""

    limits: DeliveryLimits

    async def send(self, request: Send, applications: Sequence[MirrorEntry | None]) -> Outcome:
        """Send a request. `applications` has a record for each of its entries, in the same order.

        None stands for an application that was removed so long ago that the store has forgotten it.
        If the subscriber did not take it, this raises Unreachable or returns an outcome that says so.
        """


def outcome_of(error: Unreachable) -> Outcome:
    """The outcome of a request that failed with this error."""
    if isinstance(error, NoAnswer):
        return Outcome(Result.NO_ANSWER, str(error), timed_out=error.timed_out, tries=error.tries)
    if not isinstance(error, Rejected):
        return Outcome(Result.UNREACHABLE, str(error), retry_after=error.retry_after)
    if error.status in _REFUSING_STATUSES or (error.status >= 500 and not error.retry_after):
        implied_cause = "INSUFFICIENT_RESOURCES" if error.status == 413 else UNSPECIFIED_CAUSE
        return Outcome(Result.REFUSED, str(error), error.cause or implied_cause, was_repeated=error.repeated)
    return Outcome(
        Result.UNAVAILABLE, str(error), error.cause, was_repeated=error.repeated, retry_after=error.retry_after
    )


def describe_internal_error(error: Exception, *, log_traceback: bool) -> str:
    """Words for a fault of ours in dealing with one peer. It counts as that peer's failure, so that others go on.

    Callers pass `log_traceback` only for the first failure in a row, so that retries do not flood the log.
    """
    if log_traceback:
        log.error("a delivery failed unexpectedly", exc_info=error)
    return f"an internal error ({type(error).__name__})"
