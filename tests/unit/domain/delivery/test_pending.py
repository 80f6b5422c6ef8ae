"""The map of pending applications."""

from pfdf.domain.delivery.pending import Pending, PendingMap, Queue
from pfdf.domain.progress import MissingApplication


def test_a_queue_gives_what_is_due_and_not_busy_earliest_first():
    pending = PendingMap()
    for application_id, due_at in {"late": 6, "second": 5, "busy": 1, "first": 0, "third": 5}.items():
        pending.put(application_id, Pending(Queue.RETRY, due_at), None)
    pending.put("new", Pending(Queue.FIRST_TRY), None)
    pending.put("taken", Pending(Queue.RESEND), None)
    assert list(pending.waiting(Queue.RETRY, 5, {"busy"})) == ["first", "second", "third"]


def test_applications_with_equal_values_share_one_object():
    pending = PendingMap()
    for application_id in "ab":
        pending.put(application_id, Pending(due_at=5), None)
    assert pending.by_id["a"] is pending.by_id["b"]


def test_the_oldest_missing_change_follows_what_is_still_missing():
    pending = PendingMap()
    pending.put("a", Pending(), MissingApplication(oldest_change=3))
    pending.put("b", Pending(), MissingApplication(oldest_change=7))
    assert pending.oldest_missing_change == 3
    pending.put("a", Pending(Queue.RESEND), None)
    assert pending.oldest_missing_change == 7
    pending.remove("b")
    assert pending.oldest_missing_change == 0


def test_only_what_the_store_would_hold_differently_is_unsaved():
    pending, missing = PendingMap(), MissingApplication("cause")
    for application_id in ("waits longer", "taken", "gone"):
        pending.put(application_id, Pending(), missing)
    pending.unsaved_ids.clear()
    pending.put("waits longer", Pending(due_at=5), missing)
    pending.put("taken", Pending(), None)
    pending.put("new", Pending(), None)
    pending.remove("gone")
    pending.remove("never there")
    assert pending.unsaved_ids == {"taken", "new", "gone"}
