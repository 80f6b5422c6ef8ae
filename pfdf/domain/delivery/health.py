"""Whether a subscriber as a whole is failing, and how long to leave it alone."""

from enum import Enum, auto

from pfdf.domain.backoff import Jitter, backoff
from pfdf.domain.delivery.steps import Outcome, Result, Send
from pfdf.domain.progress import Progress

# A subscriber counts as taking nothing once it has refused this many different applications in a row, each alone.
_REFUSALS_OF_A_FAILING_SUBSCRIBER = 3

DISOWNED_SECONDS = 5.0
"""For this long a subscriber must disown its subscription before we end it (TS 29.500 clause 6.2.3).

Once is not enough, since a first notification can overtake the 201 that tells the SMF of the subscription.
"""


class Condition(Enum):
    """What the last requests to a subscriber have shown."""

    WORKING = auto()
    REFUSING = auto()
    """It answers, but has refused applications since it last took one. Only retries wait; new changes are sent."""
    DOWN = auto()
    """It does not answer, or is unavailable. Everything waits, and it is probed with one application at a time."""
    OVERLOADED = auto()
    """It turns requests away, and says that it is overloaded. Everything waits, but it does not count as failing."""


class SubscriberHealth:
    """Counts the failures that are the subscriber's own, and not those of one application."""

    def __init__(self, saved: Progress, jitter: Jitter) -> None:
        self.condition = _condition_of(saved)
        self.failing_since = saved.failing_since
        """The time of day since which it has been down, or has counted as taking nothing; otherwise None."""
        self.failures = 0
        """How many requests in a row have counted against the subscriber, in its present condition."""
        self.paused_until = 0.0
        self.disowned_since: float | None = None
        """Since when every request has been answered with "no such subscription"; otherwise None."""
        self._jitter = jitter

    @property
    def is_down(self) -> bool:
        return self.condition is Condition.DOWN

    @property
    def all_paused_until(self) -> float:
        """Until when new changes must wait too, and not only retries."""
        return self.paused_until if self.condition in (Condition.DOWN, Condition.OVERLOADED) else 0.0

    def reset(self) -> None:
        """Forget all failures."""
        self._enter(Condition.WORKING)
        self.paused_until = 0.0
        self.disowned_since = None

    def record_failure(self, request: Send, outcome: Outcome, now: float) -> bool:
        """Take note of a request that failed. Return whether that counts against the subscriber."""
        if outcome.is_disowned:
            self._record_disowning(outcome, now)
            return True
        self.disowned_since = None
        if outcome.is_shed:
            self._record_overload(outcome, now)
            return False

        if outcome.result is Result.REFUSED:
            self._enter(Condition.REFUSING)
            if len(request.entries) > 1:
                return False  # Any one of them may be at fault. They are split up at once, to find out which.

        is_nothing_new = request.has_only_failed_applications and outcome.result is not Result.UNAVAILABLE
        is_own_failure = self.failing_since is not None or not is_nothing_new
        if is_own_failure:
            self._count_failure(outcome, now)
        self.paused_until = now + backoff(max(1, self.failures), outcome.retry_after, self._jitter)
        return is_own_failure

    def _record_disowning(self, outcome: Outcome, now: float) -> None:
        if self.disowned_since is None:
            self.disowned_since = now
        self._count_failure(outcome, now)
        self.paused_until = now + backoff(self.failures, jitter=self._jitter)
        last_try_at = self.disowned_since + DISOWNED_SECONDS
        if now < last_try_at:
            self.paused_until = min(self.paused_until, last_try_at)

    def _record_overload(self, outcome: Outcome, now: float) -> None:
        """Back off as for any failure. The pause of `overload.py` alone may be none, if its validity has run out."""
        self._enter(Condition.OVERLOADED)
        self.failures += 1
        self.paused_until = now + backoff(self.failures, outcome.retry_after, self._jitter)

    def _count_failure(self, outcome: Outcome, now: float) -> None:
        if outcome.result is not Result.REFUSED:
            self._enter(Condition.DOWN)
        self.failures += 1
        is_failing = self.is_down or self.failures >= _REFUSALS_OF_A_FAILING_SUBSCRIBER
        if is_failing and self.failing_since is None:
            self.failing_since = now

    def _enter(self, condition: Condition) -> None:
        if condition is not self.condition:
            self.condition = condition
            self.failures = 0
            self.failing_since = None


def _condition_of(saved: Progress) -> Condition:
    """The condition in which the last worker to deliver left a subscriber, which is not saved as such."""
    if saved.failing_since is None:
        return Condition.WORKING
    if saved.last_cause and len(saved.failed_applications()) >= _REFUSALS_OF_A_FAILING_SUBSCRIBER:
        return Condition.REFUSING
    return Condition.DOWN
