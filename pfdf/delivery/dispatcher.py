"""The delivery duty: keeps a follower running for each subscription, saves their progress, and trims the log."""

import asyncio
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice

from pfdf.delivery.channel import Channel
from pfdf.delivery.follower import Follower, Taken
from pfdf.delivery.reach import Reach
from pfdf.delivery.smf import SmfChannel
from pfdf.domain.doubts import Doubts
from pfdf.domain.subscription import Progress, Subscription, everything
from pfdf.errors import StoreUnavailable
from pfdf.service import Service
from pfdf.store import records, tombstones
from pfdf.store.change import Conflict
from pfdf.store.leases import Leases
from pfdf.store.log import revision_of
from pfdf.store.mirror import Entry, Update
from pfdf.store.progress import DELIVERY, ProgressBook, Unsaved

_SAVE_DELAY = 0.1  # seconds. Progress that a crash loses only makes a notification come twice.
_WAKE_AT_A_TIME, _WAKE_PAUSE = 100, 0.001  # followers, seconds


class Dispatcher:
    """`standing` are followers that the settings ask for, such as the UDR. Each gets the whole catalogue first."""

    def __init__(self, service: Service, leases: Leases, standing: Mapping[str, Channel], reach: Reach) -> None:
        self._service, self._leases, self._standing = service, leases, standing
        self.replica, self.reach = service.replica, reach
        self._book, self._smfs, self._waits = ProgressBook(leases), SmfChannel(service), service.settings.resend_times
        self._followers: dict[str, tuple[Follower, asyncio.Task[None]]] = {}
        self._unsaved: set[str] = set()
        self._to_wake: dict[Follower, None] = {}
        self._delivered = self._rewound = False
        self._secured = 0
        self._save_soon = asyncio.Event()
        self._saving, self._securing = asyncio.Lock(), asyncio.Lock()
        self._tasks = asyncio.TaskGroup()

    async def run(self) -> None:
        while not await self.replica.fresh():  # noqa: ASYNC110 (each try waits for the store)
            await asyncio.sleep(0.1)
        mirror = self.replica.mirror
        inherited = await asyncio.to_thread(self._book.open)
        stored = await asyncio.to_thread(self._service.subscriptions.progress)
        doubts = await asyncio.to_thread(self._book.doubts, list(stored))
        if not await self.replica.fresh() or self.replica.mirror is not mirror:
            return
        try:
            async with self._tasks:
                everyone = [*map(everything, self._standing), *mirror.subscriptions.values()]
                for each in everyone:
                    self._start(each, stored.pop(each.id, Progress()), doubts.get(each.id, ()), inherited)
                self._unsaved.update(stored)  # What is left belongs to nobody.
                self._tasks.create_task(self._save_always())
                with self.replica.listening(self._changed):
                    await self._trim_always()
        finally:
            self.reach.idle()
            for key, (follower, _) in self._followers.items() if not self.may_send() else ():
                follower.doubts.unsaved |= dict.fromkeys(follower.doubts, True)  # A failover may have lost some.
                self._unsaved.add(key)
            with suppress(StoreUnavailable, Conflict):
                await self._save(closing=not any(follower.inherited for follower, _ in self._followers.values()))

    def may_send(self) -> bool:
        return self._leases.holds(DELIVERY) and not self._rewound

    async def secure(self) -> None:
        """An SMF must not get a write that a failover then loses, along with every worker that knew of it."""
        if not self._service.settings.wait_replicas:
            return
        wanted = self.replica.mirror.revision
        async with self._securing:
            while self._secured < wanted and self.may_send():
                head = self.replica.mirror.head
                try:
                    await asyncio.to_thread(self._book.await_replicas, head)
                except StoreUnavailable:
                    await asyncio.sleep(_SAVE_DELAY)
                else:
                    self._secured = revision_of(head)

    def progressed(self, follower: str, *, delivered: bool = False) -> None:
        self._unsaved.add(follower)
        self._delivered |= delivered
        self._save_soon.set()

    def overran(self, sent: Taken) -> None:
        """The next holder cannot know when these land, and may have sent newer versions long before."""
        for key, entry in sent.items():
            self.replica.corrections.gave_out(key, entry, self._waits)

    def _start(
        self, subscription: Subscription, progress: Progress, doubted: Iterable[str] = (), inherited: bool = False
    ) -> None:
        self._distrust(progress)
        doubts, channel = Doubts(self._waits), self._standing.get(subscription.id, self._smfs)
        doubts.add(doubted, time.monotonic())
        doubts.unsaved.clear()
        follower = Follower(subscription, progress, doubts, channel, self, inherited=inherited)
        self._followers[subscription.id] = follower, self._tasks.create_task(self._follow(follower))

    def _distrust(self, progress: Progress) -> None:
        """After a takeover or a reload, what was sent may be from a past that the store lost. No delta fits that."""
        if progress.cursor:
            progress.trusted_after = max(progress.cursor, self.replica.mirror.revision)

    async def _follow(self, follower: Follower) -> None:
        await follower.run()
        raise Conflict  # It stops only when the lease has lapsed, and then all must.

    def _changed(self, update: Update) -> None:
        if update.rewound:
            return self._start_over()
        subscriptions = self.replica.mirror.subscriptions
        everyone = (self._followers.keys() | subscriptions.keys()) - self._standing.keys() if update.reloaded else ()
        for key in everyone or update.ids.get(records.SUBSCRIPTION, ()):
            if key not in self._followers:
                if key in subscriptions:
                    self._start(subscriptions[key], Progress())
            elif key not in subscriptions:
                self._followers.pop(key)[1].cancel()
                self.progressed(key)
                self.reach.idle()
            elif subscriptions[key] != self._followers[key][0].subscription:
                self._followers[key][0].redefine(subscriptions[key])
        changed = set(update.ids.get(records.APPLICATION, ()))
        if changed or update.reloaded:
            already_waking = bool(self._to_wake)
            for follower, _ in self._followers.values():
                wanted = follower.subscription
                if update.reloaded:
                    self._distrust(follower.progress)
                if update.reloaded or wanted.others or not wanted.named.keys().isdisjoint(changed):
                    self._to_wake[follower] = None
            if not already_waking:
                self._wake_some()
        return None

    def _wake_some(self) -> None:
        """In slices, so that answers and Fetch are served in between, and fewer requests are in memory at once."""
        for follower in list(islice(self._to_wake, _WAKE_AT_A_TIME)):
            del self._to_wake[follower]
            follower.wake()
        if self._to_wake:
            loop = asyncio.get_running_loop()
            loop.call_soon(loop.call_later, _WAKE_PAUSE, self._wake_some)  # The pause begins once these have run.

    def _start_over(self) -> None:
        """Our cursors are of a past that the store lost. The duty starts again from those that it holds."""
        self._rewound = True
        self._save_soon.set()
        for key in {key for follower, _ in self._followers.values() for key in follower.doubts}:
            self.replica.corrections.distrust(key, self._waits)

    async def _save_always(self) -> None:
        while True:
            await self._save_soon.wait()
            await asyncio.sleep(_SAVE_DELAY)
            with suppress(StoreUnavailable):
                await self._save()

    async def _save(self, *, closing: bool = False) -> None:
        """A doubt is saved in one step with the cursor that has passed its application."""
        async with self._saving:
            if self._rewound:
                raise Conflict
            self._save_soon.clear()
            keys, self._unsaved, delivered, self._delivered = self._unsaved, set(), self._delivered, False
            unsaved = dict.fromkeys(keys, Unsaved(None))
            followers = {key: self._followers[key][0] for key in keys if key in self._followers}
            for key, follower in followers.items():
                unsaved[key] = Unsaved(records.encode_progress(follower.progress), follower.doubts.unsaved)
                follower.doubts.unsaved = {}
            head = self.replica.mirror.head
            try:
                await asyncio.to_thread(self._book.save, head, unsaved, delivered=delivered, closing=closing)
            except BaseException:
                for key, follower in followers.items():
                    follower.doubts.unsaved = {**unsaved[key].doubts, **follower.doubts.unsaved}
                self._unsaved |= keys
                self._delivered |= delivered
                self._save_soon.set()
                raise

    async def _trim_always(self) -> None:
        """Before a tombstone goes, each follower that has not heard of it gets it put on its own account."""
        settings, store = self._service.settings, self._service.store
        while True:
            with suppress(StoreUnavailable, Conflict):
                before = self.replica.timeline.last_before(time.monotonic() - settings.tombstone_time)
                expired = await asyncio.to_thread(tombstones.expired, store, before, settings.max_tombstones)
                if expired and await self.replica.fresh():
                    removals = [Entry(name[2:], record) for name, record in expired if name[:2] == records.APPLICATION]
                    for follower, _ in self._followers.values():
                        follower.owe(removals)
                    await self._save()
                    await asyncio.to_thread(tombstones.forget, self._leases.fenced(DELIVERY), expired)
                    continue
            await asyncio.sleep(min(1.0, settings.tombstone_time))
