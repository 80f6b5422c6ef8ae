"""Decides how long the store may be silent before it counts as unavailable.

The timeout is short, so that a dead store is noticed soon. Two things earn the store more time:

- A large request, which takes time to travel.
- A long job: a script over many records, during which the store answers nobody. The worker that runs it announces it
  to all others first (see `Connection.run_script` and `MirrorSync.follow_notices`).

A store that answers BUSY gets as much time as a silent one: see `busy.py`.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import redis

DEFAULT_TIMEOUT_SECONDS = 1.2
"""The default of the setting PFDF_STORE_TIMEOUT."""

_SLOWEST_LINK_BYTES_PER_SECOND = 50_000  # The slowest link to the store over which large writes must still work.
_PIECE_BYTES = 32_000  # The slowest link carries this much within the default timeout.

# Thresholds for a request's travel time, as fractions of the timeout.
_LARGE_REQUEST_SHARE = 1 / 2  # Above this, the request follows a PING and is sent in pieces.
_NEGLIGIBLE_SHARE = 1 / 20  # Above this, the travel time is added to the wait for the answer.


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
