"""The background task that posts queued messages to AFs, in order for each transaction, until taken or too old.

The messages wait in the store, and are read from the mirror.
"""

import asyncio
import logging
import time

import orjson

from pfdf.delivery.channel import describe_internal_error
from pfdf.delivery.deadlines import watch_deadlines
from pfdf.delivery.leader_health import LeaderHealth
from pfdf.delivery.waiting import wait_for_event
from pfdf.domain.backoff import backoff
from pfdf.domain.delivery.batch_sizer import doubled_timeout_factor
from pfdf.domain.reports import Message
from pfdf.errors import NoAnswer, Unavailable, Unreachable
from pfdf.outbound.http import Request
from pfdf.service import Service
from pfdf.store import outbox, records
from pfdf.store.mirror import MirrorUpdate

log = logging.getLogger(__name__)
_EXPIRY_CHECK_SECONDS = 1.0


async def report_to_afs(service: Service, health: LeaderHealth) -> None:
    """Judge deadlines, and post the messages that wait for AFs, until cancelled."""
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(watch_deadlines(service))
            await _keep_senders_running(service, health, tasks)
    finally:
        health.stopped_trying()


async def acknowledge(service: Service, *messages: Message) -> None:
    """Take messages out of the queue, and return once this worker's mirror shows that."""
    await asyncio.to_thread(outbox.discard_messages, service.store, messages)
    await service.mirror_sync.refresh()


async def _keep_senders_running(service: Service, health: LeaderHealth, tasks: asyncio.TaskGroup) -> None:
    """Run one sender for each transaction that has messages waiting."""
    changed = asyncio.Event()
    senders: dict[str, asyncio.Task[None]] = {}

    def mirror_changed(update: MirrorUpdate) -> None:
        if update.concerns(records.MESSAGE, records.TRANSACTION):
            changed.set()

    with service.mirror_sync.listening(mirror_changed):
        while True:
            await _drop_undeliverable(service)
            messages = service.mirror_sync.mirror.messages
            senders = {transaction_id: task for transaction_id, task in senders.items() if not task.done()}
            for transaction_id in {message.transaction for message in messages.values()} - senders.keys():
                if _destination(service, transaction_id):
                    senders[transaction_id] = tasks.create_task(_MessageSender(service, health, transaction_id).run())
            if not senders:
                health.stopped_trying()
            await wait_for_event(changed, _EXPIRY_CHECK_SECONDS if messages else None)


def _destination(service: Service, transaction_id: str) -> str | None:
    """The URI to post a transaction's messages to; None if it has none, or if a WebSocket takes them."""
    transaction = service.mirror_sync.mirror.transactions.get(transaction_id)
    if transaction is None or transaction.socket_secret:
        return None
    return transaction.channel


async def _drop_undeliverable(service: Service) -> None:
    """Drop the messages that are too old, and those whose transaction has ended."""
    mirror = service.mirror_sync.mirror
    expired_up_to = service.mirror_sync.timeline.last_revision_before(
        time.monotonic() - service.settings.report_retention
    )
    orphans = [message for message in mirror.messages.values() if message.transaction not in mirror.transactions]
    expired = [message for message in mirror.messages.values() if message.revision <= expired_up_to]
    for message in expired:
        log.warning("dropped message %s: its AF did not take it in time", message.id)
    if orphans or expired:
        await acknowledge(service, *orphans, *expired)


class _MessageSender:
    """Posts one transaction's messages to its AF, oldest first, and retries each until it is taken."""

    def __init__(self, service: Service, health: LeaderHealth, transaction_id: str) -> None:
        self._service = service
        self._health = health
        self._transaction_id = transaction_id
        self._failures = 0
        self._timeout_factor = 1
        self._unanswered_since: float | None = None

    async def run(self) -> None:
        """Return when no message is left, or the transaction no longer has a destination."""
        while message := self._service.mirror_sync.mirror.next_message(self._transaction_id):
            uri = _destination(self._service, self._transaction_id)
            if uri is None:
                return
            try:
                await self._post(message, uri)
            except Unavailable:
                raise  # The store is away, which pauses the whole task.
            except Unreachable as error:
                pause = self._record_failure(error)
            except Exception as error:
                reason = describe_internal_error(error, log_traceback=self._failures == 0)
                pause = self._record_failure(Unreachable(reason))
            else:
                self._failures = 0
                self._service.deliveries.count("af", delivered=True)
                await acknowledge(self._service, message)
                continue
            await asyncio.sleep(pause)

    async def _post(self, message: Message, uri: str) -> None:
        """Post one message. Raises Unreachable unless the AF takes it."""
        headers = {"Content-Type": "application/json", "User-Agent": self._service.user_agent}
        request = Request("POST", uri, orjson.dumps(message.body), headers, timeout_factor=self._timeout_factor)
        self._unanswered_since = self._unanswered_since or self._health.now()
        answer = await self._service.to_afs.send(request)
        self._unanswered_since = None
        self._health.record_answer()
        if answer.moved_to:
            await asyncio.to_thread(
                outbox.store_redirect, self._service.store, self._transaction_id, uri, answer.moved_to
            )
        if not answer.ok:
            raise answer.failure()

    def _record_failure(self, error: Unreachable) -> float:
        """Count a failure, and return the seconds to wait before the next try."""
        self._failures += 1
        self._service.deliveries.count("af", delivered=False)
        if self._unanswered_since is not None:
            self._health.record_no_answer(self._unanswered_since)
        if isinstance(error, NoAnswer) and error.timed_out:
            self._timeout_factor = doubled_timeout_factor(self._timeout_factor)
        if self._failures == 1:
            log.warning(
                "the AF of transaction %s cannot be notified, and will be retried: %s", self._transaction_id, error
            )
        return backoff(self._failures, error.retry_after)
