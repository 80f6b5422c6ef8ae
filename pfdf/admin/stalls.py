"""Judges whether deliveries as a whole have stalled.

The verdict rests on what is stored, not on what the leader believes. One subscriber's trouble is no stall.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pfdf.domain.delivery.overload import OVERLOADED
from pfdf.domain.progress import Progress
from pfdf.generated import admin
from pfdf.settings import Settings

_SLACK_SECONDS = 1  # for the time between a change and the saving of its delivery


@dataclass(frozen=True)
class DeliveryState:
    """What the store says about deliveries."""

    progress: Mapping[str, Progress]
    """By subscription id."""
    has_leader: bool
    seconds_since_delivery: float | None
    """Since any subscriber last took something; None if none ever has."""


def stall_reason(settings: Settings, subscribers: Sequence[admin.Subscriber], state: DeliveryState) -> str | None:
    """Why deliveries make no progress; None if they do, or if nothing has waited for long."""
    lagging = [subscriber for subscriber in subscribers if subscriber["lagSeconds"] > settings.stall_time]
    waiting = [subscriber for subscriber in lagging if not _has_asked_to_wait(subscriber["id"], state)]
    if not waiting or has_delivered_lately(settings, state.seconds_since_delivery):
        return None
    if not state.has_leader:
        hint = " (its lease needs the store's replicas)" if settings.wait_replicas else ""
        return f"no worker is the leader of deliveries{hint}"

    progress = [state.progress.get(subscriber["id"], Progress()) for subscriber in waiting]
    if any(not each.failing_since and not each.failed_applications() for each in progress):
        return "subscribers are waiting, and nothing is sent to them"
    if not any(each.failing_since for each in progress):
        return None  # They answer, and only single applications fail.

    shortest_lag = min(subscriber["lagSeconds"] for subscriber in waiting)
    quiet_seconds = state.seconds_since_delivery
    has_another_taken_the_change = quiet_seconds is not None and quiet_seconds <= shortest_lag + _SLACK_SECONDS
    if has_another_taken_the_change and len(waiting) < len(subscribers):
        return None
    return "no subscriber that is waiting can be reached"


def _has_asked_to_wait(subscription_id: str, state: DeliveryState) -> bool:
    """Whether a subscriber is overloaded. Without a leader that is no excuse, since nobody would end its pause."""
    return state.has_leader and state.progress.get(subscription_id, Progress()).last_error == OVERLOADED


def has_delivered_lately(settings: Settings, seconds_since_delivery: float | None) -> bool:
    """Whether any subscriber has taken something within the time after which deliveries count as stalled."""
    return seconds_since_delivery is not None and seconds_since_delivery < settings.stall_time
