"""Starts and stops what a worker runs besides its requests.

Some loops run in every worker, such as those of the mirror sync, which keeps the worker's copy in memory of all records
current. Each background task runs in only one worker of all nodes, its leader, which holds the task's lease: a
time-limited claim in the store. `_background_tasks` lists the tasks.

Its faces are the sets of routes that it serves: af, smf and admin.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial

from pfdf.delivery.af import report_to_afs
from pfdf.delivery.background_tasks import BackgroundTask, run_background_tasks
from pfdf.delivery.dispatcher import Dispatcher
from pfdf.delivery.leader_health import LeaderHealth
from pfdf.delivery.udr import UdrChannel
from pfdf.delivery.waiting import cancel_and_wait
from pfdf.peers.announcements import announcements
from pfdf.peers.load import LoadMeter
from pfdf.peers.nwdaf import NwdafSubscription
from pfdf.peers.presence import presence_task_name
from pfdf.service import Service
from pfdf.store import history_account, records
from pfdf.store.connection.nonblocking import follow_failovers, follow_notices
from pfdf.store.leases import Leases
from pfdf.store.progress import DELIVERY

# The names of background tasks. They name their leases in the store too, so all nodes must agree on them.
_HISTORY = "history"
_NWDAF = "NWDAF"
_REPORTS = "reports"

# The leaders of these tasks each get a LeaderHealth, which tells them when a worker on another node might do better.
_SENDING_TASK_OF_FACE = {"smf": DELIVERY, "af": _REPORTS}
_THREAD_COUNT = 32  # Most of the threads wait for the store, so the number of cores is no measure.
_STOP_TIMEOUT_SECONDS = 8  # For the background tasks to end, save their progress and release their leases.

_CHECK_INTERVAL_SECONDS = 2


@asynccontextmanager
async def background_work(service: Service, worker_loops: Iterable[BackgroundTask]) -> AsyncIterator[None]:
    """Within this context, keep the worker's mirror current, run `worker_loops`, and compete for background tasks."""
    settings = service.settings
    mirror_sync = service.mirror_sync
    connection = service.store.connection
    leases = Leases(service.store, f"{socket.gethostname()} {settings.bind}", settings.lease_time)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREAD_COUNT))

    await mirror_sync.start()
    mirror_loops: list[BackgroundTask] = [
        mirror_sync.follow_log,
        partial(follow_notices, connection),
        partial(follow_failovers, connection),
    ]
    running_loops = [asyncio.create_task(run_loop()) for run_loop in (*mirror_loops, *worker_loops)]
    if _reports_load(service):
        running_loops.append(asyncio.create_task(LoadMeter(service).measure_worker()))

    leader_health = {
        task_name: LeaderHealth(mirror_sync, settings.lease_time)
        for face, task_name in _SENDING_TASK_OF_FACE.items()
        if face in settings.faces
    }
    tasks = _background_tasks(service, leases, leader_health)
    task_runner = asyncio.create_task(run_background_tasks(leases, tasks, leader_health))
    try:
        yield
    finally:
        # The background tasks stop first, since they need the mirror sync to save their progress.
        task_runner.cancel()
        await asyncio.wait([task_runner], timeout=_STOP_TIMEOUT_SECONDS)
        await cancel_and_wait(running_loops)


def _background_tasks(
    service: Service, leases: Leases, leader_health: Mapping[str, LeaderHealth]
) -> dict[str, BackgroundTask]:
    """The background tasks that this node competes for, by name.

    They depend on its faces, because a node calls only into the networks that it serves.
    """
    faces = service.settings.faces
    tasks: dict[str, BackgroundTask] = {_HISTORY: partial(keep_history_account, service)}
    if "smf" in faces:
        tasks[DELIVERY] = partial(_deliver_changes, service, leases, leader_health[DELIVERY])
        tasks[_NWDAF] = NwdafSubscription(service).maintain
    if "af" in faces:
        tasks[_REPORTS] = partial(report_to_afs, service, leader_health[_REPORTS])
    for peer_name, announcement in announcements(service).items():
        tasks[presence_task_name(service, peer_name)] = _only_keep_lease
        tasks[peer_name] = announcement.maintain
    if _reports_load(service):
        # One worker of each node leads this task, so it is the one to state the node's load.
        tasks[presence_task_name(service, "NRF")] = LoadMeter(service).publish
    return tasks


def _reports_load(service: Service) -> bool:
    """Whether this node counts in the load that the NRF is told: it does if it is in our profile there."""
    return "NRF" in announcements(service)


async def _deliver_changes(service: Service, leases: Leases, health: LeaderHealth) -> None:
    """Send changes to the subscribed SMFs, and to the UDR if there is one."""
    udr_name = service.settings.udr_subscriber_name
    udr_channel = {udr_name: UdrChannel(service)} if udr_name else {}
    await Dispatcher(service, leases, udr_channel, health).run()


async def _only_keep_lease() -> None:
    """Do nothing until cancelled. The task's lease shows the other nodes that this one is alive."""
    await asyncio.Event().wait()


async def keep_history_account(service: Service) -> None:
    """Have the store check the history of each application that has changed, until cancelled."""
    store = service.store
    checked_revision = 0  # So the first round checks all applications.
    while True:
        mirror = service.mirror_sync.mirror
        head_revision = mirror.revision
        record_names = [records.APPLICATION + entry.id for entry in mirror.written_after(checked_revision)]
        await asyncio.to_thread(
            history_account.correct, store.connection, store.write_settings.history_bytes, record_names
        )
        checked_revision = head_revision
        await asyncio.sleep(_CHECK_INTERVAL_SECONDS)
