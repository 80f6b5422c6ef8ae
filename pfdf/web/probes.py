"""Answers /readyz: whether this node should get requests, and whether the PFDF's deliveries get done.

The worker that gets the probe judges by its own mirror, its copy in memory of all records. The mirror is fresh if it
has all that the store had when the probe came.
"""

import asyncio
import time

import orjson
from starlette.types import Scope, Send

from pfdf.admin.status import stall
from pfdf.errors import Unavailable
from pfdf.service import Service
from pfdf.web.answers import respond

_MIRROR_TIMEOUT_SECONDS = 3.0  # How long a probe waits for the mirror to catch up with the store.
_LARGE_WRITE_TIMEOUT_SECONDS = 60.0  # How much longer it waits if the store is busy with a write that was announced.
_STALL_CHECK_TIMEOUT_SECONDS = 1.0  # After this, a probe answers with the result of the check before.

# With very many subscribers, a check for stalled deliveries is costly. So the interval from the start of one to the
# start of the next is a multiple of the time that it took, up to a bound.
_STALL_CHECK_INTERVAL_FACTOR = 20
_MAX_STALL_CHECK_INTERVAL_SECONDS = 20


class ReadinessProbe:
    """Tells a load balancer whether this node is ready: it is not being drained, and its mirror is fresh.

    Stalled deliveries are the same on all nodes, so a 503 for them would take Fetch down everywhere. They are only
    named in the body of the 200, unless the probe asks for `/readyz?deliveries`.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._stall_reason: str | None = None  # What the last check found. None if deliveries make progress.
        self._running_stall_check: asyncio.Task[None] | None = None
        self._next_stall_check_at = 0.0

    async def answer(self, scope: Scope, send: Send) -> None:
        """Send a 200, or raise Unavailable if the node is not ready."""
        if self._service.settings.drain_to:
            raise Unavailable("This node is draining.")
        await self._require_fresh_mirror()
        await self._update_stall_reason()

        if not self._stall_reason:
            body = {"status": "ready"}
        elif b"deliveries" in scope["query_string"]:
            raise Unavailable(f"Deliveries have stalled: {self._stall_reason}.")
        else:
            body = {"status": "degraded", "deliveries": "stalled", "reason": self._stall_reason}
        await respond(send, 200, orjson.dumps(body) + b"\n")

    async def _require_fresh_mirror(self) -> None:
        freshness = self._service.mirror_sync.refresh()  # A future, whose result is False if the store is unavailable.
        await asyncio.wait([freshness], timeout=_MIRROR_TIMEOUT_SECONDS)
        if not freshness.done():
            is_large_write_running = self._service.store.connection.timeouts.watch_known_jobs()
            if is_large_write_running():
                await asyncio.wait([freshness], timeout=_LARGE_WRITE_TIMEOUT_SECONDS)
        if not freshness.done():
            raise Unavailable("This node is behind the store.")
        if not freshness.result():
            raise Unavailable("The store cannot be reached.")

    async def _update_stall_reason(self) -> None:
        """Start a check of the deliveries if one is due, and wait a little for it. All probes share one check."""
        if self._running_stall_check is None and time.monotonic() >= self._next_stall_check_at:
            self._running_stall_check = asyncio.create_task(self._check_for_stall())
        if self._running_stall_check:
            await asyncio.wait([self._running_stall_check], timeout=_STALL_CHECK_TIMEOUT_SECONDS)

    async def _check_for_stall(self) -> None:
        started_at = time.monotonic()
        try:
            self._stall_reason = await asyncio.to_thread(stall, self._service)
        finally:
            duration = time.monotonic() - started_at
            interval = min(_STALL_CHECK_INTERVAL_FACTOR * duration, _MAX_STALL_CHECK_INTERVAL_SECONDS)
            self._next_stall_check_at = started_at + interval
            self._running_stall_check = None
