"""How long the store may stay silent before it counts as away. A large request, or a large job, earns it more time."""

import time
from collections.abc import Callable
from typing import Any

import redis

TIMEOUT = 1.2  # seconds
_SLOWEST_LINK = 50_000  # bytes a second
_PIECE = 32_000  # bytes, each with a time-out of its own


def travel_time(size: int) -> float:
    """For which a request of that size may still lie in buffers, once it has left us."""
    return size / _SLOWEST_LINK


class Timeouts:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._jobs: dict[str, float] = {}

    def expect_job(self, name: str, seconds: float) -> None:
        """Someone runs a script that may keep the store from answering for that long. 0 says that it has ended."""
        now = time.monotonic()
        running = {other: until for other, until in self._jobs.copy().items() if until > now}
        self._jobs = running | {name: now + (seconds or self.timeout)}

    def excuse(self) -> Callable[[], bool]:
        """Says whether a job that is known now still runs. Later ones do not count, or a wait could last for ever."""
        known = list(self._jobs)
        return lambda: any(time.monotonic() < self._jobs.get(name, 0) for name in known)

    def connection_class(self, base: type) -> type:
        return type(base.__name__, (_Patient, base), {"timeouts": self})


class _Patient(redis.connection.AbstractConnection):
    timeouts: Timeouts
    _extra = 0.0

    def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        extra = travel_time(sum(map(len, command)))
        if extra > self.timeouts.timeout / 2:  # Only a connection that has just answered is waited for so long.
            self.send_packed_command([b"PING\r\n"])
            self.read_response()
            command = (memoryview(part)[at : at + _PIECE] for part in command for at in range(0, len(part), _PIECE))
        self._extra = extra
        super().send_packed_command(command, check_health)  # type: ignore[no-untyped-call]

    def read_response(self, *arguments: Any, **options: Any) -> Any:
        options["disconnect_on_error"] = False
        longer = {"timeout": self.timeouts.timeout + self._extra} if self._extra > self.timeouts.timeout / 20 else {}
        excused = None
        while True:
            try:
                return super().read_response(*arguments, **options | longer)
            except redis.ResponseError:
                raise
            except BaseException as error:
                excused = excused or self.timeouts.excuse()
                if not (isinstance(error, redis.TimeoutError) and excused()):
                    self.disconnect()  # type: ignore[no-untyped-call]
                    raise
                longer = {}
