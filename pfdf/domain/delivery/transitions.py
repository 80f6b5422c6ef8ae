"""How the outcome of a request changes what is pending, application by application.

                     refused, reported or unanswered
    not pending ────────────────────────────────────────► FAILED ◄──┐ fails again,
      ▲     │                                             │  │  └───┘ after a longer wait each time
      │     │ taken, but after a repeat,     taken, with  │  │
      │     │ a push or a takeover           resends left │  └──► not pending, when taken with no resends left
      │     ▼                                             │
      └── UNCONFIRMED ◄───────────────────────────────────┘
    its last resend is taken

An unconfirmed application whose resend fails is FAILED again. A REMOVED one is treated as a FAILED one is.

A repeat is the HTTP client's second try of a request. A push tells the SMF to fetch, which it may do from a node that
is out of date. In a takeover, this worker goes on from another that stopped without saving. After each of these the
subscriber may end up with older PFDs, so the application is resent after each of the `resend_waits`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from pfdf.domain.backoff import backoff
from pfdf.domain.delivery.batch_sizer import doubled_timeout_factor
from pfdf.domain.delivery.change_log import LogEntry
from pfdf.domain.delivery.pending import Pending, PendingReason
from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.progress import Cursor


@dataclass(frozen=True, slots=True)
class EndedRequest:
    """A request with its outcome, and all else that decides what becomes of its applications."""

    request: Send
    outcome: Outcome
    cursor: Cursor
    """As it was before the request."""
    resend_waits: Sequence[float]
    after_takeover: bool
    spread: float
    """A random number from 0 to 1. It is one for all, so that applications that fail together are retried together."""
    now: float

    def pending_after(self, entry: LogEntry) -> Pending | None:
        """What is pending now for one application of the request; None if nothing."""
        before = self.request.pending.get(entry.application_id)
        if self.outcome.result is Result.ACCEPTED and entry.application_id not in self.outcome.failures:
            return self._after_success(entry, before)
        return self._after_failure(entry.application_id, before)

    @property
    def _may_be_undone(self) -> bool:
        """Whether a request with these applications, ours or the last leader's, could still land."""
        return self.outcome.may_land_late or (self.after_takeover and not self.request.is_retry)

    def _after_success(self, entry: LogEntry, before: Pending | None) -> Pending | None:
        is_resend = self.request.is_retry and before is not None and not before.is_missing
        may_fetch_old_version = self.outcome.was_push and entry.size > 0 and not is_resend
        if self._may_be_undone or may_fetch_old_version:
            return self._unconfirmed(before, len(self.resend_waits))
        if before is None:
            return None
        if is_resend:
            return self._unconfirmed(before, before.resends_left - 1)
        if before.is_missing:
            # The wait starts only now, because a subscriber that was paused works off its old requests as it wakes.
            return self._unconfirmed(before, before.resends_left)
        return before  # An ordinary change was sent between two resends.

    def _unconfirmed(self, before: Pending | None, resends_left: int) -> Pending | None:
        if resends_left == 0:
            return None
        pending = Pending(self.now + self.resend_waits[-resends_left], PendingReason.UNCONFIRMED, resends_left)
        if before is None:
            return pending
        # A slow application keeps its extra time. Otherwise each resend would time out, and start the resends anew.
        return pending._replace(send_alone=before.send_alone, timeout_factor=before.timeout_factor)

    def _after_failure(self, application_id: str, before: Pending | None) -> Pending:
        pending = as_missing(application_id, before, self.cursor)._replace(reason=PendingReason.FAILED, due_at=self.now)
        if self._may_be_undone:
            pending = pending._replace(resends_left=len(self.resend_waits))

        if self.outcome.result is Result.ACCEPTED:
            return self._blame(pending, self.outcome.failures[application_id])
        if len(self.request.entries) > 1 or self.outcome.error is None:
            return pending  # Nothing points to this application, so it is tried again at once, in a smaller request.
        if self.outcome.result is Result.UNAVAILABLE:
            return pending  # The subscriber would have said the same of any other.

        pending = pending._replace(send_alone=True)
        if self.outcome.timed_out:
            pending = pending._replace(timeout_factor=doubled_timeout_factor(self.request.timeout_factor))
        return self._blame(pending, self.outcome.cause or self.outcome.error)

    def _blame(self, pending: Pending, cause: str) -> Pending:
        """Record a failure that is the application's own, and put its retry off."""
        failures = pending.failures + 1
        wait = backoff(failures, jitter=lambda low, high: low + self.spread * (high - low))
        return pending._replace(due_at=self.now + wait, cause=cause, failures=failures)


def as_missing(application_id: str, before: Pending | None, cursor: Cursor) -> Pending:
    """An application's pending value once the subscriber is known to lack it, with the revision from which it does."""
    if before and before.is_missing:
        return before
    pending = before or Pending(0, PendingReason.FAILED)
    return pending._replace(reason=PendingReason.FAILED, missing_since=cursor.first_unsent_revision(application_id))
