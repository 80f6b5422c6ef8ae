"""Reads a PFDF's applications once: either all of them, for which the standard has no operation, or named ones."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from pfdf.client.remote import Remote
from pfdf.client.smf import Pfds, Subscriber, pfds_by_id
from pfdf.client.smf_client import SmfClient
from pfdf.domain.features import SmfFeature, mask
from pfdf.errors import PfdfError

if TYPE_CHECKING:
    from pfdf.generated.admin import ApplicationPage

_APPLICATIONS_PER_PAGE = 1000

# Nothing marks the last notification of an immediate report, so silence for this long is taken as its end.
_FIRST_NOTIFICATION_TIMEOUT_SECONDS = 5.0
_NEXT_NOTIFICATION_TIMEOUT_SECONDS = 2.0


class RemoteCatalogue(NamedTuple):
    """All the applications that a PFDF had when it was read."""

    applications: dict[str, Pfds]
    """Each application's PFDs, by the id that SMFs know it by."""
    external_ids: dict[str, str]
    """The id that each application's AF knows it by, for those where the PFDF says so. The keys are as above."""


def read_all(remote: Remote, remark: Callable[[str], None]) -> RemoteCatalogue:
    """Read all applications: through pfdf's admin API if that answers, or else by subscribing as an SMF.

    `remark` is called with messages for the user. The admin API gets the token in PFDF_ADMIN_TOKEN, if that is set.
    """
    admin_remote = replace(remote, token=os.environ.get("PFDF_ADMIN_TOKEN") or remote.token)
    try:
        external_ids = _list_applications(admin_remote)
    except (PfdfError, KeyError, TypeError):  # The admin API refused, or this is another product.
        applications = asyncio.run(_read_by_subscribing(remote, remark))
        return RemoteCatalogue(applications, external_ids={})

    application_ids = list(external_ids)
    try:
        applications = _fetch_in_bulk(remote, application_ids)
    except PfdfError:  # The token is not an SMF's, or this address does not serve SMFs.
        applications = _read_one_by_one(admin_remote, application_ids)
    known_external_ids = {
        application_id: external_id for application_id, external_id in external_ids.items() if external_id
    }
    return RemoteCatalogue(applications, known_external_ids)


def read_named(remote: Remote, keys: list[str], scp: str | None) -> dict[str, Pfds]:
    """Fetch the applications whose ids are `keys`, through the SCP at `scp` if given. Unknown ids are left out."""

    async def fetch() -> dict[str, Pfds]:
        subscriber = Subscriber(remote, keys, changed=_ignore, remark=_ignore, scp=scp)
        await subscriber.fetch(keys)
        return subscriber.pfds_by_application

    return asyncio.run(fetch())


def _list_applications(admin_remote: Remote) -> dict[str, str | None]:
    """Return the id of every application, each with the id that its AF uses, if it has one."""
    external_ids: dict[str, str | None] = {}
    offset = 0
    while True:
        page: ApplicationPage = admin_remote.admin("GET", "applications", offset=offset, limit=_APPLICATIONS_PER_PAGE)
        if not page["applications"]:
            return external_ids
        for summary in page["applications"]:
            external_ids[summary["id"]] = summary["externalId"]
        offset += len(page["applications"])


def _fetch_in_bulk(remote: Remote, application_ids: list[str]) -> dict[str, Pfds]:
    """Fetch applications as an SMF does, many in each request."""
    with SmfClient.for_command(remote) as smf:
        applications = smf.fetch_many(reversed(application_ids), features=mask(SmfFeature.DomainNameProtocol))
    return {application_id: pfds_by_id(application) for application_id, application in applications.items()}


def _read_one_by_one(admin_remote: Remote, application_ids: list[str]) -> dict[str, Pfds]:
    """Read applications through the admin API, which takes a request for each."""
    return {
        application_id: pfds_by_id(admin_remote.admin("GET", "applications", application_id))
        for application_id in application_ids
    }


async def _read_by_subscribing(remote: Remote, tell_user: Callable[[str], None]) -> dict[str, Pfds]:
    """Subscribe to all applications with immRep, and collect the notifications until they stop coming."""
    notified = asyncio.Event()
    subscriber = Subscriber(remote, apps=[], changed=lambda *_: notified.set(), remark=_ignore)
    async with subscriber.listening(listen=None, notify_root=None):
        await subscriber.subscribe()
        if not subscriber.gets_immediate_report:
            raise PfdfError("this PFDF cannot list its applications, as it lacks immRep: export them to files")
        while True:
            timeout = (
                _NEXT_NOTIFICATION_TIMEOUT_SECONDS
                if subscriber.pfds_by_application
                else _FIRST_NOTIFICATION_TIMEOUT_SECONDS
            )
            try:
                await asyncio.wait_for(notified.wait(), timeout)
            except TimeoutError:
                break
            notified.clear()
        count = len(subscriber.pfds_by_application)
        tell_user(f"note: without pfdf's admin API, we took the {count:,} applications that immRep brought")
    return subscriber.pfds_by_application


def _ignore(*_: object) -> None:
    """Stand in for a callback that is not needed."""
