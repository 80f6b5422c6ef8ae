"""Nnef_PFDmanagement_Fetch, by which SMFs pull PFDs (TS 29.551 clause 4.2.2).

Most of these requests are answered before they get here, by `pfdf.web.fast_lane`, from the worker's copy in memory of
all records. Its answers must equal those of the handlers, so a change here needs the same change there.

A revision is the number of a write to the store. SMFs see it as a `pfdTimestamp`.
"""

from __future__ import annotations

import time
from typing import cast

from pfdf.domain.application import Application
from pfdf.domain.entity_tags import digest, fetch_tag
from pfdf.domain.fetching import View, expiry, no_such_application
from pfdf.domain.notifications import notification
from pfdf.domain.revisions import revision_at
from pfdf.generated import smf
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.openapi.release import RETRIEVAL_PULL
from pfdf.store.records import plain_fetch_answer


@handles("smf", "GET", "/applications")
def fetch_many(call: Call, application_ids: list[str], supported_features: str | None = None) -> Reply:
    """Return all PFDs of several applications (clause 4.2.2.2). Those that have none are left out."""
    view = call.service.release.view(supported_features)
    applications = call.service.fetch(application_ids, is_list=True)
    return Reply(200, [_full_entry(call, view, application) for application in applications])


@handles("smf", "GET", "/applications/{appId}")
def fetch_one(call: Call, app_id: str, supported_features: str | None = None) -> Reply:
    """Return all PFDs of one application (clause 4.2.2.2), or 404 if it has none, or 304 if the SMF has them."""
    preconditions = call.headers.preconditions
    applications = call.service.fetch([app_id], is_list=False)
    if not applications:
        raise no_such_application()
    application = applications[0]
    view = call.service.release.view(supported_features)

    pfds_digest = digest(plain_fetch_answer(application))
    tag = fetch_tag(pfds_digest, application.revision, view, call.service.policy.caching_time(application.id))
    if preconditions.is_not_modified(tag):
        return Reply(304, headers={"ETag": tag})
    return Reply(200, _full_entry(call, view, application), {"ETag": tag})


@handles("smf", "POST", "/applications/partialpull", only_reads=True)
def partial_pull(call: Call, body: list[smf.ApplicationForPfdRequest]) -> Reply:
    """Return what changed in each application since the SMF's timestamp for it (clause 4.2.2.3).

    Unchanged applications are left out. If all are unchanged, the answer is 204.
    """
    service = call.service
    smf_revisions = {request["applicationId"]: revision_at(request.get("pfdTimestamp", "")) for request in body}
    # An unknown application gets the store's latest revision as its timestamp. That is read before the applications,
    # so that one which is unknown afterwards was unknown at that revision too.
    head = service.store.revision()
    view = service.release.view(None)  # This request has no place for features.
    now = int(time.time())

    entries = []
    for application_id, application in service.store.applications(list(smf_revisions)).items():
        caching_time = service.policy.caching_time(application_id)
        entry = view.pulled(application, smf_revisions[application_id], head, caching_time, now)
        if entry is not None:
            entries.append(entry)
    return Reply(200, entries) if entries else NO_CONTENT


@handles("smf", "GET", RETRIEVAL_PULL)
def retrieval_pull(call: Call, body: list[smf.RetrievalPull], supported_features: str | None = None) -> Reply:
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


def _full_entry(call: Call, view: View, application: Application) -> smf.PfdDataForApp:
    caching_time = call.service.policy.caching_time(application.id)
    return view.entry(application, application.whole(), caching_time, int(time.time()))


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
