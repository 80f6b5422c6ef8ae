"""The way to one kind of subscriber, and what the errors of a request mean for its state machine."""

import logging
from collections.abc import Sequence
from typing import Protocol

from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.delivery.subscriber import DeliveryLimits
from pfdf.domain.notifications import UNSPECIFIED
from pfdf.errors import NoAnswer, Rejected, Unreachable
from pfdf.store.mirror import Entry

log = logging.getLogger(__name__)

# The statuses for which the content of a request may be the reason, each with the cause that it implies.
_CAUSE_BY_REFUSING_STATUS = {
    400: UNSPECIFIED,
    409: UNSPECIFIED,
    413: "INSUFFICIENT_RESOURCES",
    422: UNSPECIFIED,
    500: UNSPECIFIED,
}


class Channel(Protocol):
    """Sends applications to one kind of subscriber: SMFs, or the UDR."""

    limits: DeliveryLimits

    async def send(self, request: Send, applications: Sequence[Entry | None]) -> Outcome:
        """Send a request. `applications` has the record for each of its entries, or None where none is left.

        Raises Unreachable if the subscriber did not take it.
        """


def outcome_of(error: Unreachable) -> Outcome:
    """The outcome of a request that failed with this error."""
    if isinstance(error, NoAnswer):
        return Outcome(Result.NO_ANSWER, str(error), timed_out=error.timed_out)
    if not isinstance(error, Rejected):
        return Outcome(Result.UNAVAILABLE, str(error), retry_after=error.retry_after)
    if implied_cause := _CAUSE_BY_REFUSING_STATUS.get(error.status):
        return Outcome(Result.REFUSED, str(error), error.cause or implied_cause, was_repeated=error.repeated)
    return Outcome(
        Result.UNAVAILABLE, str(error), error.cause, was_repeated=error.repeated, retry_after=error.retry_after
    )


def describe_internal_error(error: Exception, *, log_traceback: bool) -> str:
    """Words for a fault of ours in dealing with one peer. It counts as that peer's failure, so that others go on."""
    if log_traceback:
        log.error("a delivery failed unexpectedly", exc_info=error)
    return f"an internal error ({type(error).__name__})"
