"""Shows an application's earlier versions, and brings one back.

A version is known by its revision, the number of the write that made it.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import zip_longest
from typing import cast

from pfdf.admin.applications import no_such_application
from pfdf.domain.application import Application, Owner
from pfdf.domain.differences import Difference, differences
from pfdf.domain.pfds import AnyPfd
from pfdf.domain.provisioning import RequestedChange, StoredState
from pfdf.domain.revisions import timestamp
from pfdf.errors import NotFound, Problem
from pfdf.generated import admin, af
from pfdf.service import Service
from pfdf.store.transactions import Target


def history(service: Service, application_id: str) -> list[admin.Version]:
    """The versions of an application, newest first, each with how it differs from the one before."""
    versions = _versions(service, application_id)
    is_complete = len(versions) <= service.settings.history_length
    return [_describe(version, previous, is_complete) for version, previous in zip_longest(versions, versions[1:])]


def preview(service: Service, application_id: str, revision: int) -> list[Difference]:
    """What a rollback to a revision would change. An NWDAF's PFDs stay as they are, and so are left out."""
    versions = _versions(service, application_id)
    present = versions[0]
    past = _version_at(versions, revision)
    return differences(_content(present, present.provisioned), _content(past, past.provisioned))


def roll_back(service: Service, application_id: str, revision: int) -> admin.Version:
    """Bring an application back as it was at a revision, and return its new latest version.

    This is an ordinary write for the application's AF. It can bring back one that was removed, or remove one.
    """
    versions = _versions(service, application_id)
    present_owner = versions[0].owner
    past = _version_at(versions, revision)
    if present_owner and past.owner and present_owner.af != past.owner.af:
        raise _refusal(f"That revision was {past.owner.af}'s, and {present_owner.af} has the application now.")
    if owner := present_owner or past.owner:
        _write_again(service, past, owner, author=f"admin, back to {revision}")
    return history(service, application_id)[0]


def _write_again(service: Service, past: Application, owner: Owner, author: str) -> None:
    """Write a past version into its owner's transaction, or into a new one if that has ended."""
    external_id = owner.external_id
    data: af.PfdData | None = None  # This removes the application, as is right for a version that no AF owned.
    if past.owner:
        pfds = cast("dict[str, af.Pfd]", past.provisioned)  # They are stored as the AF sent them.
        data = {"externalAppId": external_id, "pfds": pfds, "allowedDelay": past.owner.allowed_delay}

    def edit(stored: StoredState) -> RequestedChange:
        if stored.applications[external_id].id != past.id:
            raise _refusal("Its external id now stands for another application.")
        return RequestedChange(stored.transaction, {external_id: data})

    try:
        result = service.transactions.write(Target(owner.af, owner.transaction, [external_id]), edit, author)
    except NotFound:
        result = service.transactions.write(Target.for_new(owner.af, [external_id]), edit, author)
    if failure_code := next(iter(result.reports), None):
        reason = result.reports.reasons.get(external_id, failure_code)
        raise _refusal(f"The rollback fails as the AF's own write would: {reason}.")


def _refusal(detail: str) -> Problem:
    return Problem(409, "ROLLBACK_REFUSED", detail)


def _versions(service: Service, name: str) -> list[Application]:
    """An application's versions, newest first. It is named by the id that SMFs use, or else by its AF's id for it."""
    versions = service.store.history(name) or service.store.history(service.policy.internal_id(name))
    if not versions:
        raise no_such_application()
    return versions


def _version_at(versions: list[Application], revision: int) -> Application:
    for version in versions:
        if version.edited == revision:
            return version
    raise NotFound("The application's history has no such revision.")


def _describe(version: Application, previous: Application | None, is_complete: bool) -> admin.Version:
    """One entry of the history. `is_complete` says that no version has been dropped from the history's end."""
    before = _content(previous, previous.pfds) if previous else {}
    described: admin.Version = {
        "revision": version.edited,
        "time": timestamp(version.edited),
        "author": version.author,
        "action": "changed",
        "differences": [
            {"sign": sign, "pfd": pfd, "member": member, "value": value}
            for sign, pfd, member, value in differences(before, _content(version, version.pfds))
        ],
    }
    if not version.pfds:
        described["action"] = "removed"
    elif previous is None:
        described["action"] = "created" if is_complete else "oldest kept"
    elif not previous.pfds:
        described["action"] = "created"
    return described


def _content(application: Application, pfds: Mapping[str, AnyPfd]) -> Mapping[str, object]:
    """These PFDs with the application's allowed delay, in the form of a PfdData, which `differences` compares."""
    allowed_delay = application.owner.allowed_delay if application.owner else None
    return {"pfds": pfds, "allowedDelay": allowed_delay}
