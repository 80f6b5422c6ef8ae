"""/readyz: whether this node should get requests, and whether the PFDF's deliveries get done."""

import asyncio
import time

import orjson
from starlette.types import Scope, Send

from pfdf.admin.status import stall
from pfdf.errors import Unavailable
from pfdf.service import Service
from pfdf.web.exchange import respond

_CATCH_UP, _LOOK = 3.0, 1.0  # seconds for which a probe waits for the mirror, and for a look at the deliveries
_LARGE_WRITE = 60.0


class Readiness:
    """Stalled deliveries are the same on all nodes, so a 503 for them would take Fetch down everywhere.

    They are named in the body, and give 503 only to who asks for `/readyz?deliveries`.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._look: asyncio.Task[None] | None = None
        self._stall: str | None = None
        self._next_look = 0.0

    async def __call__(self, scope: Scope, send: Send) -> None:
        if self._service.settings.drain_to:
            raise Unavailable("This node is draining.")
        fresh = self._service.mirror_sync.fresh()
        await asyncio.wait([fresh], timeout=_CATCH_UP)
        if not fresh.done() and self._service.store.connection.timeouts.excuse()():  # It is busy with a large write.
            await asyncio.wait([fresh], timeout=_LARGE_WRITE)
        if not (fresh.done() and fresh.result()):
            raise Unavailable("The store cannot be reached." if fresh.done() else "This node is behind the store.")
        if self._look is None and time.monotonic() >= self._next_look:
            self._look = asyncio.create_task(self._look_at_deliveries())
        if self._look:
            await asyncio.wait([self._look], timeout=_LOOK)
        if self._stall and b"deliveries" in scope["query_string"]:
            raise Unavailable(f"Deliveries have stalled: {self._stall}.")
        body = (
            {"status": "degraded", "deliveries": "stalled", "reason": self._stall}
            if self._stall
            else {"status": "ready"}
        )
        await respond(send, 200, orjson.dumps(body) + b"\n")

    async def _look_at_deliveries(self) -> None:
        began = time.monotonic()
        try:
            self._stall = await asyncio.to_thread(stall, self._service)
        finally:  # With very many subscribers a look is dear, so probes get a twentieth of the time at most.
            self._look, self._next_look = None, began + 20 * min(1, time.monotonic() - began)
