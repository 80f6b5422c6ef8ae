"""Leases, by which one worker among all nodes holds a duty, and the writes that only a holder may make."""

import os
import secrets
import socket
import time
from collections.abc import Collection, Sequence
from contextlib import suppress

from pfdf.errors import StoreUnavailable, TooFewReplicas
from pfdf.store.change import Change, Conflict
from pfdf.store.connection import Script
from pfdf.store.store import Store

TERM = 6.0  # seconds. With six looks in a term, a dead holder's duty moves within seven.
_LEASES = Script("leases")
_GIVEN_UP = "not "
_FAILOVER = "the store has a new primary"


class Leases:
    """`node` tells this worker's node from all others."""

    def __init__(self, store: Store, node: str = "", term: float = TERM) -> None:
        self.store, self._keys, self.node, self.term = store, store.keys, node, term
        self.holder = f"{socket.gethostname()}/{os.getpid()}/{secrets.token_hex(3)}"
        self._until: dict[str, float] = {}
        self._granted_by = store.connection.address
        self._failure: dict[str, str] = {}  # Why the last try to renew each lease failed.

    def renew(self, duties: Sequence[str], replicated: Collection[str] = ()) -> None:
        """A lease that has lapsed stays so until it is forgotten, since another worker may have had it in between.

        Those that are `replicated` count only once the replicas have them, so that a failover cannot forget them.
        """
        connection, replicas = self.store.connection, self.store.bounds.replicas if replicated else 0
        asked, address, unconfirmed = time.monotonic(), connection.address, set[str]()
        arguments = [self.holder, self.node, int(self.term * 1000), int(bool(replicas)), *duties]
        try:
            left = connection.run(_LEASES, [self._keys.leases], arguments, replicas=replicas)
        except TooFewReplicas as error:
            left, unconfirmed = error.result, set(replicated)
        except StoreUnavailable as error:
            self._failure = dict.fromkeys(duties, f"the store did not renew it ({error.reason})")
            raise
        self._failure = dict.fromkeys(unconfirmed, "the store's replicas did not confirm it")
        if address != self._granted_by:
            self._failure = dict.fromkeys(duties, _FAILOVER)
        until = {duty: ends if self.holds(duty) else 0 for duty, ends in self._until.items()}
        for duty, milliseconds in zip(duties, left, strict=True):
            if not milliseconds:
                self._failure[duty] = "another worker has taken it"
            if duty in until and not (until[duty] and milliseconds):
                until[duty] = 0
            elif milliseconds and duty not in unconfirmed:
                until[duty] = asked + milliseconds / 1000
        self._until, self._granted_by = until, address

    def holds(self, duty: str) -> bool:
        """By our own clock, so a worker that was frozen knows that it has lost the duty before it acts."""
        return time.monotonic() < self._until.get(duty, 0) and self._granted_by == self.store.connection.address

    def reason_for_loss(self, duty: str) -> str:
        """Why this worker no longer holds a lease, in words for the log."""
        if self._granted_by != self.store.connection.address:
            return _FAILOVER
        return self._failure.get(
            duty, f"it was not renewed within {self.term:g} s, as this worker or the store was stalled"
        )

    def forget(self, duty: str) -> None:
        """Once the duty's work has ended, its lease may be taken anew."""
        self._until.pop(duty, None)

    def release(self, duty: str, *, to_other_nodes: bool = False) -> None:
        """With `to_other_nodes`, this node's workers cannot take it for a term."""
        self.forget(duty)
        change = self.fenced(duty)
        change.command("HDEL", self._keys.leases, duty, f"{duty}:until", f"{duty}:term")
        if to_other_nodes:
            term = int(self.term * 1000)
            lease = duty, _GIVEN_UP + self.node, f"{duty}:until", self.store.connection.now() + term
            change.command("HSET", self._keys.leases, *lease, f"{duty}:term", term)
        with suppress(Conflict):
            change.commit()

    def fenced(self, duty: str) -> Change:
        """A change that fails with Conflict unless we still hold the duty."""
        change = self.store.change()
        change.expect(self._keys.leases, duty, self.holder.encode())
        return change


def holders(store: Store) -> dict[str, str]:
    """Who holds each duty."""
    with store.connection.client() as client:
        leases = {key.decode(): value.decode() for key, value in client.hgetall(store.keys.leases).items()}
    now = store.connection.now()
    running = (duty for duty in leases if int(leases.get(f"{duty}:until", 0)) > now)
    return {duty: leases[duty] for duty in running if not leases[duty].startswith(_GIVEN_UP)}


def void_leases(store: Store) -> None:
    """For a store that no other node can be using: its holders are dead, so nobody need wait for them."""
    with store.connection.client() as client:
        client.delete(store.keys.leases)
