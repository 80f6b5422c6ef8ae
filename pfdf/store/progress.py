"""What the leader of deliveries keeps in the store, so that its successor can go on.

The leader is the one worker of all nodes that sends changes to the subscribers, which are the SMFs and the UDR.
`pfdf.domain.progress` explains a subscriber's cursor and bookmark. Each subscriber has up to three things in the store:

- In the hash `progress`, a summary that every release of pfdf can read and write.
- In the hash `progress-details`, what the summary has no room for: the bookmark, and from which revision each missing
  application is missing. Details carry their summary's checksum. When an older node leads, it changes the summary
  alone, and the details then no longer count. Without them, a backlog is sent again from its start.
- In a set of its own, the applications that need a resend, because an earlier request for them may yet land.
"""

import zlib
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any, NamedTuple

import orjson

from pfdf.domain.progress import Cursor, LogPosition, MissingApplication, Progress
from pfdf.store.change import Change
from pfdf.store.connection.replies import as_dict
from pfdf.store.leases import Leases
from pfdf.store.store import Store

DELIVERY = "delivery"
"""The name of the background task that delivers changes, and of its lease."""

# Fields of the hash `meta`
_OPENED_BY = "sending"  # The leader that may be sending what it has not saved.
_DETAILS_BY = "details_by"  # The last leader that knew of the details.
_LAST_DELIVERY = "delivered"  # When any subscriber last took something, in milliseconds.


class ProgressUpdate(NamedTuple):
    """What is to be saved for one subscriber."""

    progress: Progress | None
    """None if its subscription has ended."""
    resends: dict[str, bool]
    """For the applications of which this has changed, whether they need a resend."""


class ProgressStore:
    """The reads and writes of the leader of deliveries. Each write raises Conflict once another worker leads."""

    def __init__(self, leases: Leases) -> None:
        self._leases = leases
        self._store = leases.store
        self._keys = leases.store.keys

    def open(self) -> bool:
        """Begin a term as the leader. Return whether the last one stopped without saving what it was sending."""
        keys = self._keys
        change = self._change(b"")
        opened_by = change.read_field(keys.meta, _OPENED_BY)
        if opened_by not in (None, change.read_field(keys.meta, _DETAILS_BY)):
            # That was an older node. It knew of no bookmarks, so it may have been sending what lies before them.
            change.command("DEL", keys.progress_details)
        change.command("HSET", keys.meta, _OPENED_BY, self._leases.worker_id, _DETAILS_BY, self._leases.worker_id)
        change.commit()
        return opened_by is not None

    def resend_ids(self, subscription_ids: Collection[str]) -> dict[str, list[str]]:
        """For each of these subscribers, the applications that need a resend."""
        with self._store.connection.client() as client:
            pipeline = client.pipeline(transaction=False)
            for subscription_id in subscription_ids:
                pipeline.smembers(self._keys.resends(subscription_id))
            sets = pipeline.execute()
        return {
            subscription_id: [member.decode() for member in members]
            for subscription_id, members in zip(subscription_ids, sets, strict=True)
        }

    def save(self, head: bytes, updates: Mapping[str, ProgressUpdate], *, delivered: bool, closing: bool) -> None:
        """Save the updates in one step, so that no cursor passes an application whose resend is not saved.

        `head` is the id of the latest write that they rest on. If the store has lost that write, as it may in a
        failover, this raises Conflict.
        `delivered` says that some subscriber has taken something, and sets the time for `seconds_since_delivery`.
        `closing` says that this leader stops with everything saved, so that its successor's `open` returns False.
        """
        keys = self._keys
        change = self._change(head)
        summaries: dict[str, str] = {}
        details: dict[str, str] = {}
        for subscription_id, update in updates.items():
            if update.progress is None:
                delete_progress(change, subscription_id)
                continue
            summary = encode_summary(update.progress)
            summaries[subscription_id] = summary.decode()
            if update.progress.cursor.bookmark or update.progress.missing:
                details[subscription_id] = encode_details(update.progress, summary).decode()
            self._save_resends(change, subscription_id, update.resends)

        if without_details := summaries.keys() - details.keys():
            change.command("HDEL", keys.progress_details, *without_details)
        if details:
            change.command("HSET", keys.progress_details, *chain.from_iterable(details.items()))
        if summaries:
            change.command("HSET", keys.progress, *chain.from_iterable(summaries.items()))
        if delivered:
            change.command("HSET", keys.meta, _LAST_DELIVERY, self._store.connection.now_milliseconds())
        if closing:
            change.command("HDEL", keys.meta, _OPENED_BY)
        change.commit()

    def wait_for_replicas(self, head: bytes) -> None:
        """Return once the store's replicas have everything up to `head`."""
        change = self._change(head)
        change.command("HSET", self._keys.meta, _OPENED_BY, self._leases.worker_id)  # WAIT needs a write to wait for.
        change.commit(replicated=True)

    def _save_resends(self, change: Change, subscription_id: str, resends: Mapping[str, bool]) -> None:
        key = self._keys.resends(subscription_id)
        if added := [application_id for application_id, is_needed in resends.items() if is_needed]:
            change.command("SADD", key, *added)
        if removed := [application_id for application_id, is_needed in resends.items() if not is_needed]:
            change.command("SREM", key, *removed)

    def _change(self, head: bytes) -> Change:
        """Begin a write that needs the lease, and the write `head` unless that is empty. A full store takes it."""
        change = self._leases.fenced_change(DELIVERY)
        change.ancestor = head
        change.allow_when_full()
        return change


def read_progress(store: Store) -> dict[str, Progress]:
    """The saved progress of all subscribers, by subscription id."""
    replies = store.read_together(("HGETALL", store.keys.progress), ("HGETALL", store.keys.progress_details))
    summaries, details = map(as_dict, replies)
    return {key.decode(): decode_progress(summary, details.get(key)) for key, summary in summaries.items()}


def delete_progress(change: Change, subscription_id: str) -> None:
    """Add to a change the deletion of all that is saved for one subscriber."""
    change.command("HDEL", change.keys.progress, subscription_id)
    change.command("HDEL", change.keys.progress_details, subscription_id)
    change.command("DEL", change.keys.resends(subscription_id))


def seconds_since_delivery(store: Store) -> float | None:
    """How long ago any subscriber last took something; None if none ever has."""
    with store.connection.client() as client:
        stored = client.hget(store.keys.meta, _LAST_DELIVERY)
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
    bookmark = progress.cursor.bookmark
    return orjson.dumps(
        {
            "summary_checksum": zlib.crc32(summary),
            "bookmark": list(bookmark) if bookmark else None,
            "accepted_revision": progress.cursor.accepted_revision,
            "replay": progress.replay,
            "missing_since": [missing.since_revision for missing in progress.missing.values()],
        }
    )


def decode_progress(stored_summary: bytes, stored_details: bytes | None = None) -> Progress:
    """A subscriber's progress from its summary, and from its details if they belong to that summary."""
    summary = orjson.loads(stored_summary)
    details: dict[str, Any] = orjson.loads(stored_details) if stored_details else {}
    if details.get("summary_checksum") != zlib.crc32(stored_summary):
        details = {
            "bookmark": None,
            "accepted_revision": 0,
            "replay": None,
            "missing_since": [0] * len(summary["owed"]),
        }

    bookmark = LogPosition(*details["bookmark"]) if details["bookmark"] else None
    missing = {
        application_id: MissingApplication(cause, since_revision)
        for (application_id, cause), since_revision in zip(
            summary["owed"].items(), details["missing_since"], strict=True
        )
    }
    return Progress(
        cursor=Cursor(summary["cursor"], bookmark, details["accepted_revision"]),
        missing=missing,
        replay=details["replay"],
        trusted_after=summary["trusted_after"],
        failing_since=summary["failing_since"],
        last_error=summary["last_error"],
        last_cause=summary["last_cause"],
    )
