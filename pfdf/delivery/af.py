"""The reports duty: posts queued messages to AFs, in order for each transaction, until they are taken or too old."""

import asyncio
import logging
import time

import orjson

from pfdf.delivery.deadlines import watch_deadlines
from pfdf.delivery.duties import as_unreachable, woken
from pfdf.delivery.reach import Reach
from pfdf.domain.backoff import backoff
from pfdf.domain.pace import MAX_STRETCH
from pfdf.domain.reports import Message
from pfdf.errors import NoAnswer, Unavailable
from pfdf.outbound.http import Request
from pfdf.service import Service
from pfdf.store import outbox, records

log = logging.getLogger(__name__)


async def report_to_afs(service: Service, reach: Reach) -> None:
    try:
        await _report(service, reach)
    finally:
        reach.idle()


async def _report(service: Service, reach: Reach) -> None:
    replica, changed = service.replica, asyncio.Event()
    senders: dict[str, asyncio.Task[None]] = {}
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(watch_deadlines(service))
        kinds = records.MESSAGE, records.TRANSACTION
        with replica.listening(lambda update: changed.set() if update.concerns(*kinds) else None):
            while True:
                await _drop_undeliverable(service)
                senders = {key: task for key, task in senders.items() if not task.done()}
                for key in {message.transaction for message in replica.mirror.messages.values()} - senders.keys():
                    if _destination(service, key):
                        senders[key] = tasks.create_task(_post_all(service, reach, key))
                if not senders:
                    reach.idle()
                await woken(changed, 1.0 if replica.mirror.messages else None)


def _destination(service: Service, transaction_id: str) -> str | None:
    """None also where a WebSocket takes the messages."""
    transaction = service.replica.mirror.transactions.get(transaction_id)
    return transaction.channel if transaction and not transaction.socket_secret else None


async def _drop_undeliverable(service: Service) -> None:
    mirror = service.replica.mirror
    oldest = service.replica.timeline.last_before(time.monotonic() - service.settings.report_retention)
    orphans = [message for message in mirror.messages.values() if message.transaction not in mirror.transactions]
    expired = [message for message in mirror.messages.values() if message.revision <= oldest]
    for message in expired:
        log.warning("dropped message %s: its AF did not take it in time", message.id)
    if orphans or expired:
        await acknowledge(service, *orphans, *expired)


async def acknowledge(service: Service, *messages: Message) -> None:
    await asyncio.to_thread(outbox.discard, service.store, messages)
    await service.replica.fresh()


async def _post_all(service: Service, reach: Reach, transaction_id: str) -> None:
    failures, stretch, trying_since = 0, 1, 0.0
    headers = {"Content-Type": "application/json", "User-Agent": service.user_agent}
    while (message := service.replica.mirror.next_message(transaction_id)) and (
        uri := _destination(service, transaction_id)
    ):
        trying_since = trying_since or time.monotonic()
        try:
            answer = await service.to_afs.send(
                Request("POST", uri, orjson.dumps(message.body), headers, stretch=stretch)
            )
            reach.answered()
            trying_since = 0.0
            if answer.moved_to:
                await asyncio.to_thread(outbox.redirect, service.store, transaction_id, uri, answer.moved_to)
            if not answer.ok:
                raise answer.failure()
        except Unavailable:
            raise
        except Exception as fault:  # Whatever one AF causes, the others go on.
            error = as_unreachable(fault, first=not failures)
            failures += 1
            if trying_since:
                reach.unanswered(trying_since)
            if isinstance(error, NoAnswer) and error.timed_out:  # A message cannot be made smaller.
                stretch = min(MAX_STRETCH, 2 * stretch)
            service.deliveries.count("af", delivered=False)
            if failures == 1:
                log.warning(
                    "the AF of transaction %s cannot be notified, and will be retried: %s", transaction_id, error
                )
            await asyncio.sleep(backoff(failures, error.retry_after))
        else:
            failures = 0
            service.deliveries.count("af", delivered=True)
            await acknowledge(service, message)
