"""The state of the store, the peers and the subscribers."""

from __future__ import annotations

import time
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from itertools import islice

from pfdf.admin.backlogs import Backlogs
from pfdf.domain.progress import Progress
from pfdf.domain.subscription import Subscription, subscription_to_everything
from pfdf.domain.timeline import Timeline
from pfdf.errors import StoreUnavailable
from pfdf.generated import admin
from pfdf.peers.health import last_known
from pfdf.service import Service
from pfdf.store.leases import holders
from pfdf.store.progress import DELIVERY, read_progress, seconds_since_delivery


def status(service: Service) -> admin.Status:
    mirror, fresh = service.mirror_sync.current()
    topology, error = service.store.connection.topology, service.mirror_sync.trouble
    progress, duties, peers, quiet = None, {}, [], None
    try:
        if fresh:
            quiet, duties, peers = seconds_since_delivery(service.store), holders(service.store), list(_peers(service))
            progress = read_progress(service.store)
    except StoreUnavailable as trouble:
        error = trouble.reason
    kind = (topology.kind or "external") if service.settings.redis_url else "embedded"
    backlogs, timeline = Backlogs(mirror), service.mirror_sync.timeline
    subscribers = [
        _subscriber(each, None if progress is None else progress.get(each.id, Progress()), backlogs, timeline)
        for each in followers(service)
    ]
    return {
        "instanceId": service.identity.instance_id,
        "aefId": service.identity.aef_id,
        "drainingTo": service.settings.drain_to,
        "store": {"kind": kind, "address": str(topology), "error": error, "revision": mirror.revision},
        "applications": mirror.live,
        "transactions": len(mirror.transactions),
        "pendingReports": len(mirror.messages),
        "duties": {duty: holder for duty, holder in sorted(duties.items()) if not duty.startswith("present ")},
        "peers": peers,
        "subscribers": subscribers,
        "stalled": "the store is unavailable"
        if progress is None
        else _stall(service, subscribers, progress, duties, quiet),
    }


def stall(service: Service) -> str | None:
    """Why deliveries make no progress; None if they do, or if there is nothing to deliver."""
    with suppress(StoreUnavailable):
        if (quiet := seconds_since_delivery(service.store)) is not None and quiet < service.settings.stall_time:
            return None
    return status(service)["stalled"]


def _stall(
    service: Service,
    subscribers: list[admin.Subscriber],
    progress: Mapping[str, Progress],
    duties: Container[str],
    quiet: float | None,
) -> str | None:
    """Judged by what is stored, not by what the worker that delivers believes. One subscriber's fault is its own."""
    limit = service.settings.stall_time
    waiting = {each["id"]: progress.get(each["id"], Progress()) for each in subscribers if each["lagSeconds"] > limit}
    if not waiting or (quiet is not None and quiet < limit):
        return None
    if DELIVERY not in duties:
        wait = " (its lease needs the store's replicas)" if service.settings.wait_replicas else ""
        return f"no worker holds the delivery duty{wait}"
    if any(not (each.failing_since or each.failed_applications()) for each in waiting.values()):
        return "subscribers are waiting, and nothing is sent to them"
    newest = min(each["lagSeconds"] for each in subscribers if each["id"] in waiting)
    if any(each.failing_since for each in waiting.values()) and (
        quiet is None or quiet > newest + 1 or len(waiting) == len(subscribers)
    ):
        return "no subscriber that is waiting can be reached"
    return None


def followers(service: Service) -> list[Subscription]:
    mirror, udr = service.mirror_sync.mirror, service.settings.udr_follower
    with mirror.lock:
        return [*([subscription_to_everything(udr)] if udr else []), *mirror.subscriptions.values()]


def _subscriber(
    subscription: Subscription, progress: Progress | None, backlogs: Backlogs, timeline: Timeline
) -> admin.Subscriber:
    behind, oldest = backlogs.of(subscription, progress) if progress else (None, None)
    progress, now = progress or Progress(), time.time()
    # The log keeps only an application's last change, so one that keeps changing would never look old.
    age = timeline.age(max(oldest or 0, subscription.replay or 0), time.monotonic())
    lag = max(0.0, age, now - (progress.failing_since or now)) if oldest else 0.0
    return {
        "id": subscription.id,
        "address": subscription.address,
        "consumer": subscription.consumer,
        "features": [str(feature.name) for feature in subscription.features],
        "applications": None if subscription.others else len(subscription.named),
        "behind": behind,
        "lagSeconds": round(lag, 1),
        "lastError": progress.last_error,
        "failed": dict(islice(progress.failed_applications().items(), 100)),
    }


def _peers(service: Service) -> Iterator[admin.Peer]:
    settings = service.settings
    configured = {"NRF": settings.nrf_url, "UDR": settings.udr_follower, "NWDAF": settings.nwdaf_url}
    configured |= {
        "CAPIF": settings.capif_url,
        "sbi_token_keys": settings.sbi_token_keys,
        "af_token_keys": settings.af_token_keys,
    }
    for name, here in configured.items():
        if here and (known := last_known(service.store, name)):
            yield {
                "name": name,
                "state": "failing" if known["error"] else "working",
                "error": known["error"],
                "since": known["since"],
            }
        elif here:
            yield {"name": name, "state": "untried", "error": None, "since": None}
