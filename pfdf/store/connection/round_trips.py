"""Sends commands to the store in one round trip, which threads may share, and waits for the replicas if need be.

It uses the connections of redis-py's pool directly. Every write comes this way, and redis-py's own `execute_command`
would cost as much time as the write's script.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import hiredis
import redis

from pfdf.errors import TooFewReplicas
from pfdf.store.connection.protocol import BusyError
from pfdf.store.connection.timeouts import Timeouts, repeat_while_busy

Command = tuple[Any, ...]
"""A Redis command's name and its arguments."""

SendBatch = Callable[[Sequence[Command]], list[Any]]
"""Sends commands in one round trip, and returns a reply for each. It raises an exception if the connection fails."""


class Replication(NamedTuple):
    """How many replicas must confirm some writes, and for how long the store waits for them."""

    replicas: int
    wait_seconds: float


def round_trip(
    pool: Any, timeouts: Timeouts, replication: Replication | None, commands: Sequence[Command]
) -> list[Any]:
    """Return the reply to each command. For a command that failed, the reply is an exception.

    A command whose reply is a BusyError has not been run. An error of the connection is raised.
    """
    connection = pool.get_connection()
    try:
        if replication is None:
            return _send_and_read(connection, commands)
        return _send_and_wait_for_replicas(connection, timeouts, replication, commands)
    finally:
        pool.release(connection)


def raise_if_error(reply: Any) -> Any:
    """Return a reply, or raise it if it is an exception."""
    if isinstance(reply, BaseException):
        raise reply
    return reply


def _send_and_wait_for_replicas(
    connection: Any, timeouts: Timeouts, replication: Replication, commands: Sequence[Command]
) -> list[Any]:
    # One WAIT covers all earlier writes on its own connection.
    wait_command = ("WAIT", replication.replicas, int(1000 * replication.wait_seconds))
    *replies, wait_reply = _send_and_read(connection, [*commands, wait_command])

    has_written = not all(isinstance(reply, Exception) for reply in replies)
    if has_written and isinstance(wait_reply, BusyError):
        wait_reply = _repeat_wait(connection, timeouts, wait_command)
    return [_unless_unconfirmed(reply, wait_reply, replication.replicas) for reply in replies]


def _repeat_wait(connection: Any, timeouts: Timeouts, wait_command: Command) -> Any:
    """Send a WAIT again until the store takes it, and return its reply."""

    def attempt() -> Any:
        (reply,) = _send_and_read(connection, [wait_command])
        return raise_if_error(reply)

    try:
        return repeat_while_busy(timeouts, attempt)
    except BusyError as error:
        return redis.TimeoutError(str(error))  # A BusyError would have the caller repeat writes that are done.
    except redis.ResponseError as error:
        return error


def _unless_unconfirmed(reply: Any, wait_reply: Any, replicas: int) -> Any:
    """Return a write's reply, or an exception in its place if too few replicas have confirmed the write."""
    if isinstance(reply, Exception):
        return reply
    if isinstance(wait_reply, Exception):
        return wait_reply
    if wait_reply < replicas:
        return TooFewReplicas(f"{wait_reply} of {replicas} replicas confirmed the write", reply)
    return reply


def _send_and_read(connection: Any, commands: Sequence[Command]) -> list[Any]:
    request = b"".join([hiredis.pack_command(command) for command in commands])
    connection.send_packed_command([request], check_health=False)
    return [_read_reply_or_error(connection) for _command in commands]


def _read_reply_or_error(connection: Any) -> Any:
    try:
        return connection.read_response()
    except redis.ResponseError as error:
        return error


class _Request:
    """One thread's command, and what has become of it."""

    def __init__(self, command: Command) -> None:
        self.command = command
        self.is_answered = False
        self.reply: Any = None
        self._asleep = threading.Lock()  # A lock that another thread releases is much cheaper than an Event.
        self._asleep.acquire()

    def answer(self, reply: Any) -> None:
        self.reply = reply
        self.is_answered = True

    def sleep_until_woken(self) -> None:
        self._asleep.acquire()

    def wake(self) -> None:
        self._asleep.release()


class Batcher:
    """Lets threads share round trips. Databases call this group commit.

    One batch of commands is on its way at a time. The commands that come meanwhile wait, and then go together as the
    next batch. The store syncs its disk once for all commands that arrive together. A lone command goes at once.

    There is no thread for this. Each batch is sent by the thread whose command is its first.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests: list[_Request] = []  # First those of the batch that is on its way, then those that wait.

    def send(self, command: Command, send_batch: SendBatch) -> Any:
        """Return the reply to a command. If the connection fails, return the exception in its place.

        All callers must pass a `send_batch` that does the same, since any one of them may send the others' commands.
        """
        request = _Request(command)
        with self._lock:
            is_first = not self._requests
            self._requests.append(request)
        if not is_first:
            request.sleep_until_woken()  # It is woken when it has been answered, or has become the first.
        if not request.is_answered:
            self._send_waiting_requests(send_batch)
        return request.reply

    def _send_waiting_requests(self, send_batch: SendBatch) -> None:
        with self._lock:
            batch = list(self._requests)
        try:
            replies = send_batch([request.command for request in batch])
        except BaseException as error:  # Whatever it is, no thread may be left asleep.
            # Those that came meanwhile fail too, since the store may hang, and another try would double their wait.
            with self._lock:
                batch = list(self._requests)
            replies = [error] * len(batch)

        for request, reply in zip(batch, replies, strict=True):
            request.answer(reply)
        with self._lock:
            del self._requests[: len(batch)]
            next_sender = self._requests[:1]
        for request in (*batch[1:], *next_sender):
            request.wake()
