"""When an allowed delay runs out, sees which SMFs lack the change, and queues a report for the AF."""

import asyncio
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
_PAUSE = 0.1  # seconds between two looks, so that a burst of writes is judged together


async def watch_deadlines(service: Service) -> None:
    replica, added = service.replica, asyncio.Event()
    with replica.listening(lambda update: added.set() if update.concerns(records.DEADLINE) else None):
        while True:
            now = time.time()
            waiting = sorted(replica.mirror.deadlines.values(), key=lambda deadline: deadline.due)
            if due := [deadline for deadline in waiting[:_BATCH] if deadline.due <= now]:
                await _judge(service, due)
            else:
                await woken(added, waiting[0].due - now if waiting else None)
            await asyncio.sleep(_PAUSE)


async def _judge(service: Service, deadlines: list[Deadline]) -> None:
    progress = await asyncio.to_thread(service.subscriptions.progress)
    if not await service.replica.fresh():
        return
    mirror = service.replica.mirror
    subscribers = [(each, progress.get(key, Progress())) for key, each in mirror.subscriptions.items()]
    reports = {}
    for deadline in deadlines:
        transaction = mirror.transactions.get(deadline.transaction)
        wanted = transaction is not None and transaction.wants_reports
        located = transaction and AfFeature.FailureLocation_5G in transaction.features & service.release.af_features
        locate = partial(_location, service.settings.smf_locations if located else {})
        reports[deadline.id] = failure_reports(deadline, subscribers, locate) if wanted else []
    await asyncio.to_thread(outbox.settle, service.store, reports)
    await service.replica.fresh()


def _location(locations: Mapping[str, Mapping[str, Any]], subscription: Subscription) -> Mapping[str, Any]:
    """An SMF is known by its instance id, or by where it wants its notifications."""
    uri = urlsplit(subscription.notify_uri)
    names = (subscription.consumer, subscription.notify_uri, uri.netloc, uri.hostname)
    return next((locations[name] for name in names if name and name in locations), {})
