"""Blocking access to the store. Whatever goes wrong there leaves as StoreUnavailable."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import redis

from pfdf.errors import StoreUnavailable
from pfdf.store.connection.scripts import Script
from pfdf.store.connection.topology import Address, Topology
from pfdf.store.keys import Keys

QUICK, PATIENT = 1.2, 60.0  # seconds
_REST = 0.5  # After a time-out, fail at once for this long, so that queued requests do not each wait their turn.


class Connection:
    def __init__(self, url: str, name: str = "pfdf") -> None:
        self.keys = Keys(name)
        self.topology = Topology(url, self.keys.meta)
        self.address: Address | None = None
        self._clients: dict[bool, redis.Redis] = {}
        self._resting_until = 0.0

    def locate(self) -> Address:
        """Follows a failover."""
        with _translated():
            address = self.topology.locate()
        if address != self.address:
            self._clients = {False: self.topology.client(address, QUICK), True: self.topology.client(address, PATIENT)}
            self.address = address
        return address

    @contextmanager
    def client(self, *, bulky: bool = False) -> Iterator[Any]:
        """A `bulky` job may take long, but only once the store has shown that it answers."""
        if time.monotonic() < self._resting_until:
            raise StoreUnavailable("the store did not answer in time")
        if self.address is None:
            self.locate()
        with _translated():
            try:
                if bulky:
                    self._clients[False].ping()
                yield self._clients[bulky]
            except redis.TimeoutError:
                self._resting_until = time.monotonic() + _REST
                raise

    def run(
        self, script: Script, keys: Sequence[str], arguments: Sequence[Any], *, bulky: bool = False, replicas: int = 0
    ) -> Any:
        """Runs a script, and waits until that many replicas have what it wrote."""
        with self.client(bulky=bulky) as client:
            try:
                return _call(client, ("EVALSHA", script.digest, len(keys), *keys, *arguments), replicas, bulky)
            except redis.exceptions.NoScriptError:
                return _call(client, ("EVAL", script.source, len(keys), *keys, *arguments), replicas, bulky)

    def close(self) -> None:
        for client in self._clients.values():
            client.connection_pool.disconnect()


def _call(client: Any, command: tuple[Any, ...], replicas: int, bulky: bool) -> Any:
    if not replicas:
        return client.execute_command(*command)
    pipeline = client.pipeline(transaction=False)  # WAIT counts the writes of its own connection.
    pipeline.execute_command(*command).wait(replicas, 10_000 if bulky else 900)
    result, reached = pipeline.execute(raise_on_error=False)
    for answer in (result, reached):
        if isinstance(answer, Exception):
            raise answer
    if reached < replicas:
        raise StoreUnavailable(f"{reached} of {replicas} replicas confirmed the write")
    return result


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (redis.RedisError, OSError) as error:
        raise StoreUnavailable(str(error)[:200] or type(error).__name__) from error
