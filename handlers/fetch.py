"""Nnef_PFDmanagement_Fetch, by which SMFs pull PFDs (TS 29.551 clause 4.2.2).

Most of these requests are answered before they get here, by `pfdf.web.fast_lane`. Both use the service's `fetcher`.
"""

from __future__ import annotations

import time
from itertools import chain
from typing import cast

from pfdf.domain.application import Application
from pfdf.domain.fetching import expiry
from pfdf.domain.notifications import notification
from pfdf.generated import smf
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.openapi.release import RETRIEVAL_PULL
from pfdf.store.mirror.fetcher import as_array


@handles("smf", "GET", "/applications")
def fetch_many(call: Call, application_ids: list[str], supported_features: str | None = None) -> Reply:
    """Return all PFDs of several applications (clause 4.2.2.2). Those that have none are left out."""
    view = call.service.release.view(supported_features)
    _, is_fresh = call.service.mirror_sync.current()
    return Reply(200, b"".join(call.service.fetcher.many(application_ids, view, is_fresh)))


@handles("smf", "GET", "/applications/{appId}")
def fetch_one(call: Call, app_id: str, supported_features: str | None = None) -> Reply:
    """Return all PFDs of one application (clause 4.2.2.2), or 404 if it has none, or 304 if the SMF has them."""
    preconditions = call.headers.preconditions
    view = call.service.release.view(supported_features)
    _, is_fresh = call.service.mirror_sync.current()
    parts, tag = call.service.fetcher.one(app_id, view, preconditions, is_fresh)
    headers = {"ETag": tag.decode()}
    return Reply(200, b"".join(parts), headers) if parts else Reply(304, headers=headers)


@handles("smf", "POST", "/applications/partialpull", only_reads=True)
def partial_pull(call: Call, body: list[smf.ApplicationForPfdRequest]) -> Reply:
    """Return what changed in each application since the SMF's timestamp for it (clause 4.2.2.3).

    Unchanged applications are left out. If all are unchanged, the answer is 204.
    """
    view = call.service.release.view(None)  # This request has no place for features.
    _, is_fresh = call.service.mirror_sync.current()
    parts = list(chain.from_iterable(call.service.fetcher.pulled(body, view, is_fresh)))
    return Reply(200, b"".join(as_array(parts))) if parts else NO_CONTENT


@handles("smf", "GET", RETRIEVAL_PULL)
def retrieval_pull(
    call: Call, body: list[smf.RetrievalPull], supported_features: str | None = None
) -> Reply[list[smf.RetrievedPfds]]:
    """Return what changed in each application since this SMF last pulled it.

    This is the draft that became partial pull. It has no timestamps, so we remember which revisions each SMF got.
    An SMF that we cannot identify always gets all PFDs.
    """
    service = call.service
    consumer = call.consumer
    applications = service.store.applications([request["applicationId"] for request in body])

    smf_revisions = service.subscriptions.last_pulled(consumer, list(applications)) if consumer else {}
    for request in body:
        if request.get("indicator"):  # The SMF has removed these PFDs itself, so it needs them all again.
            smf_revisions.pop(request["applicationId"], None)

    hidden = service.release.view(supported_features).hidden
    entries = [
        _retrieval_entry(call, application, smf_revisions.get(application_id), hidden)
        for application_id, application in applications.items()
    ]

    given_revisions = {
        application_id: application.revision
        for application_id, application in applications.items()
        if application.revisions
    }
    if consumer and given_revisions:
        service.subscriptions.remember_pull(consumer, given_revisions)
    return Reply(200, entries)


def _retrieval_entry(
    call: Call, application: Application, smf_revision: int | None, hidden: frozenset[str]
) -> smf.RetrievedPfds:
    """An application's entry in a retrieval pull. It has the form of a notification, with two more members."""
    # An application without PFDs is reported as removed each time, never as unchanged.
    delta = application.pulled(smf_revision) if application.pfds else application.whole()
    entry: smf.RetrievedPfds
    if delta is None:
        entry = {"applicationId": application.id, "nonUpdatedFlag": True}
    else:
        entry = cast("smf.RetrievedPfds", notification(application.id, delta, hidden))

    caching_time = call.service.policy.caching_time(application.id)
    if caching_time is not None and application.pfds:
        entry["cachingTime"] = expiry(caching_time, int(time.time()))
    return entry
