"""Saves the subscribers' progress, so that the next leader can go on from there and any worker can show it."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from pfdf.domain.delivery.subscriber import SubscriberState
from pfdf.domain.progress import Progress
from pfdf.errors import StoreUnavailable
from pfdf.store.change import Conflict
from pfdf.store.progress import ProgressStore, ProgressUpdate

_SECONDS_BETWEEN_SAVES = 0.1  # Progress that a crash loses only makes a notification come twice.
# A save for many subscribers takes a while, so it lets the notifications of a change go first.
_DELAY_FOR_EACH_SUBSCRIBER = 0.001
_LONGEST_DELAY_SECONDS = 0.2
LISTED_COUNT = 10  # So many missing applications are saved with a subscriber's summary, where older nodes see them.


class ProgressSaver:
    """Collects the subscribers whose state has changed, and saves them together in one write.

    `log_head` gives the id of the store's latest write that the states have seen, as `<revision>-<random number>`.
    """

    def __init__(self, store: ProgressStore, log_head: Callable[[], bytes]) -> None:
        self._store = store
        self._log_head = log_head
        self._changed: dict[str, SubscriberState | None] = {}  # None for a subscription that has ended.
        self._saved: dict[str, Progress] = {}  # A subscriber that is not here yet has all that is pending saved anew.
        self._has_delivered = False
        self._sure_from = math.inf
        self._saving = asyncio.Lock()

    def state_changed(self, state: SubscriberState, *, delivered: bool = False) -> None:
        """Have a state saved soon. `delivered` says that its subscriber has just taken something."""
        self._changed[state.subscription.id] = state
        self._has_delivered |= delivered

    def subscription_ended(self, subscription_id: str) -> None:
        """Have what is stored for a subscriber deleted soon."""
        self._changed[subscription_id] = None

    async def run(self, unsure_seconds: float, is_deadline_due: Callable[[], bool]) -> None:
        """Save shortly after each change, and whenever a deadline waits for fresh progress.

        What is saved in the first `unsure_seconds` does not count as fresh.
        """
        self._sure_from = time.monotonic() + unsure_seconds
        while True:
            await asyncio.sleep(_SECONDS_BETWEEN_SAVES)
            extra_seconds = len(self._changed) * _DELAY_FOR_EACH_SUBSCRIBER
            await asyncio.sleep(min(extra_seconds, _LONGEST_DELAY_SECONDS))
            if self._changed or is_deadline_due():
                with suppress(StoreUnavailable):
                    await self.save()

    async def save_for_successor(self, states: Sequence[SubscriberState]) -> None:
        """Save for the last time. The successor may be an older node, so the summaries list all that is missing."""
        self._sure_from = math.inf
        is_all_known = not any(state.after_takeover for state in states)
        self._changed |= {state.subscription.id: state for state in states}
        try:
            await self.save(listed_count=None, closing=is_all_known)
        except Conflict:  # A failover may have lost earlier saves, so nothing can build on them.
            self._saved.clear()
            self._store.start_anew()
            await self.save(listed_count=None, closing=is_all_known)

    async def save(self, *, listed_count: int | None = LISTED_COUNT, closing: bool = False) -> None:
        """Save all that has changed. `closing` tells the next leader that nothing unknown is on its way.

        Raises Conflict if this worker is no longer the leader, or if the store has lost an earlier save.
        """
        async with self._saving:
            changed = self._changed
            has_delivered = self._has_delivered
            self._changed = {}
            self._has_delivered = False
            updates = self._take_updates(changed, listed_count)
            now = time.monotonic()
            try:
                await asyncio.to_thread(
                    self._store.save,
                    self._log_head(),
                    updates,
                    fresh_at=now if now >= self._sure_from else None,
                    delivered=has_delivered,
                    closing=closing,
                )
            except BaseException:
                self._changed = changed | self._changed
                self._has_delivered |= has_delivered
                self._put_back(changed, updates)
                raise
            self._saved |= {key: update.progress for key, update in updates.items() if update}

    def _take_updates(
        self, changed: dict[str, SubscriberState | None], listed_count: int | None
    ) -> dict[str, ProgressUpdate | None]:
        updates: dict[str, ProgressUpdate | None] = {}
        for subscription_id, state in changed.items():
            if state is None:
                updates[subscription_id] = None
                self._saved.pop(subscription_id, None)
                continue
            saved = self._saved.get(subscription_id)
            update = take_update(state, listed_count, is_whole=saved is None)
            if update.progress != saved or update.pending or update.ended_ids:
                updates[subscription_id] = update
        return updates

    def _put_back(self, changed: dict[str, SubscriberState | None], updates: dict[str, ProgressUpdate | None]) -> None:
        """Have what a failed save held saved again. It may have landed or not, so the next one is never skipped."""
        for subscription_id, update in updates.items():
            if update and (state := changed[subscription_id]):
                state.pending.unsaved_ids.update(update.pending, update.ended_ids)
            if subscription_id in self._saved:
                self._saved[subscription_id] = Progress()  # This stands for "unknown", and differs from the next.


def take_update(state: SubscriberState, listed_count: int | None, *, is_whole: bool) -> ProgressUpdate:
    """What has changed in a state since the last call, or with `is_whole`, all of it."""
    pending = state.pending
    changed_ids = pending.by_id.keys() if is_whole else pending.unsaved_ids
    pending.unsaved_ids = set()
    return ProgressUpdate(
        state.progress(listed_count),
        pending={each: pending.missing.get(each) for each in changed_ids if each in pending.by_id},
        ended_ids=[each for each in changed_ids if each not in pending.by_id],
        is_whole=is_whole,
    )
