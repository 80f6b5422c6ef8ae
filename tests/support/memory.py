"""Requests that could take a worker far more memory than their size. Each function returns its growth in megabytes."""

import socket
from contextlib import ExitStack, contextmanager

import h2.connection
import h2.events

from tests.support.server import AF, SMF, application, eventually, megabytes, pfd, transaction


@contextmanager
def _growth(server):
    """Gives a function that says by how much the worker's peak memory is above what it had at the start."""
    (worker,) = server.workers()
    before = megabytes(worker)
    yield lambda: megabytes(worker, "VmHWM") - before


def for_a_body_full_of_faults(server, fault_count):
    body = transaction(application("a", {"pfdId": "p", "domainNames": [1] * fault_count}))
    with _growth(server) as growth:
        problem = server.expect(400, "POST", f"{AF}/af/transactions", body)
        places = [fault["param"] for fault in problem["invalidParams"]]
        assert places == [f"/pfdDatas/a/pfds/p/domainNames/{index}" for index in range(20)]
        return growth()


def for_a_pull_of_unknown_ids(server, id_count):
    body = [{"applicationId": f"id{number}"} for number in range(id_count)]
    with _growth(server) as growth:
        assert len(server.expect(200, "POST", f"{SMF}/applications/partialpull", body)) == id_count
        return growth()


def for_fetches_that_nobody_reads(server, connection_count):
    """Each HTTP/2 connection asks for 100 Fetches of 50 applications, with 1 kB for each, and reads nothing."""
    ids = [f"app{number}" for number in range(50)]
    server.provision(*(application(each, pfd(urls=["x" * 1000])) for each in ids))
    path = f"{SMF}/applications?application-ids={','.join(ids)}"
    headers = [(":method", "GET"), (":path", path), (":scheme", "http"), (":authority", "pfdf")]

    with _growth(server) as growth, ExitStack() as stack:
        for _ in range(connection_count):
            client = h2.connection.H2Connection()
            client.initiate_connection()
            for _ in range(99):
                client.send_headers(client.get_next_available_stream_id(), headers, end_stream=True)
            last_id = client.get_next_available_stream_id()
            client.send_headers(last_id, [*headers[:1], (":path", f"{SMF}/applications/none"), *headers[2:]], True)
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=60))
            connection.sendall(client.data_to_send())
            # Requests are taken in order, and headers need no window. So this answer shows that all are in hand.
            eventually(
                lambda client=client, connection=connection, last_id=last_id: _has_answer(client, connection, last_id)
            )
        return growth()


def _has_answer(client, connection, stream_id):
    events = client.receive_data(connection.recv(1_000_000))
    return any(isinstance(event, h2.events.ResponseReceived) and event.stream_id == stream_id for event in events)
