"""Keeps a worker's mirror current, and tells each request whether it is.

The mirror is filled from the change log. `pfdf.store.log` explains that, its head, and how the store can be rewound.

A request must see every write that was acknowledged before it arrived. So it waits for a refresh: a read of the head of
the store's change log, and of the changes if that head has moved. All requests that wait together share one refresh,
which is what makes Fetch fast. Between requests, `follow_log` asks for a refresh after each write.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from pfdf.domain.timeline import Timeline
from pfdf.errors import StoreUnavailable
from pfdf.store.connection import nonblocking
from pfdf.store.connection.nonblocking import (
    BLOCK_MILLISECONDS,
    BLOCKING_READ_TICKS,
    RECONNECTING_READ_TICKS,
    RETRY_SECONDS,
    TICK_SECONDS,
    AsyncConnection,
)
from pfdf.store.log import READ_LOG_PAGE, LogReader, revision_of
from pfdf.store.mirror.corrections import Corrections
from pfdf.store.mirror.tables import Mirror, MirrorUpdate
from pfdf.store.mirror.waiters import READ_REVISIONS, Waiter, Waiters
from pfdf.store.records import NameAndRecord
from pfdf.store.store import Store

log = logging.getLogger(__name__)

# For how many ticks, of a quarter of a second each, the store may be silent
_HEAD_READ_TICKS = 4  # Short, since every Fetch waits for this read.
_PAGE_READ_TICKS = 12  # The store has up to a thousand records to collect.

_MIN_REFRESH_INTERVAL_SECONDS = 0.005  # When no request waits, so that a run of writes is read together.
_MAX_CATCH_UP_SECONDS = 15.0  # Requests wait no longer than this, even if changes are still coming in.
_LOOP_TURNS_BEFORE_READ = 2  # In these, requests that have already arrived get far enough to join the read.

_HEAD_OF_EMPTY_STORE = b"0-0"


class MirrorSync:
    """Keeps `mirror` equal to the store.

    Call `start`, and then run the three `follow` methods as tasks. All methods but `current` belong to the event loop.
    """

    def __init__(self, store: Store) -> None:
        self.mirror = Mirror()
        """A reload puts a new object here, so look it up again after each wait."""
        self.timeline = Timeline()
        """When this worker saw each revision come. It is replaced if the store is rewound."""
        self.corrections = Corrections(store)
        self.failure_reason: str | None = None
        """Why the last refresh failed. None while the store is available."""

        self._store = store
        self._keys = store.keys
        self._loop: asyncio.AbstractEventLoop  # Set by `start`, since this object is made before the worker is forked.
        self._read_connection = AsyncConnection(store.connection)
        self._wake_connection = AsyncConnection(store.connection)  # It is blocked for most of the time.
        self._listeners: list[Callable[[MirrorUpdate], None]] = []
        self._refresh_task: asyncio.Task[None] | None = None
        self._waiters = Waiters()
        self._known_current_at = float("-inf")  # When the last successful refresh began, by the monotonic clock.

    # For those who read the mirror

    @property
    def staleness(self) -> float:
        """For how many seconds the mirror has not been known to be current. In an idle worker, that is up to one."""
        return time.monotonic() - self._known_current_at

    def refresh(self, asked_ids: Sequence[str] | None = None) -> Waiter:
        """Ask for a refresh. Await the result: True if the mirror has all that the store had at the time of this call.

        False means that the store is unavailable, and the mirror holds the last known state.
        A Fetch passes the application ids that it asks for. True then holds for those alone, and may come sooner.
        Every Fetch calls this, so it is a plain function that makes one future, and not a coroutine.
        """
        waiter = self._loop.create_future()
        self._waiters.next[waiter] = asked_ids
        if self.failure_reason:
            self._loop.call_later(TICK_SECONDS, self._give_up_if_unavailable, waiter)
        if self._refresh_task is None:
            self._refresh_task = self._loop.create_task(self._serve_waiters())
        return waiter

    def current(self) -> tuple[Mirror, bool]:
        """Wait for a refresh, in any thread but the event loop's. Return the mirror and whether it is current."""

        async def wait_for_refresh() -> bool:
            return await self.refresh()

        is_current = asyncio.run_coroutine_threadsafe(wait_for_refresh(), self._loop).result()
        return self.mirror, is_current

    @contextmanager
    def listening(self, listener: Callable[[MirrorUpdate], None]) -> Iterator[None]:
        """Within this context, call `listener` on the event loop after each change of the mirror."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    # What runs in every worker

    async def start(self) -> None:
        """Load the mirror. If the store is unavailable, return all the same and leave it empty."""
        self._loop = asyncio.get_running_loop()
        await nonblocking.locate_primary(self._store.connection)
        await self.refresh()

    async def follow_log(self) -> None:
        """Refresh the mirror after each write, and write the corrections that are due, until cancelled.

        The corrections put right what SMFs may hold wrongly: see `corrections.py`.
        It also refreshes after each second without a write, which serves as the store's health check.
        """
        last_refresh_at = 0.0
        try:
            while True:
                await self._wait_for_write()
                pause = last_refresh_at + _MIN_REFRESH_INTERVAL_SECONDS - time.monotonic()
                if pause > 0:
                    await asyncio.sleep(pause)
                last_refresh_at = time.monotonic()
                if await self.refresh():
                    await self.corrections.write_due(self.mirror, self._known_current_at)
        finally:
            if self._refresh_task:
                self._refresh_task.cancel()
            await self._wake_connection.close()
            await self._read_connection.close()

    async def _wait_for_write(self) -> None:
        """Sleep until the log has moved past the mirror's head, or until it is time to try the store anyway."""
        if self.failure_reason:
            await asyncio.sleep(RETRY_SECONDS)
            return
        command = ("XREAD", "COUNT", 1, "BLOCK", BLOCK_MILLISECONDS, "STREAMS", self._keys.log, self.mirror.head)
        with suppress(StoreUnavailable):  # The refresh that follows finds out what is wrong.
            await self._wake_connection.execute(command, BLOCKING_READ_TICKS)

    # Sharing refreshes among those who wait

    async def _serve_waiters(self) -> None:
        """Do one refresh after another, for as long as anyone waits for one."""
        while self._waiters.next:
            for _ in range(_LOOP_TURNS_BEFORE_READ):
                await asyncio.sleep(0)
            self._waiters.begin_refresh()
            try:
                await self._catch_up()
            except StoreUnavailable as error:
                self._mark_unavailable(error.reason)
                self._waiters.admit_latecomers()  # Another timeout would double their wait.
            except Exception:
                log.exception("the store's records cannot be read")
                self.failure_reason = "the store's records cannot be read"

            self._waiters.end_refresh(is_current=self.failure_reason is None)
        self._refresh_task = None

    def _give_up_if_unavailable(self, waiter: Waiter) -> None:
        """End one wait, since nobody waits long for a store that is unavailable. The attempt to reach it goes on."""
        if self.failure_reason and not waiter.done():
            waiter.set_result(False)

    def _give_up_on_slow_catch_up(self) -> None:
        """End all waits. The reading of changes goes on."""
        self._mark_unavailable("changes come from the store too slowly")
        for waiter in (*self._waiters.present, *self._waiters.next):
            self._give_up_if_unavailable(waiter)

    def _mark_unavailable(self, reason: str) -> None:
        if not self.failure_reason:
            log.warning("the store is unavailable: %s", reason)
        self.failure_reason = reason

    def _mark_available(self) -> None:
        if self.failure_reason:
            log.info("the store is available again")
        self.failure_reason = None

    # One refresh

    async def _catch_up(self) -> None:
        """Read the head of the log, and bring the mirror up to date if it has moved. Raises StoreUnavailable."""
        began_at = time.monotonic()
        max_silent_ticks = RECONNECTING_READ_TICKS if self.failure_reason else _HEAD_READ_TICKS
        head = await self._read_connection.execute(("HGET", self._keys.meta, "head"), max_silent_ticks)
        self._mark_available()
        if (head or _HEAD_OF_EMPTY_STORE) != self.mirror.head:
            give_up_timer = self._loop.call_later(_MAX_CATCH_UP_SECONDS, self._give_up_on_slow_catch_up)
            try:
                await self._update_mirror()
            finally:
                give_up_timer.cancel()
            self._mark_available()  # The timer may have gone off.
        self._known_current_at = began_at

    async def _update_mirror(self) -> None:
        """Apply the changes since the mirror's head, or reload if the log cannot give them. Then tell the listeners."""
        if not self.mirror.head:
            await self._reload(is_rewound=False)
            return
        # The pages are collected and applied in one step, so that no request sees half of a write.
        reading = LogReader(self._keys, self.mirror.head)
        changes = await self._read_page(reading)
        while reading.state == "more":
            await self._release_unaffected_fetches()
            changes += await self._read_page(reading)
        if reading.state == "done":
            update = self.mirror.apply(changes)
            self._finish_update(reading, update)
        else:
            await self._reload(is_rewound=reading.state == "rewound")

    async def _reload(self, *, is_rewound: bool) -> None:
        """Read all records into a new mirror, and only then put it in the old one's place."""
        while True:
            new_mirror = Mirror()
            reading = LogReader(self._keys)
            while reading.state == "more":
                new_mirror.apply(await self._read_page(reading))
            if reading.state == "done":  # Otherwise the log was trimmed or rewound while we read it.
                break
        if is_rewound:
            self.corrections.note_rewind(self.mirror, new_mirror)
            self.timeline = Timeline()
        self.mirror = new_mirror
        self._finish_update(reading, MirrorUpdate({}, reloaded=True, rewound=is_rewound))

    async def _read_page(self, reading: LogReader) -> list[NameAndRecord]:
        """Read the next page of the log."""
        reply = await self._read_connection.run_script(READ_LOG_PAGE, reading.keys, reading.arguments, _PAGE_READ_TICKS)
        return reading.take_page(reply)

    async def _release_unaffected_fetches(self) -> None:
        """Between two pages of changes, end the wait of each Fetch whose applications the mirror has as they are."""
        check = self._waiters.plan_check()
        if not check.record_names:
            return
        keys = [self._keys.changed]
        revisions = await self._read_connection.run_script(READ_REVISIONS, keys, check.record_names, _PAGE_READ_TICKS)
        self._waiters.release_unaffected(check, revisions, self.mirror)

    def _finish_update(self, reading: LogReader, update: MirrorUpdate) -> None:
        """Move the mirror's head to where a reading has ended, and tell the listeners."""
        self.mirror.head = reading.head
        self.mirror.revision = revision_of(reading.head)
        self.timeline.record_arrival(self.mirror.revision, self._known_current_at, time.monotonic(), time.time())
        for listener in self._listeners:
            listener(update)
        # This comes last, since the update may name records of removals that the listeners still need to look up.
        self.mirror.drop_tombstones_before(reading.pruned_revision)
