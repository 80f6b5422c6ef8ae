"""Sends commands to the store in one round trip, and waits for the replicas if they are writes that must reach them.

It uses the connections of redis-py's pool directly. Every write comes this way, and redis-py's own `execute_command`
would cost as much time as the write's script.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import hiredis
import redis

from pfdf.errors import TooFewReplicas
from pfdf.store.connection.busy import repeat_while_busy
from pfdf.store.connection.replies import BusyError
from pfdf.store.connection.timeouts import Timeouts

Command = tuple[Any, ...]
"""A Redis command's name and its arguments."""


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
