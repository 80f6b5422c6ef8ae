"""The delivery duty: keeps a follower running for each subscription, saves their progress, and trims the log."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

from pfdf.delivery.follower import Channel, Follower
from pfdf.delivery.smf import SmfChannel
from pfdf.domain.subscription import Progress, Subscription, everything
from pfdf.errors import StoreUnavailable
from pfdf.service import Service
from pfdf.store import records, tombstones
from pfdf.store.change import Conflict
from pfdf.store.leases import Leases
from pfdf.store.mirror import Entry, Update

DELIVERY = "delivery"
_SAVE_DELAY = 0.1  # seconds. Progress that a crash loses only makes a notification come twice.


class Dispatcher:
    """`standing` are followers that the settings ask for, such as the UDR. Each gets the whole catalogue first."""

    def __init__(self, service: Service, leases: Leases, standing: Mapping[str, Channel]) -> None:
        self._service, self._replica, self._leases, self._standing = (service, service.replica, leases, standing)
        self._smfs = SmfChannel(service)
        self._followers: dict[str, tuple[Follower, asyncio.Task[None]]] = {}
        self._unsaved: set[str] = set()
        self._save_soon = asyncio.Event()
        self._saving = asyncio.Lock()
        self._tasks = asyncio.TaskGroup()

    async def run(self) -> None:
        stored = await asyncio.to_thread(self._service.subscriptions.progress)
        if not await self._replica.fresh():
            return
        try:
            async with self._tasks:
                for key, channel in self._standing.items():
                    self._start(everything(key), stored.pop(key, Progress()), channel)
                for key, subscription in self._replica.mirror.subscriptions.items():
                    self._start(subscription, stored.pop(key, Progress()), self._smfs)
                self._unsaved.update(stored)  # What is left belongs to nobody.
                self._tasks.create_task(self._save_always())
                with self._replica.listening(self._changed):
                    await self._trim_always()
        finally:
            with suppress(StoreUnavailable, Conflict):
                await self._save()

    def _start(self, subscription: Subscription, progress: Progress, channel: Channel) -> None:
        self._distrust(progress)
        follower = Follower(subscription, progress, channel, self._replica, self._holds_lease, self._progressed)
        self._followers[subscription.id] = follower, self._tasks.create_task(self._follow(follower))

    def _distrust(self, progress: Progress) -> None:
        """After a takeover or a reload, what was sent may be from a past that the store lost. No delta fits that."""
        if progress.cursor:
            progress.trusted_after = max(progress.cursor, self._replica.mirror.revision)

    async def _follow(self, follower: Follower) -> None:
        await follower.run()
        raise Conflict  # It stops only when the lease has lapsed, and then all must.

    def _holds_lease(self) -> bool:
        return self._leases.holds(DELIVERY)

    def _changed(self, update: Update) -> None:
        subscriptions = self._replica.mirror.subscriptions
        everyone = (self._followers.keys() | subscriptions.keys()) - self._standing.keys() if update.reloaded else ()
        for key in everyone or update.ids.get(records.SUBSCRIPTION, ()):
            if key not in self._followers:
                if key in subscriptions:
                    self._start(subscriptions[key], Progress(), self._smfs)
            elif key not in subscriptions:
                self._followers.pop(key)[1].cancel()
                self._progressed(key)
            elif subscriptions[key] != self._followers[key][0].subscription:
                self._followers[key][0].redefine(subscriptions[key])
        changed = set(update.ids.get(records.APPLICATION, ()))
        if changed or update.reloaded:
            for follower, _ in self._followers.values():
                wanted = follower.subscription
                if update.reloaded:
                    self._distrust(follower.progress)
                if update.reloaded or wanted.others or not wanted.named.keys().isdisjoint(changed):
                    follower.wake()

    def _progressed(self, key: str) -> None:
        self._unsaved.add(key)
        self._save_soon.set()

    async def _save_always(self) -> None:
        while True:
            await self._save_soon.wait()
            await asyncio.sleep(_SAVE_DELAY)
            with suppress(StoreUnavailable):
                await self._save()

    async def _save(self) -> None:
        async with self._saving:
            self._save_soon.clear()
            keys, self._unsaved = self._unsaved, set()
            progress = {
                key: records.encode_progress(self._followers[key][0].progress) if key in self._followers else None
                for key in keys
            }
            try:
                await asyncio.to_thread(self._leases.save_progress, DELIVERY, progress)
            except BaseException:
                self._unsaved |= keys
                self._save_soon.set()
                raise

    async def _trim_always(self) -> None:
        """Before a tombstone goes, each follower that has not heard of it gets it put on its own account."""
        settings, store = self._service.settings, self._service.store
        while True:
            with suppress(StoreUnavailable, Conflict):
                before = int((time.time() - settings.tombstone_time) * 1000)
                expired = await asyncio.to_thread(tombstones.expired, store, before, settings.max_tombstones)
                if expired and await self._replica.fresh():
                    removals = [Entry(name[2:], record) for name, record in expired if name[:2] == records.APPLICATION]
                    for follower, _ in self._followers.values():
                        follower.owe(removals)
                    await self._save()
                    await asyncio.to_thread(tombstones.forget, self._leases.fenced(DELIVERY), expired)
                    continue
            await asyncio.sleep(min(1.0, settings.tombstone_time))
