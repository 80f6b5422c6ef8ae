"""What runs in a worker beside its requests."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

from pfdf.delivery.af import report_to_afs
from pfdf.delivery.dispatcher import Dispatcher
from pfdf.delivery.duties import Duty, cancel, run_duties
from pfdf.delivery.reach import Reach
from pfdf.delivery.udr import UdrChannel
from pfdf.peers.announcements import announcements
from pfdf.peers.nwdaf import Analytics
from pfdf.peers.presence import presence_duty
from pfdf.service import Service
from pfdf.store.leases import Leases
from pfdf.store.progress import DELIVERY

_REPORTS = "reports"
_SENDING = {"smf": DELIVERY, "af": _REPORTS}
_THREADS = 32  # Most of them wait for the store, so the number of cores is no measure.


@asynccontextmanager
async def background_work(service: Service, jobs: Iterable[Duty]) -> AsyncIterator[None]:
    """`jobs` run in every worker; duties run in one."""
    settings, replica = service.settings, service.replica
    leases = Leases(service.store, f"{socket.gethostname()} {settings.bind}", settings.lease_time)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    await replica.start()
    following = replica.follow, replica.follow_notices, replica.follow_failovers
    everywhere = [asyncio.create_task(job()) for job in (*following, *jobs)]
    senders = {name: Reach(replica, settings.lease_time) for face, name in _SENDING.items() if face in settings.faces}
    working = asyncio.create_task(run_duties(leases, _duties(service, leases, senders), senders))
    try:
        yield
    finally:
        working.cancel()  # First, since duties still need the replica to save their progress.
        await asyncio.wait([working], timeout=8)
        await cancel(everywhere)


def _duties(service: Service, leases: Leases, senders: dict[str, Reach]) -> dict[str, Duty]:
    """A node calls only into the networks of its own faces."""
    settings, duties = service.settings, dict[str, Duty]()
    if "smf" in settings.faces:
        udr = settings.udr_follower
        duties[DELIVERY] = lambda: Dispatcher(
            service, leases, {udr: UdrChannel(service)} if udr else {}, senders[DELIVERY]
        ).run()
        duties["NWDAF"] = Analytics(service).keep
    if "af" in settings.faces:
        duties[_REPORTS] = lambda: report_to_afs(service, senders[_REPORTS])
    for peer, announcement in announcements(service).items():
        duties[presence_duty(service, peer)] = _just_be
        duties[peer] = announcement.keep
    return duties


async def _just_be() -> None:
    await asyncio.Event().wait()
