"""Notifications to an AF over a WebSocket (TS 29.122 clause 5.2.5.4).

Messages wait in the store, so whichever worker holds the socket sees them.
"""

import asyncio
import re
import time
from contextlib import suppress
from hmac import compare_digest

import orjson
from starlette.types import Receive, Scope, Send

from pfdf.delivery.af import acknowledge
from pfdf.delivery.waiting import cancel_and_wait, wait_for_event
from pfdf.domain.reports import Message
from pfdf.domain.transaction import Transaction
from pfdf.errors import Problem, StoreUnavailable
from pfdf.handlers.representations import WEBSOCKET_ROOT
from pfdf.service import Service
from pfdf.store import records
from pfdf.web.guards import TokenGuard
from pfdf.web.operations import no_such_path

_ACKNOWLEDGEMENT = re.compile(rb"3GPP-WS-Notif-Seq:[ \t]*(\d{1,18})\s+2\d\d\b", re.IGNORECASE)


async def serve_socket(service: Service, guard: TokenGuard | None, scope: Scope, receive: Receive, send: Send) -> None:
    """Where AFs need tokens, the socket needs one as well as its secret URI, and lasts no longer than that."""
    await receive()
    try:
        caller = await guard.identify(scope, dict(scope["headers"])) if guard else None
        await service.mirror_sync.fresh()
        socket = _Socket(service, scope, receive, send)
        if not ("af" in service.settings.faces and (transaction := socket.transaction())):
            raise no_such_path()
        if guard and caller:
            guard.check_af(caller, transaction.af)
    except Problem:
        return await send({"type": "websocket.close"})
    return await socket.run(caller.expires - time.time() if caller else None)


class _Socket:
    def __init__(self, service: Service, scope: Scope, receive: Receive, send: Send) -> None:
        self._service, self._receive, self._send = service, receive, send
        self._id, _, self._secret = scope["path"].removeprefix(f"{WEBSOCKET_ROOT}/").partition("/")
        self._changed = asyncio.Event()
        self._acknowledged: int | None = None

    def transaction(self) -> Transaction | None:
        """The transaction whose WebSocket URI this is, as long as it is."""
        found = self._service.mirror_sync.mirror.transactions.get(self._id)
        known = found and found.socket_secret and compare_digest(found.socket_secret.encode(), self._secret.encode())
        return found if known else None

    async def run(self, seconds: float | None) -> None:
        await self._send({"type": "websocket.accept"})
        kinds = records.MESSAGE, records.TRANSACTION
        with self._service.mirror_sync.listening(
            lambda update: self._changed.set() if update.concerns(*kinds) else None
        ):
            tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._deliver())]
            try:
                ended, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            finally:
                await cancel_and_wait(tasks)
        if tasks[0] not in ended:
            await self._send({"type": "websocket.close", "code": 1000})

    async def _listen(self) -> None:
        while (frame := await self._receive())["type"] == "websocket.receive":
            if found := _ACKNOWLEDGEMENT.match(frame.get("bytes") or (frame.get("text") or "").encode()):
                self._acknowledged = int(found[1])
                self._changed.set()

    async def _deliver(self) -> None:
        loop = asyncio.get_running_loop()
        sent, resend_at = None, 0.0
        while self.transaction():
            message = self._service.mirror_sync.mirror.next_message(self._id)
            if message is None:
                await wait_for_event(self._changed, None)
            elif message.sequence == sent == self._acknowledged:
                with suppress(StoreUnavailable):
                    await acknowledge(self._service, message)
                    self._service.deliveries.count("af", delivered=True)
                await wait_for_event(self._changed, 1)
            elif message.sequence != sent or loop.time() >= resend_at:
                sent, resend_at = message.sequence, loop.time() + self._service.settings.notify_timeout
                await self._send({"type": "websocket.send", "bytes": _frame(message)})
            else:
                await wait_for_event(self._changed, resend_at - loop.time())


def _frame(message: Message) -> bytes:
    body = orjson.dumps(message.body)
    head = b"3GPP-WS-Notif-Seq: %d\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
    return head % (message.sequence, len(body)) + body
