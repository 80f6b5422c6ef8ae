"""Blocking access to the store. Whatever goes wrong there leaves as StoreUnavailable."""

import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import hiredis
import redis

from pfdf.errors import StoreFull, StoreUnavailable, TooFewReplicas
from pfdf.store.connection.scripts import Script
from pfdf.store.connection.timeouts import TIMEOUT, Timeouts, travel_time
from pfdf.store.connection.topology import Address, Topology
from pfdf.store.keys import Keys

LARGE = 2000  # records in one script, from which it may keep others waiting
_LONGEST_JOB = 60.0  # seconds
_REST = 0.5  # After a time-out, fail at once for this long, so that queued requests do not each wait their turn.
_NOTICE, _QUIETLY = Script("notice"), nullcontext()


class Connection:
    def __init__(self, url: str, name: str = "pfdf", timeout: float = TIMEOUT) -> None:
        self.keys = Keys(name)
        self.topology = Topology(url, self.keys.meta, timeout)
        self.timeouts = Timeouts(timeout)
        self.address: Address | None = None
        self.generation = 0
        """Rises when open connections may lead to the wrong server, or nowhere."""
        self._client: redis.Redis | None = None
        self._locating = threading.Lock()
        self._located_until = self._resting_until = 0.0
        self._clock: tuple[int, float] | None = None

    @property
    def located(self) -> bool:
        """Whether `address` may be taken for the primary's."""
        return time.monotonic() < self._located_until

    def locate(self, *, unless_located: bool = False) -> Address:
        """Follows a failover."""
        asked = time.monotonic()
        with self._locating:
            if unless_located and self.address and self.located:
                return self.address
            if unless_located and time.monotonic() > asked + _REST:
                raise StoreUnavailable("the store's primary cannot be found")
            asked = time.monotonic()
            try:
                address = self.topology.locate()
            except (redis.RedisError, OSError) as error:
                raise StoreUnavailable(_reason(error)) from error
            if address != self.address:
                self.address = address
                self.reset()
            self._located_until = asked + self.topology.lasts
            return address

    def reset(self) -> None:
        """Gives up all open connections. Behind one address, new ones may reach another server."""
        old, self._client, self._clock = self._client, None, None
        self.generation += 1
        if old:
            old.connection_pool.disconnect(inuse_connections=False)

    @contextmanager
    def client(self, *, bulky: bool = False) -> Iterator[Any]:
        """A `bulky` job may keep the store busy for a minute."""
        if time.monotonic() < self._resting_until:
            raise StoreUnavailable("the store did not answer in time")
        address = self.address if self.address and self.located else self.locate(unless_located=True)
        client = self._client
        if client is None:
            client = self._client = self.topology.client(address, self.timeouts.timeout, self.timeouts)
            if address != self.address:  # Another thread has just followed a failover.
                self.reset()
        with self._announced(_LONGEST_JOB) if bulky else _QUIETLY:
            try:
                yield client
            except redis.exceptions.OutOfMemoryError as error:
                raise StoreFull(_reason(error)) from error
            except (redis.RedisError, OSError, TooFewReplicas) as error:
                if isinstance(error, redis.TimeoutError):
                    self._resting_until = time.monotonic() + _REST
                if client is self._client:
                    self.reset()
                elif isinstance(error, redis.ConnectionError):
                    client.connection_pool.disconnect(inuse_connections=False)
                if isinstance(error, TooFewReplicas):
                    raise
                raise StoreUnavailable(_reason(error)) from error

    def run(
        self,
        script: Script,
        keys: Sequence[str],
        arguments: Sequence[Any],
        *,
        bulky: bool = False,
        replicas: int = 0,
        records: int = 0,
    ) -> Any:
        """Runs a script over about that many records, and waits until that many replicas have what it wrote."""
        travel = travel_time(size_of(arguments)) if replicas or records > LARGE else 0
        wait = int(1000 * (0.75 * self.timeouts.timeout + min(travel, 10)))
        job = min(_LONGEST_JOB, 2 + travel + records / LARGE) if records > LARGE else 0
        with self._announced(job) if job else _QUIETLY, self.client(bulky=bulky) as client:
            try:
                return _call(client, ("EVALSHA", script.digest, len(keys), *keys, *arguments), replicas, wait)
            except redis.exceptions.NoScriptError:
                return _call(client, ("EVAL", script.source, len(keys), *keys, *arguments), replicas, wait)

    def run_each(self, script: Script, calls: Sequence[tuple[Sequence[str], Sequence[Any]]]) -> list[Any]:
        """Runs a short script with each of these keys and arguments, in one round trip."""
        with self.client() as client:
            pipeline = client.pipeline(transaction=False)
            for number, (keys, arguments) in enumerate(calls):  # The first call leaves it with the server.
                pipeline.execute_command(
                    *(("EVALSHA", script.digest) if number else ("EVAL", script.source)), len(keys), *keys, *arguments
                )
            results: list[Any] = pipeline.execute()
            return results

    def now(self) -> int:
        """The store's clock in milliseconds, or a little less."""
        clock = self._clock
        if clock is None or time.monotonic() > clock[1] + 1:
            with self.client() as client:
                seconds, micros = client.time()
            clock = self._clock = seconds * 1000 + micros // 1000, time.monotonic()
        return clock[0] + int((time.monotonic() - clock[1]) * 1000)

    def forget_clock(self) -> None:
        self._clock = None

    def close(self) -> None:
        if self._client:
            self._client.connection_pool.disconnect()
        self.topology.close()

    @contextmanager
    def _announced(self, seconds: float) -> Iterator[None]:
        """Tells all workers that the store will be busy, so that they wait for it and do not take it for dead."""
        name = secrets.token_hex(8)
        self.run(_NOTICE, [self.keys.notices], [name, seconds])
        self.timeouts.expect_job(name, seconds)
        try:
            yield
        finally:
            self.timeouts.expect_job(name, 0)
            with suppress(StoreUnavailable):
                self.run(_NOTICE, [self.keys.notices], [name, 0])


def size_of(arguments: Sequence[Any]) -> int:
    return sum(len(each) for each in arguments if isinstance(each, bytes))


def _call(client: Any, command: tuple[Any, ...], replicas: int, milliseconds: int) -> Any:
    if not replicas:
        connection = client.connection_pool.get_connection()  # The client's own way costs as much as a script does.
        try:
            connection.send_packed_command([hiredis.pack_command(command)], check_health=False)
            return connection.read_response()
        finally:
            client.connection_pool.release(connection)
    pipeline = client.pipeline(transaction=False)  # WAIT counts the writes of its own connection.
    pipeline.execute_command(*command).wait(replicas, milliseconds)
    result, reached = pipeline.execute(raise_on_error=False)
    for answer in (result, reached):
        if isinstance(answer, Exception):
            raise answer
    if reached < replicas:
        raise TooFewReplicas(f"{reached} of {replicas} replicas confirmed the write", result)
    return result


def _reason(error: Exception) -> str:
    return str(error)[:200] or type(error).__name__
