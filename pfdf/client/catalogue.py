"""Reads all the applications of a PFDF once. The standard has no operation for that."""

import asyncio
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from pfdf.client.remote import SMF_ROOT, Remote
from pfdf.client.smf import Pfds, Subscriber, by_id
from pfdf.errors import PfdfError
from pfdf.links import escape

_PAGE, _QUERY = 1000, 6000  # applications; characters
_FIRST, _LULL = 5.0, 2.0  # seconds to wait for the first notification, and for each next one


class RemoteCatalogue(NamedTuple):
    applications: dict[str, Pfds]
    """By the id that SMFs use."""
    external_ids: dict[str, str]
    """The ids that their AFs use, where the PFDF says so."""


def read_all(remote: Remote, remark: Callable[[str], None]) -> RemoteCatalogue:
    """Through pfdf's admin API if that answers, and else as an SMF."""
    admin = replace(remote, token=os.environ.get("PFDF_ADMIN_TOKEN") or remote.token)
    try:
        listed = _listed(admin)
    except (PfdfError, KeyError, TypeError):
        return RemoteCatalogue(asyncio.run(_replayed(remote, remark)), {})
    try:
        applications = _fetched(remote, list(listed))
    except PfdfError:  # The token is not an SMF's, or this address does not serve SMFs.
        applications = {key: by_id(admin.admin("GET", "applications", key)) for key in listed}
    return RemoteCatalogue(applications, {key: external for key, external in listed.items() if external})


def read_named(remote: Remote, keys: list[str], scp: str | None) -> dict[str, Pfds]:
    async def fetch() -> dict[str, Pfds]:
        await (smf := Subscriber(remote, keys, lambda *_: None, lambda _: None, scp)).fetch(keys)
        return smf.held

    return asyncio.run(fetch())


def _listed(admin: Remote) -> dict[str, str | None]:
    listed: dict[str, str | None] = {}
    offset = 0
    while page := admin.admin("GET", "applications", offset=offset, limit=_PAGE)["applications"]:
        listed |= {each["id"]: each["externalId"] for each in page}
        offset += len(page)
    return listed


def _fetched(remote: Remote, keys: list[str]) -> dict[str, Pfds]:
    found: list[Any] = []
    while keys:
        query = ""
        while keys and len(query) < _QUERY:
            query += f"&application-ids={escape(keys.pop())}"
        found += remote.call("GET", f"{SMF_ROOT}/applications?{query[1:]}").body
    return {entry["applicationId"]: by_id(entry) for entry in found}


async def _replayed(remote: Remote, remark: Callable[[str], None]) -> dict[str, Pfds]:
    """With immRep they come as notifications, and nothing marks the last one."""
    news = asyncio.Event()
    smf = Subscriber(remote, [], lambda *_: news.set(), lambda _: None)
    async with smf.listening(None, None):
        await smf.subscribe()
        if not smf.replays:
            raise PfdfError("this PFDF cannot list its applications, as it lacks immRep: export them to files")
        try:
            while await asyncio.wait_for(news.wait(), _LULL if smf.held else _FIRST):
                news.clear()
        except TimeoutError:
            remark(f"note: without pfdf's admin API, we took the {len(smf.held):,} applications that immRep brought")
    return smf.held
