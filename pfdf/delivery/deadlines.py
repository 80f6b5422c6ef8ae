"""When an allowed delay runs out, sees which SMFs lack the change, and queues a report for the AF.

A deadline is a record that an AF's write leaves if the AF wants reports. It is met if no SMF lacks the write's changes.

Only progress that was saved after a deadline can show that it was missed. The leader of deliveries saves as soon as one
is due. If no such save comes, as when no node delivers, the verdict rests on older progress in the end.
"""

import asyncio
import math
import random
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from pfdf.delivery.waiting import wait_for_event
from pfdf.domain.features import AfFeature
from pfdf.domain.progress import Progress
from pfdf.domain.reports import Deadline, SubscriberProgress, failure_reports
from pfdf.domain.subscription import Subscription
from pfdf.generated import af
from pfdf.service import Service
from pfdf.store import outbox, records
from pfdf.store.mirror import MirrorUpdate
from pfdf.store.progress import read_progress, seconds_since_save

_MAX_JUDGED_AT_ONCE = 200
# We look at deadlines early, and drop those that are met. So they do not pile up in the store, and are judged while the
# progress still shows each recent request.
_EARLY_LOOK_SECONDS = 1.0
_PAUSE_SECONDS = 0.1  # between two looks, so that a burst of writes is judged together


class _Countdown(NamedTuple):
    """A deadline, and how many seconds it has left."""

    seconds_left: float
    deadline: Deadline


async def watch_deadlines(service: Service) -> None:
    """Judge each deadline when it falls due, until cancelled."""
    added = asyncio.Event()
    next_early_look = 0.0
    # This is time for a new leader of deliveries to be elected, and to try each subscriber.
    longest_wait = 2 * service.settings.lease_time + seconds_to_try_again(service)
    began_at = time.monotonic()  # An outage of the store ends this task, so the store has worked since then.

    def mirror_changed(update: MirrorUpdate) -> None:
        if update.concerns(records.DEADLINE):
            added.set()

    with service.mirror_sync.listening(mirror_changed):
        while True:
            now = time.monotonic()
            countdowns = _countdowns(service, now)
            due = [countdown for countdown in countdowns if countdown.seconds_left <= 0]
            far_off = [countdown for countdown in countdowns if countdown.seconds_left > _EARLY_LOOK_SECONDS]
            if due:
                has_waited = now > began_at + longest_wait
                await _settle(service, due[:_MAX_JUDGED_AT_ONCE], longest_wait if has_waited else math.inf)
            elif far_off and now >= next_early_look:
                sample = random.sample(far_off, min(len(far_off), _MAX_JUDGED_AT_ONCE))
                settled_count = await _settle(service, sample, longest_wait)
                if settled_count < _MAX_JUDGED_AT_ONCE:
                    next_early_look = now + _EARLY_LOOK_SECONDS
            elif countdowns:
                await wait_for_event(added, min(countdowns[0].seconds_left, _EARLY_LOOK_SECONDS))
            else:
                await wait_for_event(added, None)
            await asyncio.sleep(_PAUSE_SECONDS)


def seconds_to_try_again(service: Service) -> float:
    """For how long after a takeover the progress does not count: an SMF may have taken more than was saved.

    Within this time a change gets to each SMF that takes it, even if it first goes with an application that hangs.
    """
    return 1.5 * service.settings.notify_timeout


def is_any_due(service: Service) -> bool:
    """Whether some deadline waits for its verdict."""
    age_seconds = partial(service.mirror_sync.timeline.age_seconds, now=time.monotonic())
    deadlines = service.mirror_sync.mirror.deadlines.values()
    return any(age_seconds(deadline.revision) >= deadline.wait_seconds for deadline in deadlines)


def _countdowns(service: Service, now: float) -> list[_Countdown]:
    """All deadlines, the nearest first. One whose transaction has ended is due at once."""
    mirror = service.mirror_sync.mirror
    countdowns = []
    for deadline in mirror.deadlines.values():
        seconds_left = 0.0
        if deadline.transaction in mirror.transactions:
            seconds_left = deadline.wait_seconds - service.mirror_sync.timeline.age_seconds(deadline.revision, now)
        countdowns.append(_Countdown(seconds_left, deadline))
    return sorted(countdowns, key=lambda countdown: countdown.seconds_left)


async def _settle(service: Service, countdowns: Sequence[_Countdown], longest_wait: float) -> int:
    """End the deadlines that are met, and with a report those that are known to be missed. Return how many ended.

    One that has been due for `longest_wait` seconds is judged even by old progress.
    """
    progress_age = await asyncio.to_thread(seconds_since_save, service.store)
    if progress_age is None:
        progress_age = math.inf
    # A deadline that has been due for this long fell due before the last save, or has waited for one long enough.
    needed_seconds = min(max(0, progress_age), longest_wait)
    application_ids = {each for countdown in countdowns for each in countdown.deadline.external_ids}
    progress = await asyncio.to_thread(read_progress, service.store, application_ids)
    if not await service.mirror_sync.refresh():
        return 0
    subscribers = [
        SubscriberProgress(subscription, progress.get(subscription.id) or Progress())
        for subscription in service.mirror_sync.mirror.subscriptions.values()
    ]
    reports_by_deadline = {}
    for seconds_left, deadline in countdowns:
        reports = _reports_for(service, deadline, subscribers)
        overdue_seconds = -seconds_left
        if not reports or overdue_seconds >= needed_seconds:
            reports_by_deadline[deadline.id] = reports
    if reports_by_deadline:
        await asyncio.to_thread(outbox.settle_deadlines, service.store, reports_by_deadline)
        await service.mirror_sync.refresh()
    return len(reports_by_deadline)


def _reports_for(service: Service, deadline: Deadline, subscribers: Sequence[SubscriberProgress]) -> list[af.PfdReport]:
    mirror = service.mirror_sync.mirror
    transaction = mirror.transactions.get(deadline.transaction)
    if transaction is None or not transaction.wants_reports:
        return []

    def revisions_of(application_id: str) -> Sequence[int]:
        application = mirror.applications.get(application_id)
        return application.revisions if application else ()

    wants_locations = AfFeature.FailureLocation_5G in transaction.features & service.release.af_features
    locations = service.settings.smf_locations if wants_locations else {}
    return failure_reports(deadline, subscribers, revisions_of, partial(_location, locations))


def _location(locations: Mapping[str, Mapping[str, Any]], subscription: Subscription) -> Mapping[str, Any]:
    """The configured area of an SMF, which is known by its instance id or by where it wants its notifications."""
    uri = urlsplit(subscription.notify_uri)
    for name in (subscription.consumer, subscription.notify_uri, uri.netloc, uri.hostname):
        if name and name in locations:
            return locations[name]
    return {}
