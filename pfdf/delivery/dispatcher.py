"""The background task that delivers changes: it gives each subscriber its turns, and trims the log.

From the worker's mirror it fills the change log. Trimming drops old tombstones, the records that mark removals.
"""

import asyncio
import random
import time
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pfdf.delivery.channel import Channel
from pfdf.delivery.deadlines import is_any_due, seconds_to_try_again
from pfdf.delivery.leader_health import LeaderHealth
from pfdf.delivery.saver import ProgressSaver
from pfdf.delivery.smf import SmfChannel, replace_subscription
from pfdf.delivery.subscriber_sync import SubscriberSync
from pfdf.domain.delivery.change_log import ChangeLog, LogEntry
from pfdf.domain.delivery.steps import GiveUp, Send
from pfdf.domain.delivery.subscriber import SubscriberState
from pfdf.domain.progress import Progress, place_of
from pfdf.domain.subscription import Subscription, subscription_to_everything
from pfdf.errors import StoreUnavailable
from pfdf.service import Service
from pfdf.store import records, tombstones
from pfdf.store.change import Conflict
from pfdf.store.leases import Leases
from pfdf.store.log import revision_of
from pfdf.store.mirror import MirrorEntry, MirrorUpdate
from pfdf.store.progress import DELIVERY, ProgressStore, read_whole_progress

# Each subscriber has an equal share of this, so those that hang take nothing from the others.
BYTES_IN_FLIGHT = 32_000_000
# In a large fleet an equal share would make requests tiny. But subscribers at the same place share one body. So while
# the bodies themselves stay within BYTES_IN_FLIGHT, a request may hold this much, or so many shares if that is less.
_EFFICIENT_BYTES = 160_000
_MAX_SHARES = 10
# This many subscribers make a request in each round of the event loop. Fetches are answered between the rounds.
_TURNS_IN_A_ROUND = 8
_RETRY_SECONDS = 0.1


class Dispatcher:
    """The leader of deliveries. It lives for one term of leadership, and starts from what the store holds.

    `configured` are the subscribers that the settings ask for, such as the UDR, by name. They get every application.
    """

    def __init__(
        self, service: Service, leases: Leases, configured: Mapping[str, Channel], health: LeaderHealth
    ) -> None:
        self.health = health
        self._service = service
        self._mirror_sync = service.mirror_sync
        self._mirror = service.mirror_sync.mirror
        self._leases = leases
        self._configured = configured
        self._smf_channel = SmfChannel(service)
        self._progress_store = ProgressStore(leases)
        self._saver = ProgressSaver(self._progress_store, self._mirror_head)
        self._log = ChangeLog()
        self._running: dict[str, SubscriberSync] = {}
        self._tasks = asyncio.TaskGroup()
        self._woken: dict[SubscriberSync, None] = {}  # A set that keeps its order
        self._has_woken = asyncio.Event()
        self._clock_offset = time.time() - time.monotonic()
        self._replicated_revision = 0
        self._asking_replicas = asyncio.Lock()

    async def run(self) -> None:
        """Deliver until cancelled. Raises Conflict when the lease has lapsed, or the mirror has been replaced."""
        while not await self._mirror_sync.refresh():  # noqa: ASYNC110 (each try waits for the store)
            await asyncio.sleep(_RETRY_SECONDS)
        self._mirror = self._mirror_sync.mirror
        after_takeover = await asyncio.to_thread(self._progress_store.open)
        saved = await asyncio.to_thread(read_whole_progress, self._service.store)
        pending_ids = await asyncio.to_thread(self._progress_store.pending_ids, list(saved))
        if not await self._mirror_sync.refresh() or not self.may_send():
            return
        try:
            async with self._tasks:
                self._start_all(saved, pending_ids, after_takeover)
                self._tasks.create_task(self._give_turns())
                unsure_seconds = seconds_to_try_again(self._service) if after_takeover else 0
                self._tasks.create_task(self._saver.run(unsure_seconds, lambda: is_any_due(self._service)))
                self._tasks.create_task(self._remove_surplus_subscriptions())
                with self._mirror_sync.listening(self._mirror_changed):
                    await self._trim_log_while_leader()
        finally:
            await self._hand_over()

    # What the subscribers use. `subscriber_sync.Leader` describes each method.

    def now(self) -> float:
        return time.monotonic() + self._clock_offset

    def may_send(self) -> bool:
        return self._leases.holds(DELIVERY) and not self._is_mirror_replaced()

    def share_of_bytes(self) -> int:
        share = max(1, BYTES_IN_FLIGHT // len(self._running))
        if share < _EFFICIENT_BYTES and self._smf_channel.bodies.bytes_in_use < BYTES_IN_FLIGHT:
            return min(_EFFICIENT_BYTES, _MAX_SHARES * share)
        return share

    def wake(self, sync: SubscriberSync) -> None:
        self._woken[sync] = None
        self._has_woken.set()

    def start_task(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        return self._tasks.create_task(work)

    def applications_of(self, request: Send) -> list[MirrorEntry | None]:
        find = self._mirror.applications.get
        return [find(entry.application_id) for entry in request.entries]

    async def wait_for_replicas(self) -> None:
        """An SMF must not get a write that a failover then loses, along with every worker that knew of it."""
        if not self._service.settings.wait_replicas:
            return
        wanted_revision = self._mirror.revision
        async with self._asking_replicas:
            while self._replicated_revision < wanted_revision and self.may_send():
                head = self._mirror.head
                try:
                    await asyncio.to_thread(self._progress_store.wait_for_replicas, head)
                except StoreUnavailable:
                    await asyncio.sleep(_RETRY_SECONDS)
                else:
                    self._replicated_revision = revision_of(head)

    def state_changed(self, state: SubscriberState, *, delivered: bool = False) -> None:
        if state.subscription.id in self._running:
            self._saver.state_changed(state, delivered=delivered)

    async def save_now(self) -> None:
        while self.may_send():
            with suppress(StoreUnavailable):
                await self._saver.save()
                return
            await asyncio.sleep(_RETRY_SECONDS)

    def lease_lapsed_during(self, request: Send, applications: Sequence[MirrorEntry | None]) -> None:
        for entry, application in zip(request.entries, applications, strict=True):
            self._mirror_sync.corrections.note_version_given(
                entry.application_id, application, self._service.settings.resend_times
            )

    async def give_up(self, state: SubscriberState, step: GiveUp) -> None:
        if step.is_disowned:
            reason = f"is removed: its subscriber has said for {step.failing_seconds:.0f} s that it does not know it"
        else:
            reason = f"is removed: its subscriber has been dead for {step.failing_seconds:.0f} s"
        await replace_subscription(self._service, state.subscription, None, reason)

    # Starting and ending

    def _start_all(
        self, saved: dict[str, Progress], pending_ids: Mapping[str, list[str]], after_takeover: bool
    ) -> None:
        self._log.extend(map(log_entry, self._mirror.applications.values()), self._mirror.revision)
        subscriptions = [*map(subscription_to_everything, self._configured), *self._mirror.subscriptions.values()]
        for subscription in subscriptions:
            self._start(subscription, saved.get(subscription.id), pending_ids.get(subscription.id, ()), after_takeover)
        for subscription_id in saved.keys() - self._running.keys():
            self._saver.subscription_ended(subscription_id)

    def _start(
        self,
        subscription: Subscription,
        saved: Progress | None = None,
        pending_ids: Iterable[str] = (),
        after_takeover: bool = False,
    ) -> None:
        channel = self._configured.get(subscription.id, self._smf_channel)
        state = SubscriberState(
            subscription,
            self._log,
            channel.limits,
            random.uniform,
            self.now(),
            saved=saved or Progress(),
            pending_ids=pending_ids,
            after_takeover=after_takeover,
        )
        sync = self._running[subscription.id] = SubscriberSync(state, channel, self)
        self.wake(sync)

    async def _give_turns(self) -> None:
        """Let each subscriber that has been woken start its requests, in the order in which they were woken."""
        while await self._has_woken.wait():
            self._has_woken.clear()
            woken = self._woken
            self._woken = {}
            turn_count = 0
            for sync in woken:
                is_subscribed = self._running.get(sync.state.subscription.id) is sync
                if is_subscribed and self.may_send() and sync.take_turn():
                    turn_count += 1
                    if turn_count % _TURNS_IN_A_ROUND == 0:
                        await asyncio.sleep(0)

    async def _remove_surplus_subscriptions(self) -> None:
        """Each subscribe removes its own surplus. This finds what older nodes, or a failure, have left."""
        subscriptions = list(self._mirror.subscriptions.values())
        await asyncio.to_thread(self._service.subscriptions.remove_surplus, subscriptions)

    def _states(self) -> list[SubscriberState]:
        return [sync.state for sync in self._running.values()]

    async def _hand_over(self) -> None:
        """Leave what the next leader needs. It may be this same worker."""
        self.health.stopped_trying()
        for sync in self._running.values():
            sync.stop()
        if self._is_mirror_replaced():
            self._restate_pending()
            return
        with suppress(StoreUnavailable, Conflict):
            await self._saver.save_for_successor(self._states())

    def _restate_pending(self) -> None:
        """Have each application that needs resends written again later, which makes it due to every subscriber.

        The mirror has been replaced, so the store may have lost its latest writes, and our states cannot be saved.
        """
        for state in self._states():
            for application_id, pending in state.pending.by_id.items():
                if pending.resends_left:
                    self._mirror_sync.corrections.restate_later(application_id, self._service.settings.resend_times)

    # Following the mirror

    def _mirror_head(self) -> bytes:
        return self._mirror.head

    def _is_mirror_replaced(self) -> bool:
        """Whether the worker has reloaded its mirror. This term's state rests on the old one, so the term must end."""
        return self._mirror_sync.mirror is not self._mirror

    def _mirror_changed(self, update: MirrorUpdate) -> None:
        if self._is_mirror_replaced():
            return  # `may_send` is False from now on, and the next leader starts from what the store holds.
        changed_ids = update.ids.get(records.APPLICATION, [])
        entries = (log_entry(self._mirror.applications[application_id]) for application_id in changed_ids)
        self._log.extend(entries, self._mirror.revision)
        for subscription_id in update.ids.get(records.SUBSCRIPTION, ()):
            self._subscription_changed(subscription_id)
        if changed_ids:
            self._wake_those_concerned(set(changed_ids))

    def _subscription_changed(self, subscription_id: str) -> None:
        subscription = self._mirror.subscriptions.get(subscription_id)
        sync = self._running.get(subscription_id)
        if sync is None:
            if subscription:
                self._start(subscription)
        elif subscription is None:
            del self._running[subscription_id]
            sync.stop()
            self._saver.subscription_ended(subscription_id)
            self.health.stopped_trying()
        elif subscription != sync.state.subscription:
            sync.state.subscription_changed(subscription, self.now())
            self._saver.state_changed(sync.state)
            self.wake(sync)

    def _wake_those_concerned(self, changed_ids: set[str]) -> None:
        for sync in self._running.values():
            subscription = sync.state.subscription
            if subscription.others or not subscription.named.keys().isdisjoint(changed_ids):
                self.wake(sync)

    # Trimming the log

    async def _trim_log_while_leader(self) -> None:
        while self.may_send():
            has_trimmed = False
            with suppress(StoreUnavailable, Conflict):
                has_trimmed = await self._drop_expired_tombstones()
            if not has_trimmed:
                await asyncio.sleep(min(1.0, self._service.settings.tombstone_time))
        raise Conflict

    async def _drop_expired_tombstones(self) -> bool:
        """Drop some, once each subscriber that has not been sent them has them saved as pending. False if none."""
        settings = self._service.settings
        expired_up_to = self._mirror_sync.timeline.last_revision_before(time.monotonic() - settings.tombstone_time)
        expired = await asyncio.to_thread(
            tombstones.find_expired, self._service.store, expired_up_to, settings.max_tombstones
        )
        if not expired or not await self._mirror_sync.refresh() or not self.may_send():
            return False

        removals = [
            log_entry(MirrorEntry(name.removeprefix(records.APPLICATION), record))
            for name, record in expired
            if name.startswith(records.APPLICATION)
        ]
        for sync in self._running.values():
            if sync.state.removals_expire(removals, self.now()):
                self._saver.state_changed(sync.state)
                self.wake(sync)
        for removal in removals:
            self._log.forget(removal)
        await self._saver.save()
        await asyncio.to_thread(tombstones.drop, self._leases.fenced_change(DELIVERY), expired)
        return True


def log_entry(application: MirrorEntry) -> LogEntry:
    """What the state machines need to know of an application's record."""
    place = place_of(application.id)
    return LogEntry(application.revision, application.id, place, len(application.body), tuple(application.revisions))
