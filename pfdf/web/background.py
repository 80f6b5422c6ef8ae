"""What runs in a worker beside its requests."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

from pfdf.delivery.af import report_to_afs
from pfdf.delivery.background_tasks import BackgroundTask, run_background_tasks
from pfdf.delivery.dispatcher import Dispatcher
from pfdf.delivery.leader_health import LeaderHealth
from pfdf.delivery.udr import UdrChannel
from pfdf.delivery.waiting import cancel_and_wait
from pfdf.peers.announcements import announcements
from pfdf.peers.nwdaf import Analytics
from pfdf.peers.presence import presence_duty
from pfdf.service import Service
from pfdf.store import history_account, records
from pfdf.store.leases import Leases
from pfdf.store.progress import DELIVERY

_REPORTS = "reports"
_SENDING = {"smf": DELIVERY, "af": _REPORTS}
_HISTORY_CHECK_SECONDS = 2
_THREADS = 32  # Most of them wait for the store, so the number of cores is no measure.


@asynccontextmanager
async def background_work(service: Service, jobs: Iterable[BackgroundTask]) -> AsyncIterator[None]:
    """`jobs` run in every worker; duties run in one."""
    settings, mirror_sync = service.settings, service.mirror_sync
    leases = Leases(service.store, f"{socket.gethostname()} {settings.bind}", settings.lease_time)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    await mirror_sync.start()
    following = mirror_sync.follow, mirror_sync.follow_notices, mirror_sync.follow_failovers
    everywhere = [asyncio.create_task(job()) for job in (*following, *jobs)]
    senders = {
        name: LeaderHealth(mirror_sync, settings.lease_time)
        for face, name in _SENDING.items()
        if face in settings.faces
    }
    working = asyncio.create_task(run_background_tasks(leases, _duties(service, leases, senders), senders))
    try:
        yield
    finally:
        working.cancel()  # First, since duties still need the mirror_sync to save their progress.
        await asyncio.wait([working], timeout=8)
        await cancel_and_wait(everywhere)


def _duties(service: Service, leases: Leases, senders: dict[str, LeaderHealth]) -> dict[str, BackgroundTask]:
    """A node calls only into the networks of its own faces."""
    settings, duties = service.settings, dict[str, BackgroundTask]()
    duties["history"] = lambda: _keep_history_account(service)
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


async def _keep_history_account(service: Service) -> None:
    """Have the store check the history of each application that has changed, in case an older node wrote it."""
    store = service.store
    checked_revision = 0
    while True:
        mirror = service.mirror_sync.mirror
        head_revision = mirror.revision
        names = [records.APPLICATION + entry.id for entry in mirror.written_after(checked_revision)]
        await asyncio.to_thread(history_account.correct, store.connection, store.bounds.history_bytes, names)
        checked_revision = head_revision
        await asyncio.sleep(_HISTORY_CHECK_SECONDS)


async def _just_be() -> None:
    await asyncio.Event().wait()
