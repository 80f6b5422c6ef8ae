"""Real TLS and QUIC downloads between network namespaces.

A client asks with a line that holds a number, and the site answers with that many bytes.
"""

import select
import socket
import ssl
import threading
import time
from contextlib import ExitStack, suppress
from itertools import count
from typing import NamedTuple

from aioquic.buffer import Buffer
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import StreamDataReceived
from aioquic.quic.packet import QuicPacketType, pull_quic_header

from tests.support.namespaces import Namespace, family_of

HTTPS_PORT = 443
_IP_FREEBIND = 15
_POLL_SECONDS = 0.05
"""How soon a site's threads notice that it is closed."""
_PATIENCE_SECONDS = 20
"""This only keeps a failing test from hanging."""

_ue_ports = count(20_000)


class Ue(NamedTuple):
    """A UE's namespace, and one of its addresses."""

    namespace: Namespace
    address: str


class Site(ExitStack):
    """Serves any name at one address, over TLS and over QUIC.

    `sources` maps a client's TCP port to the address that it came from, which NAT may have changed.
    """

    def __init__(self, namespace, address, authority):
        super().__init__()
        self.address = address
        self.sources = {}
        self._authority = authority
        self._is_closed = threading.Event()
        self._threads = []
        self._start(self._accept_tls, self._bound(namespace, address, socket.SOCK_STREAM))
        self._start(self._serve_quic, self._bound(namespace, address, socket.SOCK_DGRAM))
        self.callback(self._stop)

    def _bound(self, namespace, address, kind):
        listener = self.enter_context(namespace.socket(family_of(address), kind))
        listener.setsockopt(socket.SOL_IP, _IP_FREEBIND, 1)
        listener.bind((address, HTTPS_PORT))
        if kind == socket.SOCK_STREAM:
            listener.listen()
        return listener

    def _start(self, target, *arguments):
        thread = threading.Thread(target=target, args=arguments)
        thread.start()
        self._threads.append(thread)

    def _stop(self):
        self._is_closed.set()
        for thread in self._threads:
            thread.join()

    def _accept_tls(self, listener):
        context = self._authority.server_context()
        with ExitStack() as clients:
            while not self._is_closed.is_set():
                if _is_readable(listener, _POLL_SECONDS):
                    client, source = listener.accept()
                    self.sources[source[1]] = source[0]
                    # A blocked client's FIN never arrives. Shutting down a copy of the socket wakes its thread.
                    clients.callback(_shut_down, client.dup())
                    self._start(_serve_tls, context, client)

    def _serve_quic(self, listener):
        configuration = QuicConfiguration(is_client=False, alpn_protocols=["h3"])
        configuration.load_cert_chain(self._authority.cert, self._authority.key)
        connections = {}
        while not self._is_closed.is_set():
            for datagram, source in _receive(listener, connections.values()):
                if source not in connections and (first_id := _initial_connection_id(datagram)):
                    connections[source] = QuicConnection(
                        configuration=configuration, original_destination_connection_id=first_id
                    )
                if source in connections:
                    connections[source].receive_datagram(datagram, source, time.monotonic())
            for connection in connections.values():
                for request in _stream_data(connection):
                    connection.send_stream_data(request.stream_id, bytes(int(request.data)), end_stream=True)
                _send(listener, connection)


class Client:
    """A UE's socket to port 443. No other client has its `port`, so that identifies its packets.

    This base class sends UDP of no known protocol, which states no name.
    """

    kind = socket.SOCK_DGRAM

    def __init__(self, ue, server_address, patience=_PATIENCE_SECONDS):
        self.ue = ue
        self.server_address = server_address
        self.port = next(_ue_ports)
        self._socket = ue.namespace.socket(family_of(server_address), self.kind)
        self._socket.settimeout(patience)
        self._socket.bind((ue.address, self.port))

    def ping(self):
        """Send a datagram that the site ignores."""
        self._socket.sendto(bytes(100), (self.server_address, HTTPS_PORT))

    def close(self):
        self._socket.close()


class TlsClient(Client):
    """A TLS client."""

    kind = socket.SOCK_STREAM

    def open(self, name):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        self._socket.connect((self.server_address, HTTPS_PORT))
        self._socket = context.wrap_socket(self._socket, server_hostname=name)

    def download(self, size):
        self._socket.sendall(b"%d\n" % size)
        while size:
            data = self._socket.recv(size)
            if not data:
                raise ConnectionError("the site closed the connection")
            size -= len(data)

    def ping(self):
        """Exchange a few bytes."""
        self.download(1)


class QuicClient(Client):
    """A QUIC client, for one download. It sends and receives only during its calls."""

    def open(self, name):
        """Send the first flight, which has the name. A download completes the handshake."""
        configuration = QuicConfiguration(alpn_protocols=["h3"], server_name=name, verify_mode=ssl.CERT_NONE)
        self._quic = QuicConnection(configuration=configuration)
        self._quic.connect((self.server_address, HTTPS_PORT), time.monotonic())
        _send(self._socket, self._quic)

    def download(self, size):
        deadline = time.monotonic() + self._socket.gettimeout()
        self._quic.send_stream_data(self._quic.get_next_available_stream_id(), b"%d\n" % size, end_stream=True)
        while size:
            if time.monotonic() > deadline:
                raise TimeoutError(f"{size} bytes did not come")
            _send(self._socket, self._quic)
            for datagram, source in _receive(self._socket, [self._quic]):
                self._quic.receive_datagram(datagram, source, time.monotonic())
            size -= sum(len(event.data) for event in _stream_data(self._quic))
        self._quic.close()
        _send(self._socket, self._quic)


def _serve_tls(context, client):
    with suppress(OSError), client, context.wrap_socket(client, server_side=True) as secured:
        while request := secured.recv(100):
            secured.sendall(bytes(int(request)))


def _shut_down(client):
    with suppress(OSError), client:
        client.shutdown(socket.SHUT_RDWR)


def _is_readable(source, seconds):
    poller = select.poll()
    poller.register(source, select.POLLIN)
    return bool(poller.poll(max(seconds, 0) * 1000))


def _receive(udp_socket, connections):
    """Wait until datagrams come or a QUIC timer is due. Run the timers, and return the datagrams with their sources."""
    timers = filter(None, (connection.get_timer() for connection in connections))
    seconds = min([_POLL_SECONDS, *(timer - time.monotonic() for timer in timers)])
    received = []
    while _is_readable(udp_socket, 0 if received else seconds):
        datagram, source = udp_socket.recvfrom(65536)
        received.append((datagram, source[:2]))  # IPv6 adds two numbers, which aioquic would take for another peer.
    for connection in connections:
        timer = connection.get_timer()
        if timer is not None and timer <= time.monotonic():
            connection.handle_timer(time.monotonic())
    return received


def _send(udp_socket, connection):
    for datagram, destination in connection.datagrams_to_send(time.monotonic()):
        udp_socket.sendto(datagram, destination)


def _stream_data(connection):
    events = iter(connection.next_event, None)
    return [event for event in events if isinstance(event, StreamDataReceived) and event.data]


def _initial_connection_id(datagram):
    """The destination id of a QUIC Initial packet, or None for any other datagram."""
    try:
        header = pull_quic_header(Buffer(data=datagram), host_cid_length=8)
    except ValueError:
        return None
    return header.destination_cid if header.packet_type == QuicPacketType.INITIAL else None
