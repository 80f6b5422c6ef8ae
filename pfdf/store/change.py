"""A write to the store, which is applied whole or not at all.

Writers take no locks. A Change notes what its writer has read and collects what is to be stored. `lua/commit.lua` then
checks, in one atomic step, that nothing read has changed, and stores it all. If something has changed, the commit
raises Conflict and the writer starts over; `Store.write` does that for it.

A write that stores records takes a revision, and gives the store a new head, `<revision>-<nonce>`. The nonce is a
random number. `log.py` explains both.
"""

import math
import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from hashlib import sha1
from typing import Any, NamedTuple, TypeVar

import orjson

from pfdf.domain.application import Application
from pfdf.errors import StoreFull, StoreUnavailable, TimedOutRequest, TooFewReplicas, Unavailable
from pfdf.store import history_account, records
from pfdf.store.connection import Connection, Script
from pfdf.store.connection.blocking import count_bytes
from pfdf.store.connection.timeouts import travel_time
from pfdf.store.keys import FORMAT
from pfdf.store.log import PAGE_BYTES, PAGE_RECORDS

T = TypeVar("T")

RESTORE_UNDER_WAY = "A restore is under way."

_COMMIT = Script("commit")

# What the commit script returns in place of a revision when it has written nothing.
_CHECK_FAILED = -1
_TOO_LATE = -2
_LOCKED = -3

_MAX_COMMAND_ARGUMENTS = 1000  # Lua's stack takes fewer than 8,000. The number is even, since HSET takes pairs.
_NONCE_BITS = 48  # A head serves as the id of a Redis stream entry, which allows the nonce up to 64 bits.
_SPARE_ROOM_BYTES = 100_000  # Freed in a full store on top of twice the write's size, for the server's overhead.
_COMMANDS_PER_RECORD = 4  # About so many checks or commands keep the store as busy as storing one record does.
_NEGLIGIBLE_TRAVEL_SHARE = 0.1  # A travel time within this share of the time-out does not extend a commit's deadline.

# After a conflict, a writer pauses for a random time, so that racing writers fall out of step. The bound doubles.
_FIRST_PAUSE_SECONDS = 0.002
_MAX_PAUSE_SECONDS = 0.05
_MAX_RETRY_SECONDS = 5.0  # A writer that loses to others for this long gives up, since its client is waiting.

# The entries of the plan, which is the JSON that tells the commit script what to do. They are plain tuples and lists
# because a write may have 100,000 of them, and orjson encodes these directly.
_Check = tuple[int, str, str]
"""The position of a hash's key, a field, and the SHA-1 of the value that it must have, or "" if it must be absent."""
_Put = tuple[str, bool, bool, int]
"""A record's name, `is_tombstone`, `keep_history`, and how far its revision lies after the write's first."""
_History = list[str]
"""A record's name, and then its earlier versions, newest first."""
_Command = tuple[str | int, ...]
"""A Redis command's name, the position of its key, and then its other arguments."""

_expires_at: ContextVar[float] = ContextVar("expires_at", default=math.inf)


class Conflict(Exception):
    """Nothing was written, and trying again may help. As a rule, something that the write read has changed since."""

    def __init__(self, reason: str = "Too many writers are changing the same applications.") -> None:
        super().__init__(reason)


class WriteSettings(NamedTuple):
    """The settings that apply to every write: how much of the past to keep, and how many replicas to wait for."""

    log_length: int = 10_000
    """How many heads the stream `log` keeps. A worker that is further behind must load all records again."""
    history_length: int = 20
    """How many earlier versions of each application are kept."""
    replicas: int = 0
    """How many replicas must have a write before it counts."""
    history_bytes: int = 256_000_000
    """How much all earlier versions may take together."""


class Change:
    """One write in the making: the values on which it depends, the records to store, and plain commands for indexes.

    Nothing is written before `commit`.
    """

    def __init__(self, connection: Connection, write_settings: WriteSettings) -> None:
        self._connection = connection
        self._write_settings = write_settings
        self.keys = connection.keys
        self.ancestor = b""
        """The head on which the write builds, or empty. If the store has lost that head, `commit` raises Conflict.

        `ProgressStore` sets it, so that no progress is saved through writes that the store no longer has.
        """
        self.lock_token = ""
        """The token from `write_lock`, which a restore sets here once it has locked all other writers out."""

        # A script is given its keys as a list, and the plan refers to them by position, counted from 1.
        # `lua/commit.lua` expects these first, in this order.
        script_keys = (*self.keys.history_account, self.keys.records, self.keys.removed, self.keys.log)
        self._key_positions = {key: position for position, key in enumerate(script_keys, 1)}

        # The parts of the plan, as the top of `lua/commit.lua` describes them.
        self._checks: list[_Check] = []
        self._puts: list[_Put] = []
        self._histories: list[_History] = []
        self._commands: list[_Command] = []
        self._contents: list[bytes] = []  # One for each of the puts.
        self._after_revision: int | None = None  # None unless `take_revision` has been called.

        # Workers read the change log, the list of records by their last change, in pages of limited size (`log.py`).
        # A page cannot end within a revision, so a large write takes one revision for each pageful of records.
        self._revision_offset = 0
        self._records_in_revision = 0
        self._bytes_in_revision = 0

    def read(self, *names: str) -> list[Any]:
        """Read records, and make the write depend on them. Return their values, as `records.decode` gives them."""
        with self._connection.client() as client:
            stored_records = client.hmget(self.keys.records, names) if names else []
        for name, record in zip(names, stored_records, strict=True):
            self.expect(self.keys.records, name, record)
        return list(map(records.decode, names, stored_records))

    def read_field(self, key: str, field: str) -> bytes | None:
        """Read a field of a hash, and make the write depend on it."""
        with self._connection.client() as client:
            value: bytes | None = client.hget(key, field)
        self.expect(key, field, value)
        return value

    def expect(self, key: str, field: str, value: bytes | None) -> None:
        """Make the write depend on a field of a hash still having this value, or with None, still being absent."""
        digest = "" if value is None else sha1(value, usedforsecurity=False).hexdigest()
        self._checks.append((self._key_position(key), field, digest))

    def put(self, value: records.Value, *, keep_history: bool = False) -> None:
        """Store a value. With `keep_history`, the record that it replaces goes into the history.

        That is the record from before this change, so put each value only once.
        """
        is_tombstone = isinstance(value, Application) and not value.pfds
        self._add_put(records.name_of(value), records.encode(value), is_tombstone, keep_history)

    def delete(self, value: records.Value) -> None:
        """Replace a value by a tombstone, the record that marks a removal.

        To remove an application, `put` it without PFDs instead.
        """
        self._add_put(records.name_of(value), b"", is_tombstone=True, keep_history=False)

    def set_history(self, name: str, versions: Iterable[bytes]) -> None:
        """Replace the whole history of the record of this name by these earlier records, newest first."""
        self._declare_history(name)
        self._histories.append([name, *(version.decode() for version in versions)])

    def command(self, name: str, key: str, *arguments: str | int) -> None:
        """Add a plain Redis command. The commands run in order, after the records have been stored.

        One with very many arguments is run in several parts, which suits all commands that take so many.
        """
        position = self._key_position(key)
        if not arguments:
            self._commands.append((name, position))
        for start in range(0, len(arguments), _MAX_COMMAND_ARGUMENTS):
            part = arguments[start : start + _MAX_COMMAND_ARGUMENTS]
            self._commands.append((name, position, *map(str, part)))

    def allow_when_full(self) -> None:
        """Let this change's commands into a store that has reached its `maxmemory`.

        Redis cannot undo half a script, so it judges a script by its first write alone. If that one could take memory,
        a full store refuses the script; if not, it lets all later writes in too. So this puts first a write that takes
        no memory and does no harm: an HDEL of a field that does not exist. Several scripts in `lua/` do the like.

        It is for small writes without which pfdf could not go on, or could not make room. It has no effect on a change
        that takes a revision, which `_fits_when_full` judges.
        """
        self._commands.insert(0, ("HDEL", self._key_position(self.keys.meta), ""))

    def take_revision(self, after_revision: int = 0) -> None:
        """Make the write take a revision even if it stores no record, and one that is higher than `after_revision`."""
        self._after_revision = after_revision

    def commit(self, *, acknowledged: bool = False, replicated: bool = False) -> int:
        """Apply the change, or raise Conflict. Return its last revision, or 0 if it needed none.

        Pass `acknowledged` if a client will be told that the write succeeded. That has three effects:

        - The commit waits for the replicas. If there are any to wait for, it writes even an empty change, because that
          may be the repeat of a write that they never got.
        - A full store takes it, unless it stores a live application or subscription: see `_fits_when_full`.
        - If the connection fails, the commit sleeps out the time-out before it raises: see `_run_script`.

        `replicated` only makes it wait for the replicas, and only if there is something to write.

        If the store refuses the write for being full, history is dropped to make room. StoreFull is raised once there
        is none left.
        """
        replicas = self._write_settings.replicas if acknowledged or replicated else 0
        needs_write_to_wait_for = acknowledged and replicas > 0
        takes_revision = bool(self._puts) or needs_write_to_wait_for or self._after_revision is not None
        if not takes_revision and not self._commands:
            return 0

        arguments = [self._encode_plan(takes_revision, acknowledged), *self._contents]
        while True:
            try:
                return self._run_script(arguments, replicas, acknowledged)
            except StoreFull:
                wanted_bytes = 2 * count_bytes(arguments) + _SPARE_ROOM_BYTES
                if not history_account.make_room(self._connection, wanted_bytes):
                    raise

    def _encode_plan(self, takes_revision: bool, acknowledged: bool) -> bytes:
        """All that the commit script is to do, except the records' contents. The script describes each member."""
        return orjson.dumps(
            {
                "checks": self._checks,
                "ancestor": self.ancestor.decode(),
                "lock_token": self.lock_token,
                "puts": self._puts,
                "last_offset": self._revision_offset,
                "histories": self._histories,
                "commands": self._commands,
                "takes_revision": takes_revision,
                "fits_when_full": self._fits_when_full(acknowledged),
                "after_revision": self._after_revision or 0,
                "nonce": str(random.getrandbits(_NONCE_BITS)),
                "format": FORMAT,
                "log_length": self._write_settings.log_length,
                "history_length": self._write_settings.history_length,
                "history_budget": self._write_settings.history_bytes,
            }
        )

    def _fits_when_full(self, acknowledged: bool) -> bool:
        """Whether a full store is to take these records all the same.

        - Never if one of them is a live application or subscription, that is, one that is not a tombstone.
        - Otherwise yes if one of them is a tombstone, since removals are the way to make room.
        - Otherwise only if the write is `acknowledged`, as when an AF changes just its transaction's own fields.
        """
        removes_something = False
        for name, is_tombstone, _keep_history, _revision_offset in self._puts:
            if is_tombstone:
                removes_something = True
            elif name.startswith((records.APPLICATION, records.SUBSCRIPTION)):
                return False
        return removes_something or acknowledged

    def _run_script(self, arguments: list[bytes], replicas: int, acknowledged: bool) -> int:
        """Send the commit once, and return its revision.

        It carries a deadline by the store's clock: the moment at which we could give up waiting for the answer, or at
        which our client does (`commits_until`). The store refuses it from then on, so that a commit that was held up
        on its way cannot overtake a later write.
        """
        connection = self._connection
        timeout = connection.timeouts.timeout
        travel_seconds = travel_time(count_bytes(arguments))
        allowed_seconds = timeout
        if travel_seconds > timeout * _NEGLIGIBLE_TRAVEL_SHARE:
            allowed_seconds += travel_seconds
        # The clock is read first, so that a pause here can only make the deadline earlier.
        store_now = connection.now_milliseconds()
        allowed_seconds = min(allowed_seconds, seconds_left())
        deadline = store_now + int(allowed_seconds * 1000)
        sent_at = time.monotonic()

        try:
            reply: tuple[int, int] = connection.run_script(
                _COMMIT,
                list(self._key_positions),
                [deadline, *arguments],
                replicas=replicas,
                records=self._workload(),
                batched=acknowledged,
            )
        except (StoreFull, TooFewReplicas):  # The store has answered, so the commit is not on its way.
            raise
        except StoreUnavailable:
            if acknowledged:
                # A connection that breaks tells us early, while the commit may still land. A client that heard of
                # the failure now could send its next write, and have this one land on top of it. So we wait for
                # `timeout`, which is when an ordinary commit's deadline passes.
                # We do not wait for `allowed_seconds`, since a large commit's deadline can be minutes away. Its checks
                # keep such a commit from overtaking a later acknowledged write, which changes what it has read.
                time.sleep(max(0, sent_at + timeout - time.monotonic()))
            raise

        result, needs_trim = reply
        if result == _CHECK_FAILED:
            raise Conflict
        if result == _TOO_LATE:
            connection.forget_clock()  # The cause may be that the store's clock has jumped ahead.
            # If it was the client's time that ran out, the next attempt raises TimedOutRequest.
            raise Conflict("The store is too slow at present.")
        if result == _LOCKED:
            raise Conflict(RESTORE_UNDER_WAY)
        if needs_trim:
            with suppress(StoreUnavailable):  # The write has succeeded, and the background task trims too.
                history_account.trim_once(connection, self._write_settings.history_bytes)
        return result

    def _workload(self) -> int:
        """How busy the commit will keep the store, as a number of records."""
        command_count = len(self._checks) + len(self._commands)
        return len(self._puts) + len(self._histories) + command_count // _COMMANDS_PER_RECORD

    def _add_put(self, name: str, content: bytes, is_tombstone: bool, keep_history: bool) -> None:
        if self._records_in_revision >= PAGE_RECORDS or self._bytes_in_revision >= PAGE_BYTES:
            self._revision_offset += 1
            self._records_in_revision = 0
            self._bytes_in_revision = 0
        self._records_in_revision += 1
        self._bytes_in_revision += len(content)
        self._puts.append((name, is_tombstone, keep_history, self._revision_offset))
        self._contents.append(content)
        if keep_history:
            self._declare_history(name)

    def _declare_history(self, name: str) -> None:
        """Add the history of the record of this name to the script's keys."""
        self._key_position(self.keys.history(name))

    def _key_position(self, key: str) -> int:
        """The position of a key among the script's keys, to which it is added if it is new."""
        return self._key_positions.setdefault(key, len(self._key_positions) + 1)


def retry_on_conflict(attempt: Callable[[], T]) -> T:
    """Repeat an attempt to read, decide and commit until no other writer gets in between.

    Raise Unavailable if that takes too long.
    """
    give_up_at = None
    max_pause = _FIRST_PAUSE_SECONDS
    while True:
        try:
            return attempt()
        except Conflict as conflict:
            if give_up_at is None:
                give_up_at = time.monotonic() + _MAX_RETRY_SECONDS
            if time.monotonic() > give_up_at:
                raise Unavailable(str(conflict)) from None
            time.sleep(random.uniform(0, max_pause))
            max_pause = min(max_pause * 2, _MAX_PAUSE_SECONDS)


@contextmanager
def commits_until(expires_at: float | None) -> Iterator[None]:
    """Within this context, a commit after that time raises TimedOutRequest. So does entering it after that time.

    The time is in seconds since 1970, by this node's clock. None sets no limit.

    A client that has given up may send its next write to another node. If the first landed after that, it would undo
    it. So the store checks this time in the same atomic step as the write. The time belongs to the thread that serves
    the request. It thus reaches every commit, and no handler has to pass it on.
    """
    token = _expires_at.set(math.inf if expires_at is None else expires_at)
    try:
        seconds_left()
        yield
    finally:
        _expires_at.reset(token)


def seconds_left() -> float:
    """For how long the client still waits, which may be infinite. Raise TimedOutRequest if it has stopped."""
    seconds = _expires_at.get() - time.time()
    if seconds <= 0:
        raise TimedOutRequest
    return seconds
