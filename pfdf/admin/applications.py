"""Lists applications, and says which SMFs hold one."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import orjson

from pfdf.admin.status import followers
from pfdf.domain.application import Application
from pfdf.domain.pfds import FILTERS
from pfdf.domain.progress import Cursor, Progress
from pfdf.domain.revisions import timestamp
from pfdf.domain.subscription import Subscription
from pfdf.errors import NotFound
from pfdf.generated import admin
from pfdf.service import Service
from pfdf.store.mirror import Entry
from pfdf.store.progress import read_progress

_MEMBERS = [
    f'"{name}":'.encode() for name in ("applicationId", "pfds", "pfdId", "dnProtocol", "sourceNfType", *FILTERS)
]


def page(service: Service, search: str, offset: int, limit: int) -> admin.ApplicationPage:
    mirror, _ = service.mirror_sync.current()
    entries = mirror.live_entries()
    if search := search.strip():
        entries = list(filter(_finder(search), entries))
    entries.sort(key=lambda entry: entry.id)
    return {
        "total": len(entries),
        "applications": [_summary(entry.application()) for entry in entries[offset:][:limit]],
    }


def recent(service: Service, count: int) -> list[admin.ApplicationSummary]:
    mirror = service.mirror_sync.mirror
    with mirror.lock:
        entries = list(islice(mirror.written_after(0), count))
    return [_summary(entry.application()) for entry in entries]


def detail(service: Service, application_id: str) -> admin.ApplicationDetail:
    application = service.store.applications([application_id])[application_id]
    if not application.revisions:
        raise no_such_application()
    progress = read_progress(service.store)
    service.mirror_sync.current()
    covering = (each for each in followers(service) if each.covers(application_id))
    return {
        "summary": _summary(application),
        "pfds": [dict(pfd) for pfd in application.pfds.values()],
        "holders": [_holder(each, progress.get(each.id, Progress()), application) for each in covering],
    }


def no_such_application() -> NotFound:
    return NotFound("There is no such application, nor any history of one.")


def _finder(text: str) -> Callable[[Entry], bool]:
    """Looks in the stored bytes, which is quick. A name is also found where a regular expression escapes its dots."""
    folded, stored = text.casefold(), orjson.dumps(text)[1:-1]
    as_af, spellings = b'"owner":["' + stored, {stored, stored.lower(), stored.lower().replace(b".", b"\\\\.")}
    members = [name for name in _MEMBERS if any(spelling in name for spelling in spellings)]

    def finds(entry: Entry) -> bool:
        body = entry.body
        for name in members:
            body = body.replace(name, b"")
        return folded in entry.id.casefold() or as_af in entry.head or any(map(body.__contains__, spellings))

    return finds


def _summary(application: Application) -> admin.ApplicationSummary:
    owner, lists = (
        application.owner,
        (value for pfd in application.pfds.values() for name, value in pfd.items() if name in FILTERS),
    )
    return {
        "id": application.id,
        "af": owner.af if owner else None,
        "externalId": owner.external_id if owner else None,
        "pfdCount": len(application.pfds),
        "filterCount": sum(len(value) for value in lists if isinstance(value, list)),
        "changed": timestamp(application.edited),
    }


def _holder(subscription: Subscription, progress: Progress, application: Application) -> admin.Holder:
    key, live = application.id, bool(application.pfds)
    holder: admin.Holder = {
        "id": subscription.id,
        "address": subscription.address,
        "consumer": subscription.consumer,
        "state": "current",
        "cause": None,
    }
    missing = progress.missing.get(key)
    if missing and missing.cause:
        holder["state"], holder["cause"] = "failed", missing.cause
    elif missing or progress.cursor.is_due(subscription, key, application.revision, live=live):
        holder["state"], holder["cause"] = "behind", progress.last_error
    elif not Cursor().is_due(subscription, key, application.revision, live=live):
        holder["state"] = "unnotified"
    return holder
