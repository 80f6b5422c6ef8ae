"""The state of the store, the peers and the subscribers, as `pfdf status`, the console and the metrics show it."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from pfdf import __version__
from pfdf.admin.backlogs import Backlog, find_backlogs
from pfdf.admin.stalls import DeliveryState, has_delivered_lately, stall_reason
from pfdf.domain.progress import Progress
from pfdf.domain.reports import SubscriberProgress
from pfdf.domain.revisions import timestamp
from pfdf.domain.subscription import Subscription, subscription_to_everything
from pfdf.domain.timeline import Timeline
from pfdf.errors import StoreUnavailable
from pfdf.generated import admin
from pfdf.peers.health import last_known_health
from pfdf.service import Service
from pfdf.store.leases import current_leases
from pfdf.store.mirror import Mirror
from pfdf.store.progress import DELIVERY, read_sampled_progress, seconds_since_delivery
from pfdf.store.store import write_error

_MAX_SHOWN_FAILURES = 100  # for one subscriber
_PRESENCE_PREFIX = "present "  # Leases with such a name only show that a node is there, and belong to no task.


@dataclass(frozen=True)
class _StoredStatus:
    """The part of the status that is not in the mirror, and so is unknown while the store is away."""

    leaders: Mapping[str, str]
    """The worker that leads each background task."""
    peers: list[admin.Peer]
    deliveries: DeliveryState


def status(service: Service, *, tries_write: bool = True) -> admin.Status:
    """The whole status. While the store is away, it has what this worker still knows.

    A caller that does not show the store's state can turn `tries_write` off. `writeError` is then always None.
    """
    mirror, is_current = service.mirror_sync.current()
    store_error = service.mirror_sync.failure_reason
    stored = None
    if is_current:
        try:
            stored = _read_stored_status(service)
        except StoreUnavailable as error:
            store_error = error.reason

    subscribers = _subscribers(service, mirror, stored.deliveries.progress if stored else None)
    stalled = stall_reason(service.settings, subscribers, stored.deliveries) if stored else "the store is unavailable"
    topology = service.store.connection.topology
    store_kind = (topology.kind or "external") if service.settings.redis_url else "embedded"
    return {
        "instanceId": service.identity.instance_id,
        "aefId": service.identity.aef_id,
        "version": __version__,
        "drainingTo": service.settings.drain_to,
        "store": {
            "kind": store_kind,
            "address": str(topology),
            "error": store_error,
            "writeError": write_error(service.store) if tries_write and not store_error else None,
            "revision": mirror.revision,
        },
        "applications": mirror.live_count,
        "transactions": len(mirror.transactions),
        "pendingReports": len(mirror.messages),
        "duties": dict(sorted(stored.leaders.items())) if stored else {},
        "peers": stored.peers if stored else [],
        "subscribers": subscribers,
        "stalled": stalled,
    }


def stall(service: Service) -> str | None:
    """Why deliveries make no progress; None if they do, or if there is nothing to deliver.

    Probes ask this often, so it spares them the whole status while deliveries go on.
    """
    with suppress(StoreUnavailable):
        if has_delivered_lately(service.settings, seconds_since_delivery(service.store)):
            return None
    return status(service, tries_write=False)["stalled"]


def all_subscriptions(service: Service) -> list[Subscription]:
    """The SMFs' subscriptions, after that of the UDR if one is configured."""
    mirror = service.mirror_sync.mirror
    with mirror.lock:
        subscriptions = list(mirror.subscriptions.values())
    if udr_name := service.settings.udr_subscriber_name:
        subscriptions.insert(0, subscription_to_everything(udr_name))
    return subscriptions


def _read_stored_status(service: Service) -> _StoredStatus:
    quiet_seconds = seconds_since_delivery(service.store)
    leaders = {
        name: worker for name, worker in current_leases(service.store).items() if not name.startswith(_PRESENCE_PREFIX)
    }
    peers = list(_peers(service))
    progress = read_sampled_progress(service.store, _MAX_SHOWN_FAILURES)
    deliveries = DeliveryState(progress, DELIVERY in leaders, quiet_seconds)
    return _StoredStatus(leaders, peers, deliveries)


def _subscribers(service: Service, mirror: Mirror, progress: Mapping[str, Progress] | None) -> list[admin.Subscriber]:
    """A row for each subscriber. `progress` is None while the store is away, and then backlogs are unknown."""
    subscriptions = all_subscriptions(service)
    if progress is None:
        return [_subscriber(subscription, Progress(), behind=None, lag_seconds=0.0) for subscription in subscriptions]
    subscribers = [SubscriberProgress(each, progress.get(each.id) or Progress()) for each in subscriptions]
    rows = []
    for (subscription, its_progress), backlog in zip(subscribers, find_backlogs(mirror, subscribers), strict=True):
        lag_seconds = _lag_seconds(subscription, its_progress, backlog, service.mirror_sync.timeline)
        rows.append(_subscriber(subscription, its_progress, backlog.size, lag_seconds))
    return rows


def _lag_seconds(subscription: Subscription, progress: Progress, backlog: Backlog, timeline: Timeline) -> float:
    """For how long a subscriber has lacked something."""
    if not backlog.oldest_revision:
        return 0.0
    due_since_revision = max(backlog.oldest_revision, subscription.replay or 0)
    age = timeline.age_seconds(due_since_revision, time.monotonic())
    # A record lists only an application's latest changes, so one that keeps changing would never look very old.
    failing_seconds = time.time() - progress.failing_since if progress.failing_since else 0.0
    return max(0.0, age, failing_seconds)


def _subscriber(
    subscription: Subscription, progress: Progress, behind: int | None, lag_seconds: float
) -> admin.Subscriber:
    return {
        "id": subscription.id,
        "address": subscription.address,
        "consumer": subscription.consumer,
        "features": [str(feature.name) for feature in subscription.features],
        "applications": None if subscription.others else len(subscription.named),
        "behind": behind,
        "lagSeconds": round(lag_seconds, 1),
        "lastTaken": timestamp(int(progress.last_taken_at * 1000)) if progress.last_taken_at else None,
        "lastError": progress.last_error,
        "failed": dict(islice(progress.failed_applications().items(), _MAX_SHOWN_FAILURES)),
    }


def _peers(service: Service) -> Iterator[admin.Peer]:
    """A row for each peer that this node's settings name, with what any node last found of it."""
    settings = service.settings
    setting_by_peer = {
        "NRF": settings.nrf_url,
        "UDR": settings.udr_subscriber_name,
        "NWDAF": settings.nwdaf_url,
        "CAPIF": settings.capif_url,
        "sbi_token_keys": settings.sbi_token_keys,
        "af_token_keys": settings.af_token_keys,
    }
    for name, setting in setting_by_peer.items():
        if not setting:
            continue
        health = last_known_health(service.store, name)
        if health is None:
            yield {"name": name, "state": "untried", "error": None, "since": None}
        elif health["error"]:
            yield {"name": name, "state": "failing", "error": health["error"], "since": health["since"]}
        else:
            yield {"name": name, "state": "working", "error": health["error"], "since": health["since"]}
