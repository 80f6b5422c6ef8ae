"""Which of its clients' connections a worker closes."""

from pfdf.server.connections import _choose_to_close, _ClientConnection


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
