"""When an allowed delay runs out, sees which SMFs lack the change, and queues a report for the AF."""

import asyncio
import random
import time
from collections.abc import Mapping
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from pfdf.delivery.duties import woken
from pfdf.domain.features import AfFeature
from pfdf.domain.reports import Deadline, failure_reports
from pfdf.domain.subscription import Progress, Subscription
from pfdf.service import Service
from pfdf.store import outbox, records

_BATCH = 200
_FAR, _SWEEP = 60, 2.0  # seconds. Deadlines that far off would pile up, so they are looked at early, that often.
_PAUSE = 0.1  # seconds between two looks, so that a burst of writes is judged together


async def watch_deadlines(service: Service) -> None:
    replica, added, sweep_at = service.replica, asyncio.Event(), 0.0
    with replica.listening(lambda update: added.set() if update.concerns(records.DEADLINE) else None):
        while True:
            now, mirror = time.monotonic(), replica.mirror
            left = {key: each.wait - replica.timeline.age(each.revision, now) for key, each in mirror.deadlines.items()}
            waiting = sorted(mirror.deadlines.values(), key=lambda deadline: left[deadline.id])
            if due := [each for each in waiting if left[each.id] <= 0 or each.transaction not in mirror.transactions]:
                await _judge(service, due[:_BATCH], due=True)
            elif now >= sweep_at and (far := [each for each in waiting if left[each.id] > _FAR]):
                cleared = await _judge(service, random.sample(far, min(len(far), _BATCH)), due=False)
                sweep_at = now if cleared == _BATCH else now + _SWEEP
            else:
                await woken(added, min(left[waiting[0].id], _SWEEP) if waiting else None)
            await asyncio.sleep(_PAUSE)


async def _judge(service: Service, deadlines: list[Deadline], *, due: bool) -> int:
    """Settles those that are due, and early those that have nothing to report. Returns how many."""
    progress = await asyncio.to_thread(service.subscriptions.progress)
    if not await service.replica.fresh():
        return 0
    mirror = service.replica.mirror
    subscribers = [(each, progress.get(key, Progress())) for key, each in mirror.subscriptions.items()]
    reports = {}
    for deadline in deadlines:
        transaction = mirror.transactions.get(deadline.transaction)
        wanted = transaction is not None and transaction.wants_reports
        located = transaction and AfFeature.FailureLocation_5G in transaction.features & service.release.af_features
        locate = partial(_location, service.settings.smf_locations if located else {})
        found = failure_reports(deadline, subscribers, locate) if wanted else []
        if due or not found:
            reports[deadline.id] = found
    await asyncio.to_thread(outbox.settle, service.store, reports)
    await service.replica.fresh()
    return len(reports)


def _location(locations: Mapping[str, Mapping[str, Any]], subscription: Subscription) -> Mapping[str, Any]:
    """An SMF is known by its instance id, or by where it wants its notifications."""
    uri = urlsplit(subscription.notify_uri)
    names = (subscription.consumer, subscription.notify_uri, uri.netloc, uri.hostname)
    return next((locations[name] for name in names if name and name in locations), {})
