"""Leases, by which one worker among all nodes becomes the leader of a background task.

The leader is the one worker that runs the task, and its lease is its time-limited claim to that. A lease is three
fields of the hash `leases`:

- `<name>` has the id of the worker, or `not <node>` if that node has given the lease up for other nodes to take.
- `<name>:until` has the time at which it ends, in milliseconds by the store's clock.
- `<name>:term` has the length of its term, in milliseconds.

`lua/leases.lua` takes and renews them.
"""

import os
import secrets
import socket
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

from pfdf.errors import StoreUnavailable, TooFewReplicas
from pfdf.store.change import Change, Conflict
from pfdf.store.connection import Script
from pfdf.store.store import Store

_DEFAULT_TERM_SECONDS = 6.0  # Workers try six times in a term, so a dead leader's task moves within seven seconds.
_TAKE_OR_RENEW = Script("leases")
_GIVEN_UP_PREFIX = "not "
_FAILOVER_REASON = "the store has a new primary"
_LOST = 0.0  # In `_ends_at`, it marks a lease that was lost and cannot be held again until `forget` is called.


class Leases:
    """The leases of one worker. `node` is a name that tells this worker's node from all other nodes."""

    def __init__(self, store: Store, node: str = "", term: float = _DEFAULT_TERM_SECONDS) -> None:
        self.store = store
        self.node = node
        self.term_seconds = term
        """For how many seconds a lease lasts unless it is renewed."""
        self.worker_id = f"{socket.gethostname()}/{os.getpid()}/{secrets.token_hex(3)}"
        """The id under which this worker has its leases."""
        self._keys = store.keys
        self._ends_at: dict[str, float] = {}  # For each lease that it has taken, by `time.monotonic`.
        self._granted_by = store.connection.address  # The primary that granted them. Another may not know of them.
        self._failure_reasons: dict[str, str] = {}  # Why the last try to renew each lease failed.

    def renew(self, names: Sequence[str], replicated: Collection[str] = ()) -> None:
        """Take those of these leases that are free, and renew those that this worker has. `holds` tells the outcome.

        Those that are `replicated` count only once the replicas have them, so that a failover cannot forget them.
        """
        connection = self.store.connection
        replicas = self.store.write_settings.replicas if replicated else 0
        always_write = "1" if replicas else "0"  # WAIT needs a write to wait for.
        arguments = [self.worker_id, self.node, self._term_milliseconds, always_write, *names]

        asked_at = time.monotonic()
        primary = connection.address
        unconfirmed: set[str] = set()
        try:
            milliseconds_left = connection.run_script(_TAKE_OR_RENEW, [self._keys.leases], arguments, replicas=replicas)
        except TooFewReplicas as error:
            milliseconds_left = error.result
            unconfirmed = set(replicated)
        except StoreUnavailable as error:
            self._failure_reasons = dict.fromkeys(names, f"the store did not renew it ({error.reason})")
            raise

        if primary != self._granted_by:
            self._failure_reasons = dict.fromkeys(names, _FAILOVER_REASON)
        else:
            self._failure_reasons = dict.fromkeys(unconfirmed, "the store's replicas did not confirm it")
        self._note_grants(dict(zip(names, milliseconds_left, strict=True)), asked_at, unconfirmed)
        self._granted_by = primary

    def holds(self, name: str) -> bool:
        """Whether this worker has the lease now.

        It goes by the worker's own clock, so one that was frozen knows that it has lost the lease before it acts.
        """
        is_running = time.monotonic() < self._ends_at.get(name, _LOST)
        return is_running and self._granted_by == self.store.connection.address

    def reason_for_loss(self, name: str) -> str:
        """Why this worker has lost a lease, in words for the log."""
        if self._granted_by != self.store.connection.address:
            return _FAILOVER_REASON
        stalled = f"it was not renewed within {self.term_seconds:g} s, as this worker or the store was stalled"
        return self._failure_reasons.get(name, stalled)

    def forget(self, name: str) -> None:
        """Let a lease that was lost be taken again. Call this once the work that was done under it has ended."""
        self._ends_at.pop(name, None)

    def release(self, name: str, *, to_other_nodes: bool = False) -> None:
        """Give a lease up. With `to_other_nodes`, this node's workers cannot take it for one term."""
        self.forget(name)
        change = self.fenced_change(name)
        change.command("HDEL", self._keys.leases, name, f"{name}:until", f"{name}:term")
        if to_other_nodes:
            term = self._term_milliseconds
            until = self.store.connection.now_milliseconds() + term
            given_up = _GIVEN_UP_PREFIX + self.node
            change.command("HSET", self._keys.leases, name, given_up, f"{name}:until", until, f"{name}:term", term)
        with suppress(Conflict):  # Another worker has it already.
            change.commit()

    def fenced_change(self, name: str) -> Change:
        """Begin a write that only the leader may make. It raises Conflict unless the lease is still this worker's."""
        change = self.store.change()
        change.expect(self._keys.leases, name, self.worker_id.encode())
        return change

    @property
    def _term_milliseconds(self) -> int:
        return int(self.term_seconds * 1000)

    def _note_grants(self, milliseconds_left: Mapping[str, int], asked_at: float, unconfirmed: Collection[str]) -> None:
        """Work out from the store's answer when each lease ends. They count from `asked_at`, to be on the safe side.

        A lease that has lapsed stays lost until `forget` is called, since another worker may have had it in between.
        """
        # Other threads call `holds` meanwhile, so the new times replace the old ones in one step.
        ends_at = {name: end if self.holds(name) else _LOST for name, end in self._ends_at.items()}
        for name, milliseconds in milliseconds_left.items():
            if milliseconds == 0:  # The script's answer for a lease that is not ours.
                self._failure_reasons[name] = "another worker has taken it"
                if name in ends_at:
                    ends_at[name] = _LOST
            elif ends_at.get(name) != _LOST and name not in unconfirmed:
                ends_at[name] = asked_at + milliseconds / 1000
        self._ends_at = ends_at


def current_leases(store: Store) -> dict[str, str]:
    """The id of the worker that has each running lease, by the lease's name."""
    with store.connection.client() as client:
        fields = {field.decode(): value.decode() for field, value in client.hgetall(store.keys.leases).items()}
    now = store.connection.now_milliseconds()

    worker_ids = {}
    for name, worker_id in fields.items():
        until = int(fields.get(f"{name}:until", 0))  # 0 for the fields that are not a lease's name.
        if until > now and not worker_id.startswith(_GIVEN_UP_PREFIX):
            worker_ids[name] = worker_id
    return worker_ids


def delete_all_leases(store: Store) -> None:
    """Delete all leases, so that nobody waits for dead workers. It is only for a store that no other node can use."""
    with store.connection.client() as client:
        client.delete(store.keys.leases)
