"""What runs in a worker beside its requests."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pfdf.delivery.af import report_to_afs
from pfdf.delivery.dispatcher import DELIVERY, Dispatcher
from pfdf.delivery.duties import Duty, cancel, run_duties
from pfdf.service import Service
from pfdf.store.leases import Leases


@asynccontextmanager
async def background_work(service: Service) -> AsyncIterator[None]:
    await service.replica.start()
    leases = Leases(service.store)
    following = [asyncio.create_task(job()) for job in (service.replica.follow, service.replica.follow_failovers)]
    working = asyncio.create_task(run_duties(leases, _duties(service, leases)))
    try:
        yield
    finally:
        await cancel([working])  # First, since duties still need the replica to save their progress.
        await cancel(following)


def _duties(service: Service, leases: Leases) -> dict[str, Duty]:
    return {DELIVERY: lambda: Dispatcher(service, leases, {}).run(), "reports": lambda: report_to_afs(service)}
