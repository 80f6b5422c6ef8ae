"""What the leader of deliveries keeps in the store, so that its successor can go on.

`pfdf.domain.progress` explains a subscriber's cursor. Each subscriber has up to four things in the store:

- In the hash `progress`, a summary that every release of pfdf can read and write. It lists a few missing applications.
- In the hash `progress-details`, what the summary has no room for, with that summary's checksum.
- A set of all its pending applications. Any release that leads sends those again.
- A hash of all its missing applications.

The last two are changed application by application, so a save costs the same however large they are. An older node
that leads keeps only the summary and the set current. The details and the hash then no longer count.
"""

import time
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import orjson

from pfdf.domain.progress import Cursor, Mark, MissingApplication, Progress
from pfdf.store.change import Change, Conflict
from pfdf.store.connection.protocol import as_dict
from pfdf.store.leases import Leases
from pfdf.store.store import Store

DELIVERY = "delivery"
"""The name of the background task that delivers changes, and of its lease."""

# Fields of the hash `meta`. Times are in milliseconds, by the store's clock.
_OPENED_BY = "sending"  # The leader that may be sending what it has not saved.
_DETAILS_BY = "marks_by"  # The last leader that knew of the details.
_SAVE_COUNT = "saves"  # in this term
_FRESH_AT = "saved_at"  # The progress shows all that any subscriber had taken by then.
_LAST_DELIVERY = "delivered"  # When any subscriber last took something.


class ProgressUpdate(NamedTuple):
    """What is to be saved for one subscriber."""

    progress: Progress
    pending: Mapping[str, MissingApplication | None]
    """The pending applications that are new or have changed. None stands for one that is not missing."""
    ended_ids: Collection[str]
    """The applications that are no longer pending."""
    is_whole: bool
    """Whether `pending` replaces all that is stored."""


class ProgressStore:
    """The reads and writes of the leader of deliveries. Each write raises Conflict once another worker leads."""

    def __init__(self, leases: Leases) -> None:
        self._leases = leases
        self._store = leases.store
        self._keys = leases.store.keys
        self._save_count = 0

    def open(self) -> bool:
        """Begin a term as the leader. Return whether the last one stopped without saving what it was sending."""
        keys = self._keys
        worker_id = self._leases.worker_id
        change = self._change(b"")
        opened_by = change.read_field(keys.meta, _OPENED_BY)
        if opened_by not in (None, change.read_field(keys.meta, _DETAILS_BY)):
            # That was an older node. It knew of no marks, so it may have been sending what lies behind them.
            change.command("DEL", keys.progress_details)
        change.command("HSET", keys.meta, _OPENED_BY, worker_id, _DETAILS_BY, worker_id, _SAVE_COUNT, 0)
        change.commit()
        return opened_by is not None

    def pending_ids(self, subscription_ids: Collection[str]) -> dict[str, list[str]]:
        """The pending applications of each of these subscribers."""
        with self._store.connection.client() as client:
            pipeline = client.pipeline(transaction=False)
            for subscription_id in subscription_ids:
                pipeline.smembers(self._keys.resends(subscription_id))
            sets = pipeline.execute()
        return {
            subscription_id: [member.decode() for member in members]
            for subscription_id, members in zip(subscription_ids, sets, strict=True)
        }

    def save(
        self,
        head: bytes,
        updates: Mapping[str, ProgressUpdate | None],
        *,
        fresh_at: float | None,
        delivered: bool,
        closing: bool,
    ) -> None:
        """Save the updates in one step. None stands for a subscription that has ended.

        `head` is the id of the latest write that they rest on. If the store has lost that write or an earlier save, as
        it may in a failover, this raises Conflict.
        `fresh_at` is when they were made, by the monotonic clock, and sets the time for `seconds_since_save`.
        `delivered` says that some subscriber has taken something, and sets the time for `seconds_since_delivery`.
        `closing` says that this leader stops with everything saved, so that its successor's `open` returns False.
        """
        keys = self._keys
        change = self._change(head)
        if int(change.read_field(keys.meta, _SAVE_COUNT) or 0) < self._save_count:
            raise Conflict("The store has lost saved progress.")
        change.command("HSET", keys.meta, _SAVE_COUNT, self._save_count + 1)

        summaries: list[str] = []  # Each subscription's id, and then its value
        details: list[str] = []
        for subscription_id, update in updates.items():
            if update is None:
                delete_progress(change, subscription_id)
                continue
            summary = encode_summary(update.progress)
            summaries += subscription_id, summary.decode()
            details += subscription_id, encode_details(update.progress, summary).decode()
            _save_pending(change, subscription_id, update)
        if summaries:
            change.command("HSET", keys.progress, *summaries)
            change.command("HSET", keys.progress_details, *details)

        now = self._store.connection.now_milliseconds()
        if fresh_at is not None:
            change.command("HSET", keys.meta, _FRESH_AT, now - round(1000 * (time.monotonic() - fresh_at)))
        if delivered:
            change.command("HSET", keys.meta, _LAST_DELIVERY, now)
        if closing:
            change.command("HDEL", keys.meta, _OPENED_BY)
        change.commit()
        self._save_count += 1

    def start_anew(self) -> None:
        """Let the next save build on no earlier one. All its updates must then be whole."""
        self._save_count = 0

    def wait_for_replicas(self, head: bytes) -> None:
        """Return once the store's replicas have everything up to `head`."""
        change = self._change(head)
        change.command("HSET", self._keys.meta, _OPENED_BY, self._leases.worker_id)  # WAIT needs a write to wait for.
        change.commit(replicated=True)

    def _change(self, head: bytes) -> Change:
        """Begin a write that needs the lease, and the write `head` unless that is empty. A full store takes it."""
        change = self._leases.fenced_change(DELIVERY)
        change.ancestor = head
        change.allow_when_full()
        return change


def _save_pending(change: Change, subscription_id: str, update: ProgressUpdate) -> None:
    if not (update.is_whole or update.pending or update.ended_ids):
        return
    pending_key = change.keys.resends(subscription_id)
    missing_key = change.keys.missing(subscription_id)
    if update.is_whole:
        change.command("DEL", pending_key)
        change.command("DEL", missing_key)
    missing = {each: orjson.dumps(tuple(value)).decode() for each, value in update.pending.items() if value}
    for name, key, arguments in (
        ("SADD", pending_key, update.pending),
        ("SREM", pending_key, update.ended_ids),
        ("HSET", missing_key, list(chain.from_iterable(missing.items()))),
        ("HDEL", missing_key, [*update.ended_ids, *(update.pending.keys() - missing.keys())]),
    ):
        if arguments:
            change.command(name, key, *arguments)


def delete_progress(change: Change, subscription_id: str) -> None:
    """Add to a change the deletion of all that is saved for one subscriber."""
    change.command("HDEL", change.keys.progress, subscription_id)
    change.command("HDEL", change.keys.progress_details, subscription_id)
    change.command("DEL", change.keys.resends(subscription_id))
    change.command("DEL", change.keys.missing(subscription_id))


def read_progress(store: Store, application_ids: Collection[str]) -> dict[str, Progress]:
    """The saved progress of all subscribers, by subscription id. It shows whether these applications are missing."""
    ids = [application_id.encode() for application_id in application_ids]

    def read(client: Any, key: str) -> dict[bytes, bytes | None]:
        return dict(zip(ids, client.hmget(key, ids), strict=True)) if ids else {}

    return _read_progress(store, read)


def read_sampled_progress(store: Store, count: int) -> dict[str, Progress]:
    """The saved progress of all subscribers, each with about so many of its missing applications."""
    return _read_progress(store, lambda client, key: client.hscan(key, count=count)[1])


def read_whole_progress(store: Store) -> dict[str, Progress]:
    """The saved progress of all subscribers, each with all of its missing applications.

    After an older node has led, some of those may have been taken. But none that it did not see is left out.
    """
    return _read_progress(store, lambda client, key: client.hgetall(key), of_all=True)


def _read_progress(
    store: Store, read_missing: Callable[[Any, str], Mapping[bytes, bytes | None]], *, of_all: bool = False
) -> dict[str, Progress]:
    """Where a summary does not list all missing applications, `read_missing` adds some from their hash."""
    replies = store.read_together(("HGETALL", store.keys.progress), ("HGETALL", store.keys.progress_details))
    summaries, details = map(as_dict, replies)
    all_progress = {key.decode(): decode_progress(summary, details.get(key)) for key, summary in summaries.items()}
    for subscription_id, progress in all_progress.items():
        if of_all or progress.missing_count > len(progress.missing):
            with store.connection.client() as client:
                stored = read_missing(client, store.keys.missing(subscription_id))
            more = {key.decode(): MissingApplication(*orjson.loads(value)) for key, value in stored.items() if value}
            all_progress[subscription_id] = replace(progress, missing={**progress.missing, **more})
    return all_progress


def seconds_since_delivery(store: Store) -> float | None:
    """How long ago any subscriber last took something; None if none ever has."""
    return _seconds_since(store, _LAST_DELIVERY)


def seconds_since_save(store: Store) -> float | None:
    """How old the saved progress is at most; None if that is unknown."""
    return _seconds_since(store, _FRESH_AT)


def _seconds_since(store: Store, field: str) -> float | None:
    with store.connection.client() as client:
        stored = client.hget(store.keys.meta, field)
    if stored is None:
        return None
    seconds = (store.connection.now_milliseconds() - int(stored)) / 1000
    return None if seconds < -1 else seconds  # A time in the future is of a clock that was wrong.


def encode_summary(progress: Progress) -> bytes:
    """The value in the hash `progress`. Older nodes fail on a member that they do not know, so add none."""
    return orjson.dumps(
        {
            "cursor": progress.cursor.revision,
            "owed": {application_id: missing.cause for application_id, missing in progress.missing.items()},
            "trusted_after": progress.trusted_after,
            "failing_since": progress.failing_since,
            "last_error": progress.last_error,
            "last_cause": progress.last_cause,
        }
    )


def encode_details(progress: Progress, summary: bytes) -> bytes:
    """The value in the hash `progress-details`, for the same progress whose `summary` is given."""
    details: dict[str, Any] = {"checksum": zlib.crc32(summary), "last_taken_at": progress.last_taken_at}
    if progress.cursor.marks:
        details["marks"] = [tuple(mark) for mark in progress.cursor.marks]
        details["bookmark"] = progress.cursor.bookmark
    if progress.missing_count:
        details["missing_count"] = progress.missing_count
        details["oldest_missing_change"] = progress.oldest_missing_change
        details["revisions"] = [(each.taken_up_to, each.oldest_change) for each in progress.missing.values()]
    return orjson.dumps(details)


def decode_progress(stored_summary: bytes, stored_details: bytes | None = None) -> Progress:
    """A subscriber's progress from its summary, and from its details if they belong to that summary."""
    summary = orjson.loads(stored_summary)
    details: dict[str, Any] = orjson.loads(stored_details) if stored_details else {}
    if details.get("checksum") != zlib.crc32(stored_summary):
        details = {}

    causes = summary["owed"]
    revisions = details.get("revisions", [(0, 0)] * len(causes))
    marks = tuple(Mark(*mark) for mark in details.get("marks", ()))
    return Progress(
        cursor=Cursor(summary["cursor"], marks, details.get("bookmark", 0)),
        missing={each: MissingApplication(causes[each], *pair) for each, pair in zip(causes, revisions, strict=True)},
        missing_count=details.get("missing_count", len(causes)),
        oldest_missing_change=details.get("oldest_missing_change", 0),
        trusted_after=summary["trusted_after"],
        failing_since=summary["failing_since"],
        last_taken_at=details.get("last_taken_at"),
        last_error=summary["last_error"],
        last_cause=summary["last_cause"],
    )
