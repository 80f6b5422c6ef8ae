"""The way to one kind of subscriber, and what the errors of a request mean for its state machine."""

import logging
from collections.abc import Sequence
from typing import Protocol

from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.delivery.subscriber import DeliveryLimits
from pfdf.domain.notifications import UNSPECIFIED_CAUSE
from pfdf.errors import NoAnswer, Rejected, Unreachable
from pfdf.store.mirror import MirrorEntry

log = logging.getLogger(__name__)

# For these statuses the content of a request may be the reason. So it may for any 5xx without Retry-After.
_REFUSING_STATUSES = (400, 409, 413, 422)


class Channel(Protocol):
    """Sends applications to one kind of subscriber: SMFs, or the UDR."""

    limits: DeliveryLimits

    async def send(self, request: Send, applications: Sequence[MirrorEntry | None]) -> Outcome:
        """Send a request. `applications` has the record for each of its entries, or None where none is left.

        Raises Unreachable if the subscriber did not take it.
        """


def outcome_of(error: Unreachable) -> Outcome:
    """The outcome of a request that failed with this error."""
    if isinstance(error, NoAnswer):
        return Outcome(Result.NO_ANSWER, str(error), timed_out=error.timed_out)
    if not isinstance(error, Rejected):
        return Outcome(Result.UNAVAILABLE, str(error), retry_after=error.retry_after)
    if error.status in _REFUSING_STATUSES or (error.status >= 500 and not error.retry_after):
        implied_cause = "INSUFFICIENT_RESOURCES" if error.status == 413 else UNSPECIFIED_CAUSE
        return Outcome(Result.REFUSED, str(error), error.cause or implied_cause, was_repeated=error.repeated)
    return Outcome(
        Result.UNAVAILABLE, str(error), error.cause, was_repeated=error.repeated, retry_after=error.retry_after
    )


def describe_internal_error(error: Exception, *, log_traceback: bool) -> str:
    """Words for a fault of ours in dealing with one peer. It counts as that peer's failure, so that others go on."""
    if log_traceback:
        log.error("a delivery failed unexpectedly", exc_info=error)
    return f"an internal error ({type(error).__name__})"
