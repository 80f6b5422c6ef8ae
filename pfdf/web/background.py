"""What runs in a worker beside its requests."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from pfdf.delivery.af import report_to_afs
from pfdf.delivery.dispatcher import DELIVERY, Dispatcher
from pfdf.delivery.duties import Duty, cancel, run_duties
from pfdf.delivery.udr import UdrChannel
from pfdf.peers.announcements import announcements
from pfdf.peers.nwdaf import Analytics
from pfdf.peers.presence import presence_duty
from pfdf.service import Service
from pfdf.store.leases import Leases


@asynccontextmanager
async def background_work(service: Service, jobs: Iterable[Duty]) -> AsyncIterator[None]:
    """`jobs` run in every worker; duties run in one."""
    replica, leases = service.replica, Leases(service.store)
    await replica.start()
    everywhere = [asyncio.create_task(job()) for job in (replica.follow, replica.follow_failovers, *jobs)]
    working = asyncio.create_task(run_duties(leases, _duties(service, leases)))
    try:
        yield
    finally:
        await cancel([working])  # First, since duties still need the replica to save their progress.
        await cancel(everywhere)


def _duties(service: Service, leases: Leases) -> dict[str, Duty]:
    """A node calls only into the networks of its own faces."""
    settings, duties = service.settings, dict[str, Duty]()
    if "smf" in settings.faces:
        udr = settings.udr_follower
        duties[DELIVERY] = lambda: Dispatcher(service, leases, {udr: UdrChannel(service)} if udr else {}).run()
        duties["NWDAF"] = Analytics(service).keep
    if "af" in settings.faces:
        duties["reports"] = lambda: report_to_afs(service)
    for peer, announcement in announcements(service).items():
        duties[presence_duty(service, peer)] = _just_be
        duties[peer] = announcement.keep
    return duties


async def _just_be() -> None:
    await asyncio.Event().wait()
