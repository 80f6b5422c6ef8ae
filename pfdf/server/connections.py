"""Closes clients' connections that have been idle for too long, and the idlest ones when there are too many.

Granian has no timeout for a connection that sends nothing or reads nothing, and does not show us its connections.
So we find them among this process's file descriptors, and ask the kernel how long each has been idle. That works only
on Linux; elsewhere, nothing is closed.
"""

import asyncio
import os
import resource
import socket
import struct
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

# Of Linux's `struct tcp_info`: tcpi_state, tcpi_last_data_sent, tcpi_last_data_recv and tcpi_bytes_received
_TCP_INFO = struct.Struct("=B43xI4xI72xQ")
_TCP_STATE_LISTEN = 10

_MAX_COUNT_INTERVAL_SECONDS = 0.5  # Counting the descriptors is cheap, and shows soon that there are too many.
_SCANS_IN_AN_IDLE_TIME = 4  # Scans are costly and so rare. A connection may outlast its idle time by a quarter.
_DESCRIPTORS_BETWEEN_PAUSES = 100  # A scan lets the event loop serve requests this often.
_PERCENT_KEPT_WHEN_FULL = 90  # Of the limit. This leaves room for new connections.
_MAX_SPARE_CONNECTIONS = 1000

_PeerAddress = tuple[str, int]
"""A client's IP address and port."""


class _ClientConnection(NamedTuple):
    """A client's connection to our port, as a scan found it."""

    descriptor: int
    peer: _PeerAddress
    has_sent_data: bool
    """Whether the client has ever sent a byte."""
    idle_seconds: float
    """The time since data last went in either direction."""


def affordable_connections(wanted_count: int) -> int:
    """How many client connections a worker can keep. Half of its descriptors stay free for its own requests."""
    max_descriptors, _hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    return min(wanted_count, max_descriptors // 2)


def spare_connections(max_connections: int) -> int:
    """How many connections to accept beyond the limit, so that new clients get in until the next scan makes room.

    Granian enforces the limit plus these. They come out of the half of the descriptors that is otherwise kept free.
    """
    return min(max_connections // 2, _MAX_SPARE_CONNECTIONS)


async def close_idle_connections(
    port: int, idle_time: float, max_connections: int, get_busy_peers: Callable[[], set[_PeerAddress]]
) -> None:
    """Keep closing the connections to `port` that have been idle for `idle_time` seconds, or are too many.

    `get_busy_peers` gives the clients that are waiting for us. Their connections are never closed, and one more scan
    spares them after that. An answer that has just begun is not yet on the wire, so to the kernel its connection looks
    as if it had been idle for the whole wait.
    """
    loop = asyncio.get_running_loop()
    scan_interval = idle_time / _SCANS_IN_AN_IDLE_TIME
    next_scan_at = 0.0
    busy_at_last_scan: set[_PeerAddress] = set()
    while True:
        await asyncio.sleep(min(_MAX_COUNT_INTERVAL_SECONDS, scan_interval))
        with suppress(OSError):
            descriptor_names = os.listdir("/proc/self/fd")  # noqa: PTH208 (a Path for each of thousands is slow)
            if len(descriptor_names) < max_connections and loop.time() < next_scan_at:
                continue
            next_scan_at = loop.time() + scan_interval
            connections = await _scan(descriptor_names, port)
            busy_now = get_busy_peers()
            for connection in _choose_to_close(connections, busy_now | busy_at_last_scan, idle_time, max_connections):
                _shut_down(connection)
            busy_at_last_scan = busy_now


async def _scan(descriptor_names: list[str], port: int) -> list[_ClientConnection]:
    """Find the connections to our port among these descriptors."""
    connections = []
    for count, name in enumerate(descriptor_names, start=1):
        with suppress(OSError):  # It is not a socket, or has been closed meanwhile.
            if connection := _describe(int(name), port):
                connections.append(connection)
        if count % _DESCRIPTORS_BETWEEN_PAUSES == 0:
            await asyncio.sleep(0)
    return connections


def _describe(descriptor: int, port: int) -> _ClientConnection | None:
    """Ask the kernel about a socket. Return None unless it is a client's connection to our port."""
    with _duplicate_socket(descriptor) as duplicate:
        if duplicate.family not in (socket.AF_INET, socket.AF_INET6):
            return None
        _host, local_port, *_ = duplicate.getsockname()
        if local_port != port:
            return None
        tcp_info = duplicate.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        tcp_info = tcp_info.ljust(_TCP_INFO.size, b"\0")  # An old kernel gives fewer fields.
        state, milliseconds_since_sent, milliseconds_since_received, bytes_received = _TCP_INFO.unpack(tcp_info)
        if state == _TCP_STATE_LISTEN:
            return None
        return _ClientConnection(
            descriptor=descriptor,
            peer=_peer_address(duplicate),
            has_sent_data=bytes_received > 0,
            idle_seconds=min(milliseconds_since_sent, milliseconds_since_received) / 1000,
        )


def _choose_to_close(
    connections: list[_ClientConnection], busy_peers: Container[_PeerAddress], idle_time: float, max_connections: int
) -> list[_ClientConnection]:
    """Choose the connections that have been idle for too long, and more if there are too many.

    To make room, those that have never sent anything go first, and then those that have been idle longest.
    """
    excess_count = 0
    if len(connections) > max_connections:
        excess_count = len(connections) - max_connections * _PERCENT_KEPT_WHEN_FULL // 100
    candidates = [connection for connection in connections if connection.peer not in busy_peers]
    candidates.sort(key=_closing_order)
    idle_too_long = [connection for connection in candidates[excess_count:] if connection.idle_seconds > idle_time]
    return candidates[:excess_count] + idle_too_long


def _closing_order(connection: _ClientConnection) -> tuple[bool, float]:
    """The sort key that puts first the connections to close first."""
    never_used_first = connection.has_sent_data  # False sorts before True.
    longest_idle_first = -connection.idle_seconds
    return never_used_first, longest_idle_first


def _shut_down(connection: _ClientConnection) -> None:
    """End a connection. Granian notices that, and closes its own descriptor."""
    with suppress(OSError), _duplicate_socket(connection.descriptor) as duplicate:
        if _peer_address(duplicate) == connection.peer:  # Since the scan, another may have got the same descriptor.
            duplicate.shutdown(socket.SHUT_RDWR)


def _peer_address(connected_socket: socket.socket) -> _PeerAddress:
    host, port, *_ = connected_socket.getpeername()
    return host, port


@contextmanager
def _duplicate_socket(descriptor: int) -> Iterator[socket.socket]:
    """Open a socket on a copy of the descriptor, so that Granian may close its own at any time."""
    copied_descriptor = os.dup(descriptor)
    try:
        duplicate = socket.socket(fileno=copied_descriptor)
    except OSError:
        os.close(copied_descriptor)
        raise
    with duplicate:
        yield duplicate
