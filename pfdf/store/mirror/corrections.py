"""Puts right what SMFs may hold wrongly, in the cases of which the change log knows nothing.

There are two such cases:

- This worker gave an SMF a version of an application that may have been outdated, as when it answers a Fetch from its
  mirror while the store is unavailable.
- The store went back in time, as after a failover to a replica that lagged. SMFs may hold versions that it has lost.

The cure is to restate the application: to write it to the change log again as it is, so that all subscribers get it
whole. Subscriptions that the store has lost are put back too.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, islice
from typing import NamedTuple

from pfdf.domain.subscription import Subscription
from pfdf.errors import Problem
from pfdf.store.log import PAGE_BYTES, PAGE_RECORDS
from pfdf.store.mirror.tables import Mirror, MirrorEntry
from pfdf.store.store import Store
from pfdf.store.subscriptions import reinstate_subscriptions

log = logging.getLogger(__name__)


class _VersionCheck(NamedTuple):
    """A planned comparison of the version of an application that an SMF may hold with the current one."""

    application_id: str
    version: int | None
    """None if it is not known, which differs from every version."""
    delay: float
    """The seconds after which the check is due. It keeps several checks of the same version apart."""


class Corrections:
    """Collects what this worker knows may be wrong at SMFs, and writes the corrections once the store answers."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._check_due_times: dict[_VersionCheck, float] = {}  # By the monotonic clock.
        self._ids_to_restate: set[str] = set()
        self._lost_subscriptions: list[Subscription] = []
        # The highest revision that the store has lost, or 0. SMFs may have seen it, so new ones must lie beyond it.
        self._lost_revision = 0

    def note_version_given(self, application_id: str, entry: MirrorEntry | None, waits: Sequence[float] = (0,)) -> None:
        """Note that an SMF was given this version, which may be outdated. `entry` is None for an unknown application.

        After each of the `waits`, which are seconds and follow one another, the application is restated if its current
        version is another. Pass several for a request that may arrive late. Any thread may call this.
        """
        self._plan_checks(application_id, _version(entry), waits)

    def restate_later(self, application_id: str, waits: Sequence[float]) -> None:
        """Have an application restated after each of the `waits`, whatever its version is then."""
        self._plan_checks(application_id, None, waits)

    def note_rewind(self, old_mirror: Mirror, new_mirror: Mirror) -> None:
        """Note that the store went back in time, from what `old_mirror` holds to what `new_mirror` does."""
        self._ids_to_restate |= old_mirror.differing_application_ids(new_mirror)
        self._lost_revision = max(self._lost_revision, old_mirror.revision)
        self._lost_subscriptions += _subscriptions_to_reinstate(old_mirror, new_mirror)
        log.warning(
            "the store went back in time; restating %d applications and %d subscriptions",
            len(self._ids_to_restate),
            len(self._lost_subscriptions),
        )

    async def write_due(self, mirror: Mirror, current_at: float) -> None:
        """Write the corrections that are due. What fails is left for the next call.

        The mirror has all that the store had at `current_at`, by the monotonic clock. Checks that became due after that
        must wait: a slow refresh may have left the mirror as outdated as the version that they are about.
        """
        self._run_due_checks(mirror, current_at)
        with suppress(Problem):
            while self._ids_to_restate or self._lost_subscriptions or self._lost_revision:
                await self._write_batch(mirror)

    def _plan_checks(self, application_id: str, version: int | None, waits: Sequence[float]) -> None:
        for delay in accumulate(waits):
            self._check_due_times[_VersionCheck(application_id, version, delay)] = time.monotonic() + delay

    def _run_due_checks(self, mirror: Mirror, current_at: float) -> None:
        for check, due_time in self._check_due_times.copy().items():  # A copy, since threads may add checks.
            if due_time <= current_at:
                del self._check_due_times[check]
                if _version(mirror.applications.get(check.application_id)) != check.version:
                    self._ids_to_restate.add(check.application_id)

    async def _write_batch(self, mirror: Mirror) -> None:
        """Write up to a page of applications and of subscriptions. More may be noted while this waits for the store."""
        lost_revision = self._lost_revision
        subscriptions = self._lost_subscriptions[:PAGE_RECORDS]
        application_ids = self._next_batch_of_ids(mirror)
        self._ids_to_restate -= application_ids
        try:
            await asyncio.to_thread(self._store.restate, application_ids, lost_revision)
            if subscriptions:
                await asyncio.to_thread(reinstate_subscriptions, self._store, subscriptions)
        except Problem:
            self._ids_to_restate |= application_ids
            raise
        del self._lost_subscriptions[: len(subscriptions)]
        if self._lost_revision == lost_revision:
            self._lost_revision = 0

    def _next_batch_of_ids(self, mirror: Mirror) -> set[str]:
        """As many of the applications to restate as fill a page of the change log, by count or by bytes."""
        application_ids: set[str] = set()
        byte_count = 0
        for application_id in islice(self._ids_to_restate, PAGE_RECORDS):
            if byte_count >= PAGE_BYTES:
                break
            application_ids.add(application_id)
            if entry := mirror.applications.get(application_id):
                byte_count += len(entry.body)
        return application_ids


def _subscriptions_to_reinstate(old_mirror: Mirror, new_mirror: Mirror) -> list[Subscription]:
    """The subscriptions that the store has lost, or of which it now has another version.

    One is left out if its SMF has meanwhile made the same subscription again, under a new id.
    """
    revisions_of_new_ones = {
        subscription.fingerprint: subscription.revision
        for subscription_id, subscription in new_mirror.subscriptions.items()
        if subscription_id not in old_mirror.subscriptions
    }
    lost_subscriptions = []
    for subscription_id, subscription in old_mirror.subscriptions.items():
        if subscription == new_mirror.subscriptions.get(subscription_id):
            continue
        is_made_again = revisions_of_new_ones.get(subscription.fingerprint, 0) >= subscription.revision
        if not is_made_again:
            lost_subscriptions.append(subscription)
    return lost_subscriptions


def _version(entry: MirrorEntry | None) -> int:
    """A number that stands for an application's PFDs.

    It is not the revision, which restating changes: each correction would then call for another.
    """
    return hash(entry.body if entry else b"")
