"""Repeats the requests that the store refuses with BUSY.

While a script runs, the store is at first silent. After its `busy-reply-threshold` it answers BUSY instead, and does
not run the command. Both mean the same, so BUSY is borne for as long as silence is: see `timeouts.py`.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import redis
from redis.client import Pipeline

from pfdf.store.connection.replies import BusyError
from pfdf.store.connection.timeouts import Timeouts

T = TypeVar("T")

BUSY_PAUSE_SECONDS = 0.05
"""The time between tries. It is short, so that a request gets its turn between two long jobs."""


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
