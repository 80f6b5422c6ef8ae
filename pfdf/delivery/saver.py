"""Saves the subscribers' progress, so that the next leader can go on from there and any worker can show it.

The leader is the one worker of all nodes that runs the deliveries. A resend sends an application again although the
subscriber has taken it, in case an older request lands late. Resends are saved as changes: for each application id,
True if it now needs one, and False if it no longer does.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from pfdf.domain.delivery.subscriber import SubscriberState
from pfdf.errors import StoreUnavailable
from pfdf.store.progress import ProgressStore, ProgressUpdate

_SAVE_DELAY_SECONDS = 0.1  # Progress that a crash loses only makes a notification come twice.


class ProgressSaver:
    """Collects the subscribers whose state has changed, and saves them together in one write.

    `log_head` gives the id of the store's latest write that the states have seen, as `<revision>-<random number>`.
    """

    def __init__(self, store: ProgressStore, log_head: Callable[[], bytes]) -> None:
        self._store = store
        self._log_head = log_head
        self._changed: dict[str, SubscriberState | None] = {}  # None for a subscription that has ended.
        self._unsaved_resends: dict[str, dict[str, bool]] = {}  # Left over from a save that failed.
        self._has_delivered = False
        self._needs_saving = asyncio.Event()
        self._saving = asyncio.Lock()

    def state_changed(self, state: SubscriberState, *, delivered: bool = False) -> None:
        """Have a state saved soon. `delivered` says that its subscriber has just taken something."""
        self._changed[state.subscription.id] = state
        self._has_delivered |= delivered
        self._needs_saving.set()

    def subscription_ended(self, subscription_id: str) -> None:
        """Have what is stored for a subscriber deleted soon."""
        self._changed[subscription_id] = None
        self._needs_saving.set()

    def save_in_full(self, state: SubscriberState) -> None:
        """Have all of a state's resends saved again, because a failover may have lost earlier saves."""
        resends = self._unsaved_resends.setdefault(state.subscription.id, {})
        for application_id, pending in state.pending.by_id.items():
            resends[application_id] = pending.resends_left > 0
        self.state_changed(state)

    async def run(self) -> None:
        """Save shortly after each change, for ever."""
        while True:
            await self._needs_saving.wait()
            await asyncio.sleep(_SAVE_DELAY_SECONDS)
            with suppress(StoreUnavailable):
                await self.save()

    async def save(self, *, closing: bool = False) -> None:
        """Save all that has changed. `closing` tells the next leader that nothing unknown is on its way.

        Raises Conflict if this worker is no longer the leader.
        """
        async with self._saving:
            self._needs_saving.clear()
            changed = self._changed
            has_delivered = self._has_delivered
            self._changed = {}
            self._has_delivered = False
            updates = {key: self._update_for(key, state) for key, state in changed.items()}
            try:
                await asyncio.to_thread(
                    self._store.save, self._log_head(), updates, delivered=has_delivered, closing=closing
                )
            except BaseException:
                self._changed = changed | self._changed
                self._has_delivered |= has_delivered
                for subscription_id, update in updates.items():
                    self._unsaved_resends[subscription_id] = update.resends
                self._needs_saving.set()
                raise

    def _update_for(self, subscription_id: str, state: SubscriberState | None) -> ProgressUpdate:
        resends = self._unsaved_resends.pop(subscription_id, {})
        if state is None:
            return ProgressUpdate(None, {})
        return ProgressUpdate(state.progress(), resends | state.pending.take_unsaved_resends())
