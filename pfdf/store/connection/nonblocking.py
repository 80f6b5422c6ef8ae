"""Reads from the store on the event loop, and the loops with which a worker learns of long jobs and of failovers.

Timeouts are counted here in ticks of a timer, and not in seconds. A tick that a busy event loop delays still counts as
one, so our own load is not mistaken for a store that hangs.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import hiredis
import redis
import redis.asyncio
from redis.asyncio.connection import DefaultParser
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from pfdf.errors import StoreUnavailable
from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.protocol import BusyError, Script, parse_error
from pfdf.store.connection.round_trips import Command
from pfdf.store.connection.timeouts import BUSY_PAUSE_SECONDS, DEFAULT_TIMEOUT_SECONDS, BusyWait, Timeouts

TICK_SECONDS = 0.25

_ONLY_CHECK_ROLE: Command = ()  # In place of a command: only check that the server is still the primary.

# With these errors a primary refuses writes, because its disk fails or it lacks replicas. Its reads are still right.
_WRITE_ONLY_ERRORS = ("MISCONF", "NOREPLICAS")

# For how many ticks, of a quarter of a second each, the store may be silent
RECONNECTING_READ_TICKS = 12  # The read may have to connect and log in first.
BLOCKING_READ_TICKS = 8  # The store is meant to be silent for BLOCK_MILLISECONDS of these.

BLOCK_MILLISECONDS = 1000  # The longest wait for a stream's next entry, and so the time between health checks.
RETRY_SECONDS = 0.2  # Between attempts to reach a store that is unavailable.
_LOCATE_INTERVAL_SECONDS = 0.4  # Well within the time for which the primary's address is trusted.

_ONLY_NEW_ENTRIES = b"$"  # For XREAD, in place of the id after which to read.


class AsyncConnection:
    """One connection from the event loop to the store's primary. It connects when needed, and again after a failure.

    It takes one request at a time. Send only reads, since a request may be sent twice. The primary's address and the
    timeouts are those of the process's blocking `connection`.
    """

    def __init__(self, connection: Connection) -> None:
        self._blocking = connection
        self._redis_connection: redis.asyncio.Connection | None = None
        self._generation = 0  # That of the blocking connection, at the time when ours was opened.
        self._silence_timer = _SilenceTimer(connection.timeouts)
        self._parser_class = _parser_class_that_calls(self._silence_timer.data_arrived)

    async def execute(self, command: Command, max_silent_ticks: int) -> Any:
        """Send a command and return the reply.

        Raises StoreUnavailable if the store fails, or sends no byte for `max_silent_ticks`. That limit holds for the
        default timeout, and grows with a longer one. A long job (see `timeouts.py`) is waited for.
        """
        busy_wait = BusyWait(self._blocking.timeouts)
        time_limit = self._silence_timer.start(max_silent_ticks)
        try:
            async with time_limit:
                while True:
                    try:
                        return await self._exchange(command)
                    except BusyError:
                        if not busy_wait.may_try_again():
                            raise
                    await asyncio.sleep(BUSY_PAUSE_SECONDS)
        except redis.exceptions.NoScriptError:
            raise  # `run_script` handles it.
        except (redis.RedisError, OSError) as error:  # The time limit's TimeoutError is an OSError, without a text.
            if self._current_connection():
                self._blocking.reset()  # The threads' connections lead to the same server.
            await self.close()
            raise StoreUnavailable(str(error) or "the store did not answer in time") from error
        finally:
            self._silence_timer.stop()

    async def run_script(self, script: Script, keys: list[str], arguments: list[Any], max_silent_ticks: int) -> Any:
        """Run a script that only reads, and return its result. It fails as `execute` does."""
        try:
            return await self.execute(("EVALSHA", script.digest, len(keys), *keys, *arguments), max_silent_ticks)
        except redis.exceptions.NoScriptError:  # This server has not seen the script yet.
            return await self.execute(("EVAL", script.source, len(keys), *keys, *arguments), max_silent_ticks)

    async def check_role(self, max_silent_ticks: int) -> None:
        """Raise StoreUnavailable if the server has become a replica, or does not answer."""
        await self.execute(_ONLY_CHECK_ROLE, max_silent_ticks)

    async def close(self) -> None:
        if connection := self._redis_connection:
            self._redis_connection = None
            await connection.disconnect(nowait=True)

    def _current_connection(self) -> redis.asyncio.Connection | None:
        """The open connection, unless a failure or a failover has been noticed since it was opened."""
        return self._redis_connection if self._generation == self._blocking.generation else None

    async def _exchange(self, command: Command) -> Any:
        """Send a command on the open connection or else on a new one, and return the reply."""
        if not self._blocking.is_located:
            await asyncio.to_thread(self._blocking.locate_if_needed)

        if connection := self._current_connection():
            # This fails if the store has restarted since the last use. A read is safe to repeat on a new connection.
            with suppress(redis.ConnectionError):
                if command != _ONLY_CHECK_ROLE:
                    return await _send_and_read(connection, command)
                await self._refuse_replica(connection)
                return None

        connection = await self._reconnect()
        if command == _ONLY_CHECK_ROLE:
            return None  # Connecting has checked it.
        return await _send_and_read(connection, command)

    async def _reconnect(self) -> redis.asyncio.Connection:
        """Replace the connection by a new one, and check that it leads to a primary."""
        await self.close()
        # The generation is read first. If a thread follows a failover in between, the connection counts as outdated.
        self._generation = self._blocking.generation
        address = self._blocking.address
        assert address
        topology = self._blocking.topology
        options = topology.connection_options(address)
        options["socket_timeout"] = None  # The silence timer takes the place of both timeouts.
        options["socket_connect_timeout"] = None
        options["retry"] = Retry(NoBackoff(), 0)
        connection_class = topology.async_connection_class
        connection: redis.asyncio.Connection = connection_class(**options, parser_class=self._parser_class)
        self._redis_connection = connection
        await self._refuse_replica(connection)
        return connection

    async def _refuse_replica(self, connection: redis.asyncio.Connection) -> None:
        """Raise ReadOnlyError if the server is a replica, which would answer our reads with data that may be old.

        The test is a write that changes nothing, for a replica refuses even that.
        """
        try:
            await _send_and_read(connection, ("HDEL", self._blocking.keys.meta, ""))
        except redis.ReadOnlyError:
            raise redis.ReadOnlyError("the server is a replica, not the primary") from None
        except redis.ResponseError as error:
            if not str(error).startswith(_WRITE_ONLY_ERRORS):
                raise


class _SilenceTimer:
    """Counts the ticks in which the store sends nothing, and ends the request under way when they are too many."""

    # These are set anew for each request.
    _max_silent_ticks: int
    _silent_ticks: int
    _is_job_running: Callable[[], bool] | None  # About the jobs that were known when the answer became overdue.
    _time_limit: asyncio.Timeout
    _next_tick: asyncio.TimerHandle

    def __init__(self, timeouts: Timeouts) -> None:
        self._timeouts = timeouts

    def start(self, max_silent_ticks: int) -> asyncio.Timeout:
        """Begin to count for one request. Make the request within the time limit that is returned, then call `stop`."""
        self._max_silent_ticks = max_silent_ticks
        self._silent_ticks = 0
        self._is_job_running = None
        self._time_limit = asyncio.timeout(None)
        self._schedule_tick()
        return self._time_limit

    def data_arrived(self) -> None:
        self._silent_ticks = 0

    def stop(self) -> None:
        self._next_tick.cancel()

    def _schedule_tick(self) -> None:
        self._next_tick = asyncio.get_running_loop().call_later(TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        self._silent_ticks += 1
        if self._may_wait_longer():
            self._schedule_tick()
        else:
            self._time_limit.reschedule(0)  # A time in the past, so it expires at once.

    def _may_wait_longer(self) -> bool:
        timeout_factor = max(1, self._timeouts.timeout / DEFAULT_TIMEOUT_SECONDS)
        if self._silent_ticks < math.ceil(self._max_silent_ticks * timeout_factor):
            self._is_job_running = None
            return True
        if self._is_job_running is None:
            self._is_job_running = self._timeouts.watch_known_jobs()
        return self._is_job_running()


def _parser_class_that_calls(on_data: Callable[[], None]) -> type:
    """Make a reply parser for redis-py that calls `on_data` whenever bytes arrive, even in the middle of a reply."""

    class ReportingParser(DefaultParser):  # type: ignore[misc, valid-type]
        """redis-py's own parser, which also reports each read from the socket, and reads errors as we do."""

        parse_error = staticmethod(parse_error)

        async def read_from_socket(self) -> None:
            await super().read_from_socket()
            on_data()

    return ReportingParser


async def _send_and_read(connection: redis.asyncio.Connection, command: Command) -> Any:
    await connection.send_packed_command([hiredis.pack_command(command)], check_health=False)
    return await connection.read_response()


async def follow_notices(connection: Connection) -> None:
    """Learn of other workers' long jobs before they make the store silent, until cancelled.

    A job's worker announces its start and end by notices in a stream. After each second without a notice, this checks
    that the server is still the primary.
    """
    reader = AsyncConnection(connection)
    last_notice_id = _ONLY_NEW_ENTRIES
    try:
        while True:
            try:
                last_notice_id = await _read_notices(connection, reader, last_notice_id)
            except StoreUnavailable:
                last_notice_id = _ONLY_NEW_ENTRIES
                await asyncio.sleep(RETRY_SECONDS)
    finally:
        await reader.close()


async def _read_notices(connection: Connection, reader: AsyncConnection, last_notice_id: bytes) -> bytes:
    """Wait for the notices after the given one, and pass them to the timeouts. Return the id of the last."""
    command = ("XREAD", "BLOCK", BLOCK_MILLISECONDS, "STREAMS", connection.keys.notices, last_notice_id)
    streams = await reader.execute(command, BLOCKING_READ_TICKS)
    if not streams:
        await reader.check_role(RECONNECTING_READ_TICKS)
        return last_notice_id
    _stream_name, notices = streams[0]
    for notice_id, (job_id, seconds) in notices:
        connection.timeouts.expect_job(job_id.decode(), float(seconds))
        last_notice_id = notice_id
    return last_notice_id


async def follow_failovers(connection: Connection) -> None:
    """Keep asking the Sentinels or the Cluster where the primary is, until cancelled."""
    if not connection.topology.kind:
        return  # A single server has no failovers.
    while True:
        await asyncio.sleep(_LOCATE_INTERVAL_SECONDS)
        await locate_primary(connection)


async def locate_primary(connection: Connection) -> None:
    """Ask once where the primary is. A failure is left for the next request to report."""
    with suppress(StoreUnavailable):
        await asyncio.to_thread(connection.locate_primary)
