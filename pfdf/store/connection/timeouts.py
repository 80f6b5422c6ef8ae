"""Decides how long the store may be silent or busy before it counts as unavailable.

The timeout is short, so that a dead store is noticed soon. Two things earn the store more time:

- A large request, which takes time to travel.
- A long job: a script over many records, during which the store answers nobody. The worker that runs it announces it
  to all others first (see `Connection.run_script` and `nonblocking.follow_notices`).

While a script runs, the store is at first silent. After its `busy-reply-threshold` it answers BUSY instead, and does
not run the command. Both mean the same, so a request that gets BUSY is repeated for as long as silence is borne.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import redis
from redis.client import Pipeline

from pfdf.store.connection.protocol import BusyError

DEFAULT_TIMEOUT_SECONDS = 1.2
"""The default of the setting PFDF_STORE_TIMEOUT."""

_SLOWEST_LINK_BYTES_PER_SECOND = 50_000  # The slowest link to the store over which large writes must still work.
_PIECE_BYTES = 32_000  # The slowest link carries this much within the default timeout.

# Thresholds for a request's travel time, as fractions of the timeout.
_LARGE_REQUEST_SHARE = 1 / 2  # Above this, the request follows a PING and is sent in pieces.
_NEGLIGIBLE_SHARE = 1 / 20  # Above this, the travel time is added to the wait for the answer.

T = TypeVar("T")

BUSY_PAUSE_SECONDS = 0.05
"""The time between tries. It is short, so that a request gets its turn between two long jobs."""


def travel_time(byte_count: int) -> float:
    """For how many seconds a request of this size may still lie in the network's buffers, after we have sent it."""
    return byte_count / _SLOWEST_LINK_BYTES_PER_SECOND


class Timeouts:
    """The store's timeout in seconds, and the long jobs for which a process waits beyond it. Threads share it."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        # For each job, the time of the monotonic clock up to which it explains the store's silence.
        # The dict is replaced and never changed, so that only its writers need the lock.
        self._job_deadlines: dict[str, float] = {}
        self._writing = threading.Lock()

    def expect_job(self, job_id: str, seconds: float) -> None:
        """Note that a job may keep the store from answering for this long. Pass 0 to say that it has ended.

        After its end, a job counts for one more timeout, in which the store can answer those who have waited.
        """
        now = time.monotonic()
        with self._writing:
            deadlines = {other_id: deadline for other_id, deadline in self._job_deadlines.items() if deadline > now}
            deadlines[job_id] = now + (seconds or self.timeout)
            self._job_deadlines = deadlines

    def watch_known_jobs(self) -> Callable[[], bool]:
        """Return a function that says whether any of the jobs which are known now is still running.

        Jobs that are announced later do not count for it. If they did, a request could wait for ever.
        """
        job_ids = list(self._job_deadlines)

        def is_job_running() -> bool:
            return any(time.monotonic() < self._job_deadlines.get(job_id, 0) for job_id in job_ids)

        return is_job_running

    def extend_connection_class(self, base: type) -> type:
        """Make a subclass of one of redis-py's blocking connection classes, which waits as this module says."""
        return type(base.__name__, (_ExtendedTimeoutMixin, base), {"timeouts": self})


class _ExtendedTimeoutMixin(redis.connection.AbstractConnection):
    """Makes a blocking connection of redis-py wait longer after a large request, and during a long job."""

    timeouts: Timeouts
    _travel_seconds = 0.0  # Of the request that was sent last.

    def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        """Send a request, which is given as a list of byte strings."""
        travel_seconds = travel_time(sum(map(len, command)))
        if travel_seconds > _LARGE_REQUEST_SHARE * self.timeouts.timeout:
            # We will wait long for the answer, so first see that the connection is alive.
            self.send_packed_command([b"PING\r\n"])
            self.read_response()
            command = _in_pieces(command)
        self._travel_seconds = travel_seconds
        super().send_packed_command(command, check_health)  # type: ignore[no-untyped-call]

    def read_response(self, *arguments: Any, **options: Any) -> Any:
        """Read one answer. After a timeout, go on reading for as long as a long job explains the silence."""
        options["disconnect_on_error"] = False  # After a timeout, we may still want the answer.
        attempt_options = options
        if self._travel_seconds > _NEGLIGIBLE_SHARE * self.timeouts.timeout:
            attempt_options = options | {"timeout": self.timeouts.timeout + self._travel_seconds}

        is_job_running = None
        while True:
            try:
                return super().read_response(*arguments, **attempt_options)
            except redis.ResponseError:
                raise  # The store has answered, so the connection is sound.
            except BaseException as error:
                if is_job_running is None:
                    is_job_running = self.timeouts.watch_known_jobs()
                if not (isinstance(error, redis.TimeoutError) and is_job_running()):
                    self.disconnect()  # type: ignore[no-untyped-call]
                    raise
                attempt_options = options  # The request has had its travel time.


def _in_pieces(command: Iterable[bytes]) -> Iterator[memoryview]:
    """Cut a request into pieces. The socket's timeout then applies to the sending of each, and not to the whole."""
    for part in command:
        for start in range(0, len(part), _PIECE_BYTES):
            yield memoryview(part)[start : start + _PIECE_BYTES]


class BusyWait:
    """Decides for how long one request is repeated: for the timeout, and then while an announced job is running.

    The timeout applies even if no job is known, since BUSY may reach us before the job's notice has been read.
    """

    def __init__(self, timeouts: Timeouts) -> None:
        self._timeouts = timeouts
        self._overdue_at = time.monotonic() + timeouts.timeout
        self._is_job_running: Callable[[], bool] | None = None  # About the jobs that were known once it was overdue.

    def may_try_again(self) -> bool:
        if time.monotonic() < self._overdue_at:
            return True
        if self._is_job_running is None:
            self._is_job_running = self._timeouts.watch_known_jobs()
        return self._is_job_running()


def repeat_while_busy(timeouts: Timeouts, request: Callable[[], T]) -> T:
    """Make a request until the store takes it, and return its result. Raises BusyError if that takes too long."""
    wait = BusyWait(timeouts)
    while True:
        try:
            return request()
        except BusyError:
            if not wait.may_try_again():
                raise
        time.sleep(BUSY_PAUSE_SECONDS)


class WaitingClient(redis.Redis):
    """A blocking client whose commands and pipelines are repeated while the store is busy."""

    def __init__(self, pool: redis.ConnectionPool, timeouts: Timeouts) -> None:
        super().__init__(connection_pool=pool)
        self._timeouts = timeouts

    def execute_command(self, *arguments: Any, **options: Any) -> Any:
        return repeat_while_busy(self._timeouts, partial(super().execute_command, *arguments, **options))

    def pipeline(self, transaction: bool = True, shard_hint: Any = None) -> Pipeline:
        pipeline = _WaitingPipeline(self.connection_pool, self.response_callbacks, transaction, shard_hint)
        pipeline.timeouts = self._timeouts
        return pipeline


class _WaitingPipeline(Pipeline):
    """A pipeline that is repeated whole. Unless it is a transaction, some of its commands may thus run twice."""

    timeouts: Timeouts

    def execute(self, raise_on_error: bool = True) -> list[Any]:
        commands = self.command_stack  # redis-py forgets them after each try.
        execute_once = super().execute

        def attempt() -> list[Any]:
            self.command_stack = list(commands)
            return execute_once(raise_on_error)

        return repeat_while_busy(self.timeouts, attempt)
