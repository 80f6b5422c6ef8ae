"""Nnef_PFDmanagement_Fetch (TS 29.551 clause 4.2.2)."""

from __future__ import annotations

import time
from typing import cast

from pfdf.domain.application import Application, Delta
from pfdf.domain.fetching import View, expiry, no_such_application
from pfdf.domain.notifications import notification
from pfdf.domain.revisions import revision_at
from pfdf.generated import smf
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.openapi.release import RETRIEVAL_PULL


@handles("smf", "GET", "/applications")
def fetch_many(call: Call, application_ids: list[str], supported_features: str | None = None) -> Reply:
    view = call.service.release.view(supported_features)
    return Reply(200, [_entry(call, view, a, a.whole()) for a in call.service.fetch(application_ids, is_list=True)])


@handles("smf", "GET", "/applications/{appId}")
def fetch_one(call: Call, app_id: str, supported_features: str | None = None) -> Reply:
    for application in call.service.fetch([app_id], is_list=False):
        return Reply(200, _entry(call, call.service.release.view(supported_features), application, application.whole()))
    raise no_such_application()


@handles("smf", "POST", "/applications/partialpull", only_reads=True)
def partial_pull(call: Call, body: list[smf.ApplicationForPfdRequest]) -> Reply:
    held = {asked["applicationId"]: revision_at(asked.get("pfdTimestamp", "")) for asked in body}
    head = call.service.store.revision()  # Read first: an application that is unknown after that was so then too.
    view, caching_time, now = call.service.release.view(None), call.service.policy.caching_time, int(time.time())
    found = call.service.store.applications(list(held)).items()
    entries = [entry for key, each in found if (entry := view.pulled(each, held[key], head, caching_time(key), now))]
    return Reply(200, entries) if entries else NO_CONTENT


@handles("smf", "GET", RETRIEVAL_PULL)
def retrieval_pull(call: Call, body: list[smf.RetrievalPull], supported_features: str | None = None) -> Reply:
    """The draft has no timestamps, so we remember what each consumer last got."""
    service, consumer = call.service, call.consumer
    found = service.store.applications([asked["applicationId"] for asked in body])
    held = service.subscriptions.last_pulled(consumer, list(found)) if consumer else {}
    dropped = {asked["applicationId"] for asked in body if asked.get("indicator")}
    hidden = service.release.view(supported_features).hidden
    entries = [_retrieved(call, a, None if key in dropped else held.get(key), hidden) for key, a in found.items()]
    if consumer and (given := {key: a.revision for key, a in found.items() if a.revisions}):
        service.subscriptions.remember_pull(consumer, given)
    return Reply(200, entries)


def _entry(call: Call, view: View, application: Application, delta: Delta) -> smf.PfdDataForApp:
    return view.entry(application, delta, call.service.policy.caching_time(application.id), int(time.time()))


def _retrieved(call: Call, application: Application, held: int | None, hidden: frozenset[str]) -> smf.RetrievedPfds:
    entry: smf.RetrievedPfds = {"applicationId": application.id, "nonUpdatedFlag": True}
    if delta := application.pulled(held) if application.pfds else application.whole():
        entry = cast("smf.RetrievedPfds", notification(application.id, delta, hidden))
    caching_time = call.service.policy.caching_time(application.id)
    if caching_time is not None and application.pfds:
        entry["cachingTime"] = expiry(caching_time, int(time.time()))
    return entry
