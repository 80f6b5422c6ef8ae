"""How long to leave a subscriber alone that says that it is overloaded (TS 29.500 clause 6.4.3).

It says so with overload control information (OCI), whose metric is the percentage by which we are to reduce our
requests. To drop notifications would leave it with wrong PFDs, so we pause after each request instead. The changes that
come meanwhile are then sent together.

The pauses take up the metric's share of the time, and a request counts as taking at least a second:

    metric   pause after a quick request
      0      none
     20      0.25 s
     50      1 s
     90      9 s
    100      until the OCI is no longer valid

No pause outlasts its OCI. If OCIs of several scopes are valid, the longest pause holds.
"""

from collections.abc import Iterable
from typing import NamedTuple

from pfdf.domain.headers.oci import FULL_REDUCTION, Oci, Scope

OVERLOADED = "it is overloaded, and has asked for fewer notifications"
"""The last error in a subscriber's saved progress while we hold back for its sake."""

# Most requests take milliseconds. Pauses as short as that would gather no changes, and so would save no request.
_SHORTEST_REQUEST_SECONDS = 1.0
_MAX_SCOPES = 16  # There are only seven kinds, but a faulty peer could name a new one in each answer.


class _Received(NamedTuple):
    """The newest OCI of one scope. It is kept after its end, so that a repeat of it is known as such."""

    oci: Oci
    ends_at: float


class OverloadControl:
    """Keeps the OCIs in one subscriber's answers, and works out the pause that they ask for."""

    def __init__(self) -> None:
        self.paused_until = 0.0
        self._by_scope: dict[Scope, _Received] = {}

    def request_ended(self, overloads: Iterable[Oci], started_at: float, now: float) -> None:
        """Take in the OCIs of an answer, and begin the pause. An answer without any does not end an overload."""
        for oci in overloads:
            self._keep_if_newer(oci, now)
        if not self._by_scope:
            return
        request_seconds = max(now - started_at, _SHORTEST_REQUEST_SECONDS)
        ends = [_end_of_pause(received, request_seconds, now) for received in self._by_scope.values()]
        self.paused_until = max(ends)

    def _keep_if_newer(self, oci: Oci, now: float) -> None:
        known = self._by_scope.get(oci.scope)
        if known and oci.timestamp <= known.oci.timestamp:
            return  # clause 6.4.3.4.2
        self._by_scope[oci.scope] = _Received(oci, ends_at=now + oci.validity_seconds)
        if len(self._by_scope) > _MAX_SCOPES:
            first_to_end = min(self._by_scope, key=lambda scope: self._by_scope[scope].ends_at)
            del self._by_scope[first_to_end]


def _end_of_pause(received: _Received, request_seconds: float, now: float) -> float:
    metric = received.oci.metric
    if metric == FULL_REDUCTION:
        return received.ends_at
    pause_seconds = request_seconds * metric / (FULL_REDUCTION - metric)
    return min(now + pause_seconds, received.ends_at)
