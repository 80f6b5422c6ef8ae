"""Sends notifications to an AF over a WebSocket (TS 29.122 clause 5.2.5.4).

A transaction that asks for a WebSocket gets a URI with a secret in it, and the AF connects to that. The transaction's
messages wait in the store, so whichever worker has the socket sees them in its mirror, its copy in memory of all
records. They are sent one at a time, and each is repeated until the AF acknowledges its sequence number.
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
from pfdf.store.mirror import MirrorUpdate
from pfdf.web.guards import TokenGuard
from pfdf.web.operations import no_such_path

# The start of a frame that has a sequence number, and then a 2xx status
_ACKNOWLEDGEMENT = re.compile(rb"3GPP-WS-Notif-Seq:[ \t]*(?P<sequence>\d{1,18})\s+2\d\d\b", re.IGNORECASE)
_NORMAL_CLOSURE = 1000  # RFC 6455 clause 7.4.1
_STORE_RETRY_SECONDS = 1  # If an acknowledged message is still in the mirror after this, it is deleted again.


async def serve_websocket(
    service: Service, guard: TokenGuard | None, scope: Scope, receive: Receive, send: Send
) -> None:
    """Refuse a WebSocket, or accept it and serve it to its end. `guard` is that of the AFs' API, if it has one.

    Where AFs need tokens, the socket needs one as well as its secret URI, and is closed when the token expires.
    """
    await receive()  # websocket.connect
    socket = _NotificationSocket(service, scope, receive, send)
    try:
        caller = await guard.identify(scope, dict(scope["headers"])) if guard else None
        await service.mirror_sync.refresh()
        transaction = socket.transaction()
        if transaction is None or "af" not in service.settings.faces:
            raise no_such_path()
        if guard and caller:
            guard.check_scs_as_id(caller, transaction.af)
    except Problem:
        await send({"type": "websocket.close"})
        return
    await socket.run(max_seconds=caller.expires_at - time.time() if caller else None)


class _NotificationSocket:
    """One AF's WebSocket, over which it gets the messages of one transaction."""

    def __init__(self, service: Service, scope: Scope, receive: Receive, send: Send) -> None:
        self._service = service
        self._receive = receive
        self._send = send
        self._transaction_id, _, self._secret = scope["path"].removeprefix(f"{WEBSOCKET_ROOT}/").partition("/")
        self._acknowledged_sequence: int | None = None
        self._wake_sender = asyncio.Event()

    def transaction(self) -> Transaction | None:
        """The transaction whose WebSocket URI this is. None if it is gone, or if the URI's secret is not its own."""
        transaction = self._service.mirror_sync.mirror.transactions.get(self._transaction_id)
        if transaction is None or not transaction.socket_secret:
            return None
        if not compare_digest(transaction.socket_secret.encode(), self._secret.encode()):
            return None
        return transaction

    async def run(self, max_seconds: float | None) -> None:
        """Accept the socket, and serve it until the AF closes it, its URI is no longer valid, or the time is up."""
        await self._send({"type": "websocket.accept"})
        with self._service.mirror_sync.listening(self._on_mirror_update):
            receiver = asyncio.create_task(self._receive_acknowledgements())
            sender = asyncio.create_task(self._send_messages())
            try:
                ended, _ = await asyncio.wait(
                    [receiver, sender], timeout=max_seconds, return_when=asyncio.FIRST_COMPLETED
                )
            finally:
                await cancel_and_wait([receiver, sender])
        is_closed_by_af = receiver in ended
        if not is_closed_by_af:
            await self._send({"type": "websocket.close", "code": _NORMAL_CLOSURE})

    def _on_mirror_update(self, update: MirrorUpdate) -> None:
        if update.concerns(records.MESSAGE, records.TRANSACTION):
            self._wake_sender.set()

    async def _receive_acknowledgements(self) -> None:
        """Note each acknowledgement, until the AF closes the socket. Other frames are ignored."""
        while True:
            event = await self._receive()
            if event["type"] != "websocket.receive":
                return
            frame = event.get("bytes")
            if not frame:
                frame = (event.get("text") or "").encode()
            if match := _ACKNOWLEDGEMENT.match(frame):
                self._acknowledged_sequence = int(match["sequence"])
                self._wake_sender.set()

    async def _send_messages(self) -> None:
        """Send the oldest message until it is acknowledged, and then the next, for as long as the URI is valid."""
        loop = asyncio.get_running_loop()
        sent_sequence = None
        resend_at = 0.0
        while self.transaction():
            message = self._service.mirror_sync.mirror.next_message(self._transaction_id)
            if message is None:
                await wait_for_event(self._wake_sender, None)
                continue

            was_sent = message.sequence == sent_sequence
            if was_sent and message.sequence == self._acknowledged_sequence:
                await self._delete_delivered(message)
                await wait_for_event(self._wake_sender, _STORE_RETRY_SECONDS)
            elif not was_sent or loop.time() >= resend_at:
                sent_sequence = message.sequence
                resend_at = loop.time() + self._service.settings.notify_timeout
                await self._send({"type": "websocket.send", "bytes": _notification_frame(message)})
            else:
                await wait_for_event(self._wake_sender, resend_at - loop.time())

    async def _delete_delivered(self, message: Message) -> None:
        """Delete a message from the store and count its delivery, unless the store is away."""
        with suppress(StoreUnavailable):
            await acknowledge(self._service, message)
            self._service.deliveries.count("af", delivered=True)


def _notification_frame(message: Message) -> bytes:
    body = orjson.dumps(message.body)
    headers = b"3GPP-WS-Notif-Seq: %d\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
    return headers % (message.sequence, len(body)) + body
