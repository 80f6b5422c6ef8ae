"""Measures the load that we report to the NRF (TS 29.500 clause 6.3.2), in percent.

Its load is the share of the processor time open to its workers that they use. All nodes are one NF instance, so the
figure gets to the NRF in three steps:

1. Each worker runs `LoadMeter.measure_worker`, which writes into memory that the node's workers share.
2. One worker of each node runs `LoadMeter.publish`, which puts the node's load into a note, a small text in the store.
3. The worker that sends the heartbeats calls `instance_load`, which gives the mean over the nodes that are alive.
"""

import asyncio
import json
import os
import time
from contextlib import suppress
from statistics import mean

from pfdf.errors import StoreUnavailable
from pfdf.peers.presence import presence_task_name
from pfdf.service import Service
from pfdf.store.leases import current_leases
from pfdf.store.store import Store

_NOTE_NAME = "load"  # It has a JSON object with each node's load, by the name of the lease that shows the node alive.
_INTERVAL_SECONDS = 2  # Well within a usual heartbeat period, so that each heartbeat has a fresh figure.
_FULL_LOAD = 100
# free5GC's NRF does not store a load of 0, and then refuses each heartbeat that replaces the missing member.
_LEAST_LOAD = 1


def node_load(busy_cores: float, worker_count: int, core_count: int) -> int:
    """A node's load. A worker runs Python on one core at a time, so 2 workers that use 1 core of 8 are at 50."""
    usable_cores = max(1, min(worker_count, core_count))
    return min(_FULL_LOAD, round(_FULL_LOAD * busy_cores / usable_cores))


class LoadMeter:
    """Measures this node's load, and tells the other nodes."""

    def __init__(self, service: Service) -> None:
        self._store = service.store
        self._gauge = service.processor_use
        self._node_name = presence_task_name(service, "NRF")

    async def measure_worker(self) -> None:
        """Keep the gauge of this worker's processor use current, until cancelled."""
        try:
            while True:
                started_at = time.monotonic()
                used_before = time.process_time()
                await asyncio.sleep(_INTERVAL_SECONDS)
                used_seconds = time.process_time() - used_before
                self._gauge.set_own(busy_cores=used_seconds / (time.monotonic() - started_at))
        finally:
            self._gauge.clear_own()

    async def publish(self) -> None:
        """Keep this node's load in the store. This is a background task, and runs until it is cancelled."""
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS)
            core_count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            load = node_load(self._gauge.busy_cores(), self._gauge.worker_count(), core_count)
            with suppress(StoreUnavailable):
                await asyncio.to_thread(record_load, self._store, self._node_name, load)


def record_load(store: Store, node_name: str, load: int) -> None:
    """Put a node's load into the note if it has changed, and drop the loads of nodes that are gone.

    Of two nodes that write at once, one may undo the other's change. That one's next call makes it good.
    """
    loads = _loads_of_live_nodes(store)
    if loads.get(node_name) != load:
        loads[node_name] = load
        store.set_note(_NOTE_NAME, json.dumps(loads))


def instance_load(store: Store) -> int:
    """The mean load of the live nodes. One that has stated none, as it is new or of an older release, is left out."""
    loads = _loads_of_live_nodes(store)
    if not loads:
        return _LEAST_LOAD
    return max(_LEAST_LOAD, round(mean(loads.values())))


def _loads_of_live_nodes(store: Store) -> dict[str, int]:
    loads: dict[str, int] = json.loads(store.read_note(_NOTE_NAME) or "{}")
    leases = current_leases(store)
    return {node_name: load for node_name, load in loads.items() if node_name in leases}
