"""How often a subscriber may be tried while it takes nothing, and whether it is failing as a whole.

Each failed request spends a token of the subscriber's budget. Time gives tokens back slowly, and a success all at once.

- If an application fails that has failed alone before, that says nothing new about the subscriber.
- After any other failure the subscriber is suspect, and is sent one application at a time.
- It is also failing if it gives no answer or an error such as 404, or refuses three applications. It then gets checks,
  and may be given up.
"""

import math

from pfdf.domain.backoff import LONGEST_WAIT_SECONDS, Jitter, backoff
from pfdf.domain.delivery.steps import GiveUp, Outcome, Result, Send

_BUDGET = 20
_KEPT_FOR_FIRST_TRIES = 8
_SECONDS_FOR_A_TOKEN = 3.0
_REFUSALS_OF_A_FAILING_SUBSCRIBER = 3  # of different applications, each alone
_FAILURES_BEFORE_A_CHECK = 2
# A subscriber must disown its subscription for this long before we end it (TS 29.500 clause 6.2.3). Once is not enough,
# since a first notification can overtake the 201 that tells the SMF of the subscription.
_DISOWNED_SECONDS = 5.0


class SubscriberHealth:
    """What a subscriber's requests have shown since it last took something. A success replaces this with a new one."""

    def __init__(self, now: float, failing_since: float | None = None) -> None:
        self.failing_since = failing_since
        """The time of day since which it has not answered, or has taken nothing; otherwise None."""
        self.is_suspect = failing_since is not None
        """Whether it has failed in a way that no application explains. It is then sent one application at a time."""
        self._tokens: float = 1 if self.is_suspect else _BUDGET
        self._began_at = now
        self._counted_at = now
        self._paused_until = 0.0
        self._pauses = 0
        self._refusals = 0
        self._disowned_since: float | None = None
        self.is_reachable = True
        self._failures = 0

    def ready_at(self, under_way: int, *, is_retry: bool) -> float:
        """When the budget and the pauses allow a request, beside so many others that may yet fail."""
        wanted = 1 + under_way + (_KEPT_FOR_FIRST_TRIES if is_retry else 0)
        if wanted > _BUDGET:
            return math.inf
        lacking = wanted - self._tokens
        if not under_way:
            lacking = min(lacking, 2)  # A retry need not wait until all tokens for first tries are back.
        return max(self._counted_at + lacking * self._seconds_for_a_token, self._paused_until)

    def wants_check(self) -> bool:
        """Whether the next request should be for an application that the subscriber has taken before.

        If it takes that one, it works, and the failures so far were the applications' own.
        """
        is_failing = self.failing_since is not None
        return is_failing and self.is_reachable and self._failures >= _FAILURES_BEFORE_A_CHECK

    def record_failure(self, request: Send, outcome: Outcome, now: float, jitter: Jitter) -> None:
        """Take note of a request of which the subscriber took nothing."""
        earned = (now - self._counted_at) / self._seconds_for_a_token
        self._tokens = min(_BUDGET, self._tokens + earned) - outcome.tries
        self._counted_at = now
        self.is_reachable = outcome.result is not Result.UNREACHABLE
        self._failures += 1
        self._disowned_since = (self._disowned_since or now) if outcome.is_disowned else None
        if self._is_explained(request, outcome):
            return

        if outcome.asks_for_pause or not self.is_reachable:
            self._pauses += 1
            self._paused_until = max(self._paused_until, now + backoff(self._pauses, outcome.retry_after, jitter))
        is_first_overload = outcome.is_shed and self._pauses == 1
        self.is_suspect = outcome.result is not Result.ACCEPTED and not is_first_overload
        if len(request.entries) == 1 and not request.has_only_failed_applications:
            self._refusals += 1
        if outcome.is_shed or outcome.result is Result.ACCEPTED:
            self.failing_since = None  # It works, and has said why it takes nothing.
        elif outcome.result is not Result.REFUSED or self._refusals >= _REFUSALS_OF_A_FAILING_SUBSCRIBER:
            self.failing_since = self.failing_since or now

    def reason_to_give_up(self, request: Send, give_up_after: float) -> GiveUp | None:
        """The step that ends the subscription, if that is due after this request has failed."""
        if self.failing_since is None:
            return None
        # The start of the request counts, since a slow answer may say what was true seconds ago.
        if self._disowned_since and request.started_at >= self._disowned_since + _DISOWNED_SECONDS:
            return GiveUp(request.started_at - self._disowned_since, is_disowned=True)
        if request.started_at > self.failing_since + give_up_after:
            return GiveUp(request.started_at - self.failing_since)
        return None

    def _is_explained(self, request: Send, outcome: Outcome) -> bool:
        """Whether a failure says nothing new about the subscriber."""
        if self.is_suspect or not self.is_reachable or outcome.is_shed:
            return False
        is_known_to_fail = len(request.entries) == 1 and request.has_only_failed_applications
        has_taken_a_later_one = request.started_at < self._began_at and not outcome.asks_for_pause
        return is_known_to_fail or has_taken_a_later_one

    @property
    def _seconds_for_a_token(self) -> float:
        """After a minute of failing this grows, so that a dead subscriber costs little."""
        failing_seconds = self._counted_at - (self.failing_since or self._counted_at)
        return min(max(_SECONDS_FOR_A_TOKEN, failing_seconds / _BUDGET), LONGEST_WAIT_SECONDS)
