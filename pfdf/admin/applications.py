"""Lists and searches the applications, and says which subscribers hold one."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import orjson

from pfdf.admin.status import all_subscriptions
from pfdf.domain.application import Application
from pfdf.domain.pfds import KNOWN_PFD_MEMBERS, PFD_FILTER_MEMBERS
from pfdf.domain.progress import Cursor, Progress
from pfdf.domain.revisions import timestamp
from pfdf.domain.subscription import Subscription
from pfdf.errors import NotFound
from pfdf.generated import admin
from pfdf.service import Service
from pfdf.store.mirror import MirrorEntry
from pfdf.store.progress import read_progress

# The names of members, as they stand in an application's stored JSON. A search must not find these.
_MEMBER_NAMES = [f'"{name}":'.encode() for name in ("applicationId", "pfds", *KNOWN_PFD_MEMBERS)]


def page(service: Service, search: str, offset: int, limit: int) -> admin.ApplicationPage:
    """One page of the applications, by id. With a `search` text, only those that contain it."""
    mirror, _ = service.mirror_sync.current()
    entries = mirror.live_entries()
    if search := search.strip():
        entries = list(filter(_text_finder(search), entries))
    entries.sort(key=lambda entry: entry.id)
    return {
        "total": len(entries),
        "applications": [_summary(entry.application()) for entry in entries[offset : offset + limit]],
    }


def recent(service: Service, count: int) -> list[admin.ApplicationSummary]:
    """The applications that were written last, removed ones included, newest first."""
    mirror = service.mirror_sync.mirror
    with mirror.lock:
        entries = list(islice(mirror.written_after(0), count))
    return [_summary(entry.application()) for entry in entries]


def detail(service: Service, application_id: str) -> admin.ApplicationDetail:
    """An application's PFDs, and whether each subscriber to it has them."""
    application = service.store.applications([application_id])[application_id]
    if not application.revisions:
        raise no_such_application()
    progress = read_progress(service.store, [application_id])
    service.mirror_sync.current()  # So that the mirror has the latest subscriptions.
    holders = [
        _holder(subscription, progress.get(subscription.id, Progress()), application)
        for subscription in all_subscriptions(service)
        if subscription.covers(application_id)
    ]
    return {
        "summary": _summary(application),
        "pfds": [dict(pfd) for pfd in application.pfds.values()],
        "holders": holders,
    }


def no_such_application() -> NotFound:
    """The error for an id that the store knows nothing of."""
    return NotFound("There is no such application, nor any history of one.")


def _text_finder(text: str) -> Callable[[MirrorEntry], bool]:
    """A test for whether an application has a text in its id, at the start of its AF's name, or in a PFD.

    It looks in the stored bytes, which is much quicker than decoding each application.
    """
    folded_text = text.casefold()
    as_json = orjson.dumps(text)[1:-1]  # without the quotes
    as_owner = b'"owner":["' + as_json
    as_regex = as_json.lower().replace(b".", b"\\\\.")  # Dots are escaped in a regular expression, and again in JSON.
    spellings = {as_json, as_json.lower(), as_regex}
    misleading_names = [name for name in _MEMBER_NAMES if any(spelling in name for spelling in spellings)]

    def has_text(entry: MirrorEntry) -> bool:
        if folded_text in entry.id.casefold() or as_owner in entry.header:
            return True
        body = entry.body
        for name in misleading_names:
            body = body.replace(name, b"")
        return any(spelling in body for spelling in spellings)

    return has_text


def _summary(application: Application) -> admin.ApplicationSummary:
    owner = application.owner
    return {
        "id": application.id,
        "af": owner.af if owner else None,
        "externalId": owner.external_id if owner else None,
        "pfdCount": len(application.pfds),
        "filterCount": _filter_count(application),
        "changed": timestamp(application.edited),
    }


def _filter_count(application: Application) -> int:
    """How many flow descriptions, URLs and domain names an application has."""
    return sum(len(pfd.get(member, ())) for pfd in application.pfds.values() for member in PFD_FILTER_MEMBERS)


def _holder(subscription: Subscription, progress: Progress, application: Application) -> admin.Holder:
    """Whether one subscriber holds an application as it is now, and if not, why."""
    holder: admin.Holder = {
        "id": subscription.id,
        "address": subscription.address,
        "consumer": subscription.consumer,
        "state": "current",
        "cause": None,
    }

    def is_ahead_of(cursor: Cursor) -> bool:
        return cursor.is_due(subscription, application.id, application.revision, live=bool(application.pfds))

    missing = progress.missing.get(application.id)
    if missing and missing.cause:
        holder["state"] = "failed"
        holder["cause"] = missing.cause
    elif missing or is_ahead_of(progress.cursor):
        holder["state"] = "behind"
        holder["cause"] = progress.last_error
    elif not is_ahead_of(Cursor()):
        holder["state"] = "unnotified"  # It subscribed after the last change, so that change was never due to it.
    return holder
