"""Blocking access to the store, for threads. Whatever goes wrong there is raised as StoreUnavailable."""

import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import redis

from pfdf.errors import StoreFull, StoreUnavailable, TooFewReplicas
from pfdf.store.connection.protocol import BusyError, Script, cluster_advice
from pfdf.store.connection.round_trips import Batcher, Command, Replication, SendBatch, raise_if_error, round_trip
from pfdf.store.connection.timeouts import DEFAULT_TIMEOUT_SECONDS, Timeouts, repeat_while_busy, travel_time
from pfdf.store.connection.topology import Topology
from pfdf.store.connection.url import StoreAddress
from pfdf.store.keys import Keys

LONG_JOB_RECORDS = 2000
"""A script over more records than this is a long job: it may keep the store from answering others in time."""

_MAX_BATCHED_BYTES = 8000  # A larger request goes alone, so that on a slow link it holds up no small ones.

# How long a long job is announced to take
_JOB_BASE_SECONDS = 2
_JOB_RECORDS_PER_SECOND = 2000
_MAX_JOB_SECONDS = 60.0

# How long the store waits for its replicas
_REPLICA_WAIT_SHARE = 0.75  # Of the timeout, so that the store gives up and answers before we give up on it.
_MAX_REPLICA_TRAVEL_SECONDS = 10

# Without these two, each of many queued requests would wait out a timeout of its own, one after another.
_FAIL_FAST_SECONDS = 0.5  # After a timeout, requests fail at once for this long.
_MAX_WAIT_TO_LOCATE_SECONDS = 0.5  # A thread that has waited longer for another's failed search starts no new one.

_CLOCK_READING_LIFETIME_SECONDS = 1  # Our clock and the store's drift apart by next to nothing in this time.
_MAX_REASON_CHARACTERS = 200  # An error from the store may quote a whole request.

_NOTICE = Script("notice")


class _ClockReading(NamedTuple):
    """What the store's clock showed, and when by our monotonic clock that answer arrived."""

    store_milliseconds: int
    received_at: float


class Connection:
    """A process's access to the store's primary. All threads share it, and it follows a failover.

    It keeps a pool of network connections, which it opens when they are first needed. All keys start with `key_prefix`,
    and `timeout` is the seconds for which the store may be silent.
    """

    def __init__(self, url: str, key_prefix: str = "pfdf", timeout: float = DEFAULT_TIMEOUT_SECONDS) -> None:
        self.keys = Keys(key_prefix)
        self.topology = Topology(url, self.keys.meta, timeout)
        self.timeouts = Timeouts(timeout)
        self.address: StoreAddress | None = None
        """Where the primary was when it was last located."""
        self.generation = 0
        """Rises when open connections may lead to the wrong server, or nowhere. `AsyncConnection` then reconnects."""
        self._client: redis.Redis | None = None
        # By client, so that none gets another's commands, and by number of replicas, so that no read waits for those.
        self._batchers: dict[tuple[redis.Redis, int], Batcher] = {}
        self._locating_lock = threading.Lock()
        self._address_valid_until = 0.0
        self._fail_fast_until = 0.0
        self._clock_reading: _ClockReading | None = None

    # Finding the primary

    @property
    def is_located(self) -> bool:
        """Whether `address` is recent enough to be taken for the primary's."""
        return time.monotonic() < self._address_valid_until

    def locate_primary(self) -> StoreAddress:
        """Ask where the primary is now, and turn to it if it has moved."""
        with self._locating_lock:
            return self._locate_under_lock()

    def locate_if_needed(self) -> StoreAddress:
        """Return the primary's address, and ask for it only if it is not known. Threads that call together ask once."""
        called_at = time.monotonic()
        with self._locating_lock:
            if self.address and self.is_located:
                return self.address
            if time.monotonic() > called_at + _MAX_WAIT_TO_LOCATE_SECONDS:
                raise StoreUnavailable("the store's primary cannot be found")
            return self._locate_under_lock()

    def _locate_under_lock(self) -> StoreAddress:
        asked_at = time.monotonic()
        try:
            address = self.topology.find_primary()
        except (redis.RedisError, OSError) as error:
            raise StoreUnavailable(_reason(error)) from error
        if address != self.address:
            self.address = address
            self.reset()
        self._address_valid_until = asked_at + self.topology.primary_lifetime
        return address

    def reset(self) -> None:
        """Give up all open connections. New ones may reach another server, even at the same address."""
        old_client = self._client
        self._client = None
        self._batchers = {}
        self._clock_reading = None
        self.generation += 1
        if old_client:
            old_client.connection_pool.disconnect(inuse_connections=False)

    def close(self) -> None:
        """Close all connections, even those in use. A later request opens a new one."""
        if self._client:
            self._client.connection_pool.disconnect()
        self.topology.close()

    # Requests

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Lend a `redis.Redis` for the primary, and turn its errors into StoreUnavailable or a subclass of that."""
        if time.monotonic() < self._fail_fast_until:
            raise StoreUnavailable("the store did not answer in time")
        client = self._client_for_primary()
        try:
            yield client
        except redis.exceptions.OutOfMemoryError as error:
            raise StoreFull(_reason(error)) from error
        except TooFewReplicas as error:  # This primary may be cut off, and about to be replaced.
            self._drop_connections(client, error)
            raise
        except (redis.RedisError, OSError) as error:
            if isinstance(error, redis.TimeoutError | BusyError):
                self._fail_fast_until = time.monotonic() + _FAIL_FAST_SECONDS
            self._drop_connections(client, error)
            advice = None if self.topology.kind else cluster_advice(error)
            raise StoreUnavailable(advice or _reason(error)) from error

    def run_script(
        self,
        script: Script,
        keys: Sequence[str],
        arguments: Sequence[Any],
        *,
        replicas: int = 0,
        records: int = 0,
        batched: bool = False,
    ) -> Any:
        """Run a script in the store, and return its result.

        `replicas` is how many replicas must have what it wrote; if fewer confirm that, TooFewReplicas is raised.
        `records` is about how many records it works on; a script over many is first announced as a long job.
        With `batched`, a small script may wait for one round trip, to share the next with other threads' scripts.
        """
        byte_count = count_bytes(arguments)
        is_long_job = records > LONG_JOB_RECORDS
        is_batched = batched and byte_count <= _MAX_BATCHED_BYTES and not is_long_job
        travel_seconds = travel_time(byte_count)
        announcement = self._announcing_job(records, travel_seconds) if is_long_job else nullcontext()
        with announcement, self.client() as client:
            replication = self._replication(replicas, travel_seconds)
            send_batch = partial(self._send_batch, client, self.generation, replication)
            batcher = self._batcher_for(client, replicas) if is_batched else None
            try:
                return self._execute(("EVALSHA", script.digest, len(keys), *keys, *arguments), send_batch, batcher)
            except redis.exceptions.NoScriptError:  # This server has not seen the script yet.
                return self._execute(("EVAL", script.source, len(keys), *keys, *arguments), send_batch, batcher=None)

    def run_script_for_each(self, script: Script, calls: Sequence[tuple[Sequence[str], Sequence[Any]]]) -> list[Any]:
        """Run a short script once for each pair of keys and arguments, in one round trip. Return the results."""
        with self.client() as client:
            pipeline = client.pipeline(transaction=False)
            for index, (keys, arguments) in enumerate(calls):
                if index == 0:  # The server keeps the source, so the other calls need only the digest.
                    pipeline.execute_command("EVAL", script.source, len(keys), *keys, *arguments)
                else:
                    pipeline.execute_command("EVALSHA", script.digest, len(keys), *keys, *arguments)
            results: list[Any] = pipeline.execute()
            return results

    def _client_for_primary(self) -> redis.Redis:
        # The usual case takes no lock, so that it does not wait while another thread asks the Sentinels.
        address = self.address if self.address and self.is_located else self.locate_if_needed()
        client = self._client
        if client is None:
            client = self.topology.make_client(address, self.timeouts.timeout, self.timeouts)
            self._client = client
            if address != self.address:  # Another thread has just followed a failover.
                self.reset()
        return client

    def _drop_connections(self, failed_client: redis.Redis, error: Exception) -> None:
        """See that later requests do not use the connections of a client that has failed."""
        if failed_client is self._client:
            self.reset()
        elif isinstance(error, redis.ConnectionError):  # It has been replaced already, and its successor may be sound.
            failed_client.connection_pool.disconnect(inuse_connections=False)

    def _batcher_for(self, client: redis.Redis, replicas: int) -> Batcher:
        key = (client, replicas)
        return self._batchers.get(key) or self._batchers.setdefault(key, Batcher())

    def _send_batch(
        self, client: redis.Redis, generation: int, replication: Replication | None, commands: Sequence[Command]
    ) -> list[Any]:
        """Send commands, unless they have waited since `generation` and their server may no longer be the primary."""
        if generation != self.generation:
            raise redis.ConnectionError("the connection was given up while the request waited for its turn")
        return round_trip(client.connection_pool, self.timeouts, replication, commands)

    def _replication(self, replicas: int, travel_seconds: float) -> Replication | None:
        """What to wait for after a write that takes this long to travel. None if no replica needs to confirm it."""
        if not replicas:
            return None
        wait_seconds = _REPLICA_WAIT_SHARE * self.timeouts.timeout + min(travel_seconds, _MAX_REPLICA_TRAVEL_SECONDS)
        return Replication(replicas, wait_seconds)

    def _execute(self, command: Command, send_batch: SendBatch, batcher: Batcher | None) -> Any:
        """Send one command, alone or through a batcher, until the store takes it. Return its result."""

        def attempt() -> Any:
            reply = batcher.send(command, send_batch) if batcher else send_batch([command])[0]
            return raise_if_error(reply)

        return repeat_while_busy(self.timeouts, attempt)

    @contextmanager
    def _announcing_job(self, record_count: int, travel_seconds: float) -> Iterator[None]:
        """Tell all workers that the store will be busy, so that they wait for it and do not take it for dead."""
        seconds = min(_MAX_JOB_SECONDS, _JOB_BASE_SECONDS + travel_seconds + record_count / _JOB_RECORDS_PER_SECOND)
        job_id = secrets.token_hex(8)
        self.run_script(_NOTICE, [self.keys.notices], [job_id, seconds])
        self.timeouts.expect_job(job_id, seconds)
        try:
            yield
        finally:  # 0 seconds say that the job has ended.
            self.timeouts.expect_job(job_id, 0)
            with suppress(StoreUnavailable):
                self.run_script(_NOTICE, [self.keys.notices], [job_id, 0])

    # The store's clock

    def now_milliseconds(self) -> int:
        """The store's time in milliseconds since 1970, or a little less.

        The store is asked once a second at most. In between, our own clock carries its last answer forward.
        """
        reading = self._clock_reading
        if reading is None or time.monotonic() > reading.received_at + _CLOCK_READING_LIFETIME_SECONDS:
            with self.client() as client:
                seconds, microseconds = client.time()
            reading = _ClockReading(seconds * 1000 + microseconds // 1000, time.monotonic())
            self._clock_reading = reading
        elapsed_seconds = time.monotonic() - reading.received_at
        return reading.store_milliseconds + int(elapsed_seconds * 1000)

    def forget_clock(self) -> None:
        """Have the next call of `now_milliseconds` ask the store, whose clock may have jumped."""
        self._clock_reading = None


def count_bytes(arguments: Sequence[Any]) -> int:
    """About how many bytes a script's arguments have. Only byte strings count, since all others are short."""
    return sum(len(argument) for argument in arguments if isinstance(argument, bytes))


def _reason(error: Exception) -> str:
    """A short text for the operator, which is never empty."""
    return str(error)[:_MAX_REASON_CHARACTERS] or type(error).__name__
