"""Which of its clients' connections a worker closes."""

import asyncio
import select
import socket

from pfdf.asgi.adapter import _choose_to_close, _ClientConnection, close_idle_connections


def connection(number, idle_seconds, has_sent_data=True):
    return _ClientConnection(number, ("127.0.0.1", number), has_sent_data, idle_seconds)


def closed(connections, busy_peers=()):
    chosen = _choose_to_close(connections, busy_peers, idle_time=30, max_connections=10)
    return [connection.descriptor for connection in chosen]


def test_an_idle_connection_is_closed_unless_its_client_waits_for_us():
    connections = [connection(1, 29), connection(2, 31), connection(3, 31)]
    assert closed(connections, busy_peers={("127.0.0.1", 3)}) == [2]


def test_room_is_made_by_closing_first_the_mute_and_then_the_idlest():
    at_the_limit = [connection(number, idle_seconds=number) for number in range(1, 11)]
    assert closed(at_the_limit) == []
    assert closed([*at_the_limit, connection(11, 0, has_sent_data=False)]) == [11, 10]


def test_a_connection_is_not_closed_just_as_a_long_wait_for_its_answer_ends():
    """The answer has begun, so the client no longer counts as busy. But the server has yet to write the first byte."""
    scans_while_busy = 8  # These take twice the idle time.

    async def find_last_scan_before_closing(port, client):
        scans = []

        def get_busy_peers():
            has_been_closed = select.select([client], [], [], 0)[0]
            if not has_been_closed:
                scans.append(len(scans) + 1)
            return {client.getsockname()} if len(scans) <= scans_while_busy else set()

        closing = asyncio.create_task(close_idle_connections(port, 0.1, 10_000, get_busy_peers))
        assert await asyncio.to_thread(client.recv, 1) == b""
        closing.cancel()
        return scans[-1]

    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname(), timeout=20) as client,
        listener.accept()[0],
    ):
        closing_scan = asyncio.run(find_last_scan_before_closing(listener.getsockname()[1], client))
    assert closing_scan == scans_while_busy + 2
