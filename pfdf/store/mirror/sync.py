"""Keeps a worker's mirror current, and says whether it is."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from pfdf.domain.timeline import Timeline
from pfdf.errors import StoreUnavailable
from pfdf.store.connection.nonblocking import TICK, AsyncConnection
from pfdf.store.log import CHANGES, LogReading, revision_of
from pfdf.store.mirror.corrections import Corrections
from pfdf.store.mirror.tables import Mirror, Update
from pfdf.store.store import Store

log = logging.getLogger(__name__)
_HEAD_TICKS, _RETRY_TICKS, _PAGE_TICKS, _SLEEP_TICKS = 4, 12, 12, 8  # A retry may have to connect and log in first.
_BREATH = 0.005  # seconds between two looks that no request waits for, so that a run of writes is read together
_LONGEST_WAIT = 15.0  # seconds for which requests wait while changes are still coming in


class MirrorSync:
    def __init__(self, store: Store) -> None:
        self._store, self._keys = store, store.keys
        self.mirror = Mirror()
        self.timeline = Timeline()
        self.corrections = Corrections(store)
        self.trouble: str | None = None
        """Why the last look at the store failed."""
        self._listeners: list[Callable[[Update], None]] = []
        self._reads, self._wakes = AsyncConnection(store.connection), AsyncConnection(store.connection)
        self._waiting: list[asyncio.Future[bool]] = []
        self._served: list[asyncio.Future[bool]] = []
        self._reader: asyncio.Task[None] | None = None
        self._current_at = float("-inf")
        self._loop: asyncio.AbstractEventLoop

    @property
    def staleness(self) -> float:
        """For how many seconds the mirror has not been known to be current. At rest, that is up to one."""
        return time.monotonic() - self._current_at

    def fresh(self) -> asyncio.Future[bool]:
        """Resolves after a read of the store that began after this call: True if the mirror now has all of it.

        Everyone who asks while a read is under way shares the next one.
        """
        waiter = self._loop.create_future()
        self._waiting.append(waiter)
        if self.trouble:
            self._loop.call_later(TICK, self._give_up, waiter)
        if self._reader is None:
            self._reader = self._loop.create_task(self._serve_waiters())
        return waiter

    def current(self) -> tuple[Mirror, bool]:
        """For threads: the mirror after `fresh`, and its result."""

        async def wait() -> bool:
            return await self.fresh()

        fresh = asyncio.run_coroutine_threadsafe(wait(), self._loop).result()
        return self.mirror, fresh

    @contextmanager
    def listening(self, listener: Callable[[Update], None]) -> Iterator[None]:
        """Calls `listener` on the event loop after each change of the mirror."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        await self._locate()
        await self.fresh()

    async def follow(self) -> None:
        """Sleeps on the log until there is a change. Each second without one is a health check."""
        looked = 0.0
        try:
            while True:
                with suppress(StoreUnavailable):
                    if self.trouble:
                        await asyncio.sleep(0.2)
                    else:
                        wake = "XREAD", "COUNT", 1, "BLOCK", 1000, "STREAMS", self._keys.log, self.mirror.head
                        await self._wakes.ask(_SLEEP_TICKS, *wake)
                if (pause := looked + _BREATH - time.monotonic()) > 0:
                    await asyncio.sleep(pause)
                looked = time.monotonic()
                if await self.fresh():
                    await self.corrections.make(self.mirror)
        finally:
            if self._reader:
                self._reader.cancel()
            await self._wakes.close()
            await self._reads.close()

    async def follow_notices(self) -> None:
        """Hears of long jobs before they make the store silent, and sees each second that it is still the primary."""
        line, last = AsyncConnection(self._store.connection), b"$"
        try:
            while True:
                try:
                    found = await line.ask(_SLEEP_TICKS, "XREAD", "BLOCK", 1000, "STREAMS", self._keys.notices, last)
                    for last, (job, seconds) in found[0][1] if found else ():  # noqa: B007 (read on from there)
                        self._store.connection.timeouts.expect_job(job.decode(), float(seconds))
                    if not found:
                        await line.check_role(_RETRY_TICKS)
                except StoreUnavailable:
                    last = b"$"
                    await asyncio.sleep(0.2)
        finally:
            await line.close()

    async def follow_failovers(self) -> None:
        while self._store.connection.topology.kind:
            await asyncio.sleep(0.4)
            await self._locate()

    async def _locate(self) -> None:
        with suppress(StoreUnavailable):
            await asyncio.to_thread(self._store.connection.locate)

    def _give_up(self, waiter: asyncio.Future[bool]) -> None:
        """While the store is away, nobody waits long for it. The attempt to reach it goes on."""
        if self.trouble and not waiter.done():
            waiter.set_result(False)

    def _overdue(self) -> None:
        self._note("changes come from the store too slowly")
        for waiter in (*self._served, *self._waiting):
            self._give_up(waiter)

    async def _serve_waiters(self) -> None:
        while self._waiting:
            for _ in range(2):  # Lets the requests that have already arrived join this read.
                await asyncio.sleep(0)
            self._served, self._waiting = self._waiting, []
            try:
                await self._catch_up()
            except StoreUnavailable as error:
                self._note(error.reason)
                # These came during a read that has just failed; one more time-out would only double their wait.
                self._served, self._waiting = self._served + self._waiting, []
            except Exception:
                log.exception("the store's records cannot be read")
                self.trouble = "the store's records cannot be read"
            for waiter in self._served:
                if not waiter.done():
                    waiter.set_result(self.trouble is None)
        self._reader = None

    def _note(self, trouble: str | None) -> None:
        if trouble and not self.trouble:
            log.warning("the store is unavailable: %s", trouble)
        elif self.trouble and not trouble:
            log.info("the store is available again")
        self.trouble = trouble

    async def _catch_up(self) -> None:
        began = time.monotonic()
        head = await self._reads.ask(_RETRY_TICKS if self.trouble else _HEAD_TICKS, "HGET", self._keys.meta, "head")
        self._note(None)
        if (head or b"0-0") != self.mirror.head:
            overdue = self._loop.call_later(_LONGEST_WAIT, self._overdue)
            try:
                await self._take_changes()
            finally:
                overdue.cancel()
            self._note(None)
        self._current_at = began

    async def _take_changes(self) -> None:
        changes: list[tuple[str, bytes]] = []
        reading = await self._read(self.mirror.head, changes.extend) if self.mirror.head else None
        if reading and reading.state == "done":
            update = self.mirror.apply(changes)
        else:
            update = Update({}, reloaded=True, rewound=reading is not None and reading.state == "rewound")
            reading = await self._reload(update.rewound)
        self.mirror.head, self.mirror.revision = reading.head, revision_of(reading.head)
        self.timeline.reached(self.mirror.revision, self._current_at, time.monotonic(), time.time())
        for listener in self._listeners:
            listener(update)
        self.mirror.prune(reading.pruned)

    async def _read(self, head: bytes, take: Callable[[list[tuple[str, bytes]]], object]) -> LogReading:
        reading = LogReading(self._keys, head)
        while reading.state == "more":
            take(reading.take(await self._reads.run(_PAGE_TICKS, CHANGES, reading.keys, *reading.arguments)))
        return reading

    async def _reload(self, rewound: bool) -> LogReading:
        while True:
            mirror = Mirror()
            if (reading := await self._read(b"", mirror.apply)).state == "done":
                break
        if rewound:
            self.corrections.lost(self.mirror, mirror)
            self.timeline = Timeline()
        self.mirror = mirror
        return reading
