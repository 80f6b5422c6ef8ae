"""A server on loopback that speaks HTTP/2 and HTTP/1.1, records requests, and misbehaves when told to."""

import json
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass

import h2.config
import h2.connection
import h2.events
import h2.exceptions
import h11

from tests.support.server import eventually, free_port

HANG, DROP, GARBAGE = "hang", "drop", "garbage"


@dataclass
class Received:
    version: str
    method: str
    target: str
    headers: dict
    content: bytes

    @property
    def body(self):
        return json.loads(self.content)


class Listener:
    """`answer(request)` gives a status, (status, body), (status, body, headers), HANG, DROP or GARBAGE."""

    def __init__(self, answer=lambda _: 204, *, speaks=("2", "1.1"), one_shot=False, tls=None, host="127.0.0.1"):
        self.answer, self.speaks, self.one_shot, self.tls, self.host = answer, speaks, one_shot, tls, host
        self.port = free_port()
        self.url = f"{'https' if tls else 'http'}://{host}:{self.port}"
        self.received, self.faults = [], []
        self._sockets, self._lock = set(), threading.Lock()

    def check(self, request):
        """Raises for a request that breaks the standard."""

    def start(self):
        listening = socket.create_server((self.host, self.port), backlog=512)
        self._sockets.add(listening)
        threading.Thread(target=self._accept, args=[listening], daemon=True).start()
        return self

    def stop(self):
        while self._sockets:
            with suppress(KeyError), self._sockets.pop() as each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def wait(self, count=1, within=20):
        """The request with that number, counted from 1, once it has come."""
        eventually(lambda: len(self.received) >= count, within, what=lambda: self.received)
        return self.received[count - 1]

    def recorded(self):
        """`received`, with the request in hand. Use it after waiting for a request's effect, which shows first."""
        with self._lock:
            return list(self.received)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        assert not self.faults, self.faults

    def _accept(self, listening):
        with suppress(OSError):
            while True:
                connection = listening.accept()[0]
                self._sockets.add(connection)
                threading.Thread(target=self._converse, args=[connection], daemon=True).start()

    def _converse(self, connection):
        with suppress(OSError, h2.exceptions.H2Error, h11.ProtocolError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.tls:
                self._sockets.discard(connection)
                connection = self.tls.wrap_socket(connection, server_side=True)
                self._sockets.add(connection)
            first = connection.recv(65536)
            if ("2" if first.startswith(b"PRI ") else "1.1") not in self.speaks:
                connection.sendall(b"HTTP/1.1 505 HTTP Version Not Supported\r\nConnection: close\r\n\r\n")
            else:
                (self._http2 if first.startswith(b"PRI ") else self._http1)(connection, first)
        self._sockets.discard(connection)
        connection.close()

    def _handle(self, connection, request):
        with self._lock:
            try:
                self.check(request)
                answer = self.answer(request)
            except Exception as fault:
                self.faults.append(fault)
                answer = 400
            self.received.append(request)
        if answer == GARBAGE:
            connection.sendall(b"\x00\xffnot HTTP at all\r\n" * 50)
        if answer in (DROP, GARBAGE):
            raise ConnectionAbortedError
        if answer == HANG:
            return None
        status, body, headers = (*answer, {})[:3] if isinstance(answer, tuple) else (answer, b"", {})
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        stated = {"content-type": "application/json", "content-length": str(len(body))} if status != 204 else {}
        return status, body, list((stated | {name.lower(): value for name, value in headers.items()}).items())

    def _http1(self, connection, data):
        http = h11.Connection(h11.SERVER)
        while data:
            http.receive_data(data)
            while (event := http.next_event()) not in (h11.NEED_DATA, h11.PAUSED):
                if isinstance(event, h11.Request):
                    headers = {name.decode(): value.decode() for name, value in event.headers}
                    request = Received("1.1", event.method.decode(), event.target.decode(), headers, b"")
                elif isinstance(event, h11.Data):
                    request.content += event.data
                elif answer := self._handle(connection, request):
                    head = h11.Response(status_code=answer[0], headers=answer[2])
                    connection.sendall(b"".join(map(http.send, (head, h11.Data(answer[1]), h11.EndOfMessage()))))
                    http.start_next_cycle()
            data = connection.recv(65536)

    def _http2(self, connection, data):
        http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False, header_encoding="utf-8"))
        http.initiate_connection()
        requests, unsent = {}, {}
        while data:
            for event in http.receive_data(data):
                if isinstance(event, h2.events.RequestReceived):
                    headers = dict(event.headers)
                    requests[event.stream_id] = Received("2", headers[":method"], headers[":path"], headers, b"")
                elif isinstance(event, h2.events.DataReceived):
                    requests[event.stream_id].content += event.data
                    http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                elif isinstance(event, h2.events.StreamReset):
                    unsent.pop(event.stream_id, None)
                elif isinstance(event, h2.events.StreamEnded) and (
                    answer := self._handle(connection, requests.pop(event.stream_id))
                ):
                    with suppress(h2.exceptions.StreamClosedError):
                        http.send_headers(event.stream_id, [(":status", str(answer[0])), *answer[2]])
                        unsent[event.stream_id] = answer[1]
            for stream, rest in list(unsent.items()):
                while rest and (room := min(http.local_flow_control_window(stream), 16384)):
                    http.send_data(stream, rest[:room])
                    unsent[stream] = rest = rest[room:]
                if not rest:
                    http.end_stream(stream)
                    del unsent[stream]
                    if self.one_shot:
                        http.close_connection(last_stream_id=stream)
                        return connection.sendall(http.data_to_send())
            connection.sendall(http.data_to_send())
            data = connection.recv(65536)
        return None
