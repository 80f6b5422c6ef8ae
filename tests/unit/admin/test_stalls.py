"""When deliveries count as stalled."""

import pytest

from pfdf.admin.stalls import DeliveryState, stall_reason
from pfdf.domain.progress import MissingApplication, Progress
from pfdf.settings import Settings

UNTRIED = Progress()
DOWN = Progress(failing_since=1.0)
REFUSES_ONE = Progress(missing={"a": MissingApplication("SYSTEM_FAILURE")}, missing_count=1)


@pytest.mark.parametrize(
    ("lags", "progress", "has_leader", "quiet_seconds", "words"),
    [
        ([29], UNTRIED, False, None, None),
        ([60], UNTRIED, True, 10, None),
        ([60], UNTRIED, False, None, "no worker"),
        ([60], UNTRIED, True, None, "nothing is sent"),
        ([60], REFUSES_ONE, True, None, None),
        ([60], DOWN, True, 60, "can be reached"),
        ([60, 0], DOWN, True, 60, None),
        ([60, 0], DOWN, True, 500, "can be reached"),
    ],
)
def test_a_stall_needs_a_long_wait_that_is_no_single_subscribers_fault(
    lags, progress, has_leader, quiet_seconds, words
):
    subscribers = [{"id": str(number), "lagSeconds": lag} for number, lag in enumerate(lags)]
    reason = stall_reason(
        Settings(stall_time=30), subscribers, DeliveryState({"0": progress}, has_leader, quiet_seconds)
    )
    assert words in reason if words else reason is None
