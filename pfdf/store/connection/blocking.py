"""Blocking access to the store, for threads. Whatever goes wrong there is raised as StoreUnavailable."""

import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import hiredis
import redis

from pfdf.errors import StoreFull, StoreUnavailable, TooFewReplicas
from pfdf.store.connection.busy import repeat_while_busy
from pfdf.store.connection.replies import BusyError
from pfdf.store.connection.scripts import Script
from pfdf.store.connection.timeouts import DEFAULT_TIMEOUT_SECONDS, Timeouts, travel_time
from pfdf.store.connection.topology import Topology
from pfdf.store.connection.url import StoreAddress
from pfdf.store.keys import Keys

LONG_JOB_RECORDS = 2000
"""A script over more records than this is a long job: it may keep the store from answering others in time."""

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
            raise StoreUnavailable(_reason(error)) from error

    def run_script(
        self, script: Script, keys: Sequence[str], arguments: Sequence[Any], *, replicas: int = 0, records: int = 0
    ) -> Any:
        """Run a script in the store, and return its result.

        `replicas` is how many replicas must have what it wrote; if fewer confirm that, TooFewReplicas is raised.
        `records` is about how many records it works on; a script over many is first announced as a long job.
        """
        is_long_job = records > LONG_JOB_RECORDS
        travel_seconds = travel_time(count_bytes(arguments)) if replicas or is_long_job else 0
        announcement = self._announcing_job(records, travel_seconds) if is_long_job else nullcontext()
        with announcement, self.client() as client:
            try:
                command = ("EVALSHA", script.digest, len(keys), *keys, *arguments)
                return self._execute(client, command, replicas, travel_seconds)
            except redis.exceptions.NoScriptError:  # This server has not seen the script yet.
                command = ("EVAL", script.source, len(keys), *keys, *arguments)
                return self._execute(client, command, replicas, travel_seconds)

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

    def _execute(self, client: Any, command: tuple[Any, ...], replicas: int, travel_seconds: float) -> Any:
        """Send one command and return its result, after waiting for that many replicas."""
        # Every write comes this way, and `client.execute_command` would cost as much time as the script itself.
        pool = client.connection_pool
        connection = repeat_while_busy(self.timeouts, pool.get_connection)  # A new one may have to select a database.
        try:
            if replicas:
                return self._execute_replicated(connection, command, replicas, travel_seconds)
            return repeat_while_busy(self.timeouts, partial(_send_and_read, connection, command))
        finally:
            pool.release(connection)

    def _execute_replicated(
        self, connection: Any, command: tuple[Any, ...], replicas: int, travel_seconds: float
    ) -> Any:
        """Send one command and return its result. Raise TooFewReplicas unless that many confirm its writes in time."""
        wait_seconds = _REPLICA_WAIT_SHARE * self.timeouts.timeout
        wait_seconds += min(travel_seconds, _MAX_REPLICA_TRAVEL_SECONDS)
        wait_command = ("WAIT", replicas, int(1000 * wait_seconds))  # It counts only the writes of its own connection.

        result, confirmed_replicas = repeat_while_busy(
            self.timeouts, partial(_send_with_wait, connection, command, wait_command)
        )
        if isinstance(confirmed_replicas, BusyError):  # The write is done, so only WAIT may be repeated.
            confirmed_replicas = repeat_while_busy(self.timeouts, partial(_send_and_read, connection, wait_command))
        if isinstance(confirmed_replicas, Exception):
            raise confirmed_replicas
        if confirmed_replicas < replicas:
            raise TooFewReplicas(f"{confirmed_replicas} of {replicas} replicas confirmed the write", result)
        return result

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


def _send_and_read(connection: Any, command: tuple[Any, ...]) -> Any:
    connection.send_packed_command([hiredis.pack_command(command)], check_health=False)
    return connection.read_response()


def _send_with_wait(connection: Any, command: tuple[Any, ...], wait_command: tuple[Any, ...]) -> tuple[Any, Any]:
    """Send both in one round trip, and return both replies. The first one's error is raised, and WAIT's returned."""
    request = [hiredis.pack_command(command), hiredis.pack_command(wait_command)]
    connection.send_packed_command(request, check_health=False)
    result = _read_reply_or_error(connection)
    wait_reply = _read_reply_or_error(connection)
    if isinstance(result, Exception):
        raise result
    return result, wait_reply


def _read_reply_or_error(connection: Any) -> Any:
    try:
        return connection.read_response()
    except redis.ResponseError as error:
        return error


def _reason(error: Exception) -> str:
    """A short text for the operator, which is never empty."""
    return str(error)[:_MAX_REASON_CHARACTERS] or type(error).__name__
