"""An application's history, and the way back."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from pfdf.admin.applications import no_such_application
from pfdf.domain.application import Application
from pfdf.domain.differences import Difference, differences
from pfdf.domain.provisioning import RequestedChange, StoredState
from pfdf.domain.revisions import timestamp
from pfdf.errors import NotFound, Problem
from pfdf.generated import admin
from pfdf.service import Service
from pfdf.store.transactions import Target


def history(service: Service, application_id: str) -> list[admin.Version]:
    versions = _versions(service, application_id)
    complete = len(versions) <= service.settings.history_length
    return [_version(new, old, complete) for new, old in zip_longest(versions, versions[1:])]


def preview(service: Service, application_id: str, revision: int) -> list[Difference]:
    """What a rollback would change. An NWDAF's PFDs stay as they are."""
    versions = _versions(service, application_id)
    past, now = ({**_content(each), "pfds": each.provisioned} for each in (_at(versions, revision), *versions[:1]))
    return differences(now, past)


def roll_back(service: Service, application_id: str, revision: int) -> admin.Version:
    """An ordinary write for the application's AF. It brings back an application that was removed."""
    versions = _versions(service, application_id)
    past = _at(versions, revision)
    if (present := versions[0].owner) and past.owner and present.af != past.owner.af:
        raise Problem(
            409, "ROLLBACK_REFUSED", f"That revision was {past.owner.af}'s, and {present.af} has the application now."
        )
    if owner := present or past.owner:
        key = owner.external_id
        data: Any = past.owner and {
            "externalAppId": key,
            "pfds": past.provisioned,
            "allowedDelay": past.owner.allowed_delay,
        }

        def edit(held: StoredState) -> RequestedChange:
            if held.applications[key].id != past.id:
                raise Problem(409, "ROLLBACK_REFUSED", "Its external id now stands for another application.")
            return RequestedChange(held.transaction, {key: data})

        author = f"admin, back to {revision}"
        try:
            result = service.transactions.write(Target(owner.af, owner.transaction, [key]), edit, author)
        except NotFound:
            result = service.transactions.write(Target.for_new(owner.af, [key]), edit, author)
        for code in result.reports:
            reason = result.reports.reasons.get(key, code)
            raise Problem(409, "ROLLBACK_REFUSED", f"The rollback fails as the AF's own write would: {reason}.")
    return history(service, application_id)[0]


def _versions(service: Service, name: str) -> list[Application]:
    """By the id that SMFs use, or else by an AF's name for it."""
    if versions := service.store.history(name) or service.store.history(service.policy.internal_id(name)):
        return versions
    raise no_such_application()


def _at(versions: list[Application], revision: int) -> Application:
    for version in versions:
        if version.edited == revision:
            return version
    raise NotFound("The application's history has no such revision.")


def _version(new: Application, old: Application | None, complete: bool) -> admin.Version:
    version: admin.Version = {
        "revision": new.edited,
        "time": timestamp(new.edited),
        "author": new.author,
        "action": "changed",
        "differences": [
            {"sign": sign, "pfd": pfd, "member": member, "value": value}
            for sign, pfd, member, value in differences(_content(old) if old else {}, _content(new))
        ],
    }
    if not new.pfds:
        version["action"] = "removed"
    elif not (old and old.pfds):
        version["action"] = "created" if old or complete else "oldest kept"
    return version


def _content(application: Application) -> Mapping[str, Any]:
    return {"pfds": application.pfds, "allowedDelay": application.owner and application.owner.allowed_delay}
