"""Closes connections that have gone silent, and the quietest ones when there are too many.

Granian has no time-out for a connection that sends nothing or reads nothing, and does not show us its connections.
So we find them among our own descriptors, and ask the kernel how long each has been quiet.
"""

import asyncio
import os
import resource
import socket
import struct
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

_TCP_INFO = struct.Struct("=B43xI4xI72xQ")  # state, last_data_sent, last_data_recv, bytes_received
_LISTENING = 10
SPARE = 1000  # connections that are taken beyond the limit, until the next look makes room


class _Found(NamedTuple):
    has_spoken: bool
    quiet: float
    descriptor: int
    peer: tuple[str, int]


def affordable(wanted: int) -> int:
    """Half of the descriptors stay free for the store and for those whom we call."""
    return min(wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)


async def close_idle(port: int, idle_time: float, most: int, busy: Callable[[], Container[tuple[str, int]]]) -> None:
    """`busy` gives the peers that are waiting for us."""
    loop, next_look = asyncio.get_running_loop(), 0.0
    while True:
        await asyncio.sleep(min(0.5, idle_time / 4))
        with suppress(OSError):
            descriptors = os.listdir("/proc/self/fd")  # noqa: PTH208 (thousands of names)
            if len(descriptors) < most and loop.time() < next_look:
                continue
            next_look, found = loop.time() + idle_time / 4, []
            for number, name in enumerate(descriptors):
                with suppress(OSError), _borrowed(int(name)) as connection:
                    found += _describe(connection, int(name), port)
                if number % 100 == 99:
                    await asyncio.sleep(0)
            excess = len(found) - most * 9 // 10 if len(found) > most else 0
            spared = busy()
            idle = sorted((each for each in found if each.peer not in spared), key=lambda c: (c.has_spoken, -c.quiet))
            for each in (each for rank, each in enumerate(idle) if rank < excess or each.quiet > idle_time):
                with suppress(OSError), _borrowed(each.descriptor) as connection:
                    if connection.getpeername()[:2] == each.peer:  # The number may have been used again.
                        connection.shutdown(socket.SHUT_RDWR)


def _describe(connection: socket.socket, descriptor: int, port: int) -> list[_Found]:
    if connection.family not in (socket.AF_INET, socket.AF_INET6) or connection.getsockname()[1] != port:
        return []
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    state, since_sent, since_received, received = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
    if state == _LISTENING:
        return []
    return [_Found(received > 0, min(since_sent, since_received) / 1000, descriptor, connection.getpeername()[:2])]


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    """A copy, so that the server may close its own at any time."""
    copy = os.dup(descriptor)
    try:
        connection = socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise
    with connection:
        yield connection
