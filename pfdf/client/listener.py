"""The small HTTP server at which an SMF receives notifications, by HTTP/2 or HTTP/1.1.

It runs wholly on the caller's event loop, so nothing of it is left once it has ended. Granian would leave threads that
cannot be joined, and that abort a script as it exits.
"""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import h2.config
import h2.connection
import h2.events
import h2.exceptions
import h2.settings
import h11
import orjson

from pfdf.asgi.bodies import MAX_BODY_BYTES, read_body
from pfdf.client.errors import BadArgument
from pfdf.client.remote import Remote, Session
from pfdf.errors import Problem
from pfdf.settings import split_address

Receiver = Callable[[str, bytes], Awaitable[int]]
"""A function that takes the path and the body of a POST, and returns the status to answer with."""

_ANY_FREE_PORT = 0
_DISCARD_PORT = 9  # Finding a route needs a port, and any would do.
_READ_BYTES = 65536
_HTTP2_WINDOW_BYTES = 4_000_000  # With the default of 64 kB, a large notification would take many round trips.
_HTTP2_START = b"PRI "
# This answer makes the PFDF end a subscription that an earlier run has left at our port (TS 29.500 clause 6.2.3).
_NO_SUCH_SUBSCRIPTION = orjson.dumps({"status": 404, "cause": "SUBSCRIPTION_NOT_FOUND"})


def open_socket(session: Session, address: str | None) -> socket.socket:
    """Listen on `address`, given as HOST:PORT, or else on a free port of the address that faces the PFDF."""
    try:
        if address:
            host, port = split_address(address)
        else:
            host = _local_address(session)
            port = _ANY_FREE_PORT
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise BadArgument(f"{session.remote.advice.option_prefix}listen: {reason}") from error
    listener.setblocking(False)
    return listener


def _local_address(session: Session) -> str:
    """Find the address from which this host reaches the PFDF or the SCP, by IPv4 if that has both kinds."""
    next_hop = urlsplit(session.scp or session.remote.url).hostname
    try:
        candidates = socket.getaddrinfo(next_hop, _DISCARD_PORT, type=socket.SOCK_DGRAM)
        address_by_family = {family: address for family, *_, address in reversed(candidates)}  # The first wins.
        family = min(address_by_family)  # AF_INET sorts before AF_INET6.
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(address_by_family[family])  # For UDP, this picks a route and sends nothing.
            local_address, *_ = probe.getsockname()
            return str(local_address)
    except OSError as error:
        raise session.remote.unreachable(error.strerror or "no route") from error


@asynccontextmanager
async def serving(listener: socket.socket, receiver: Receiver, certified_as: Remote | None) -> AsyncIterator[None]:
    """Serve on a socket for the length of a `with` block, with TLS if `certified_as` has a certificate."""
    conversations: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        conversation = asyncio.create_task(_converse(reader, writer, receiver))
        conversations[conversation] = writer
        conversation.add_done_callback(conversations.pop)

    server = await asyncio.start_server(accept, sock=listener.dup(), ssl=_tls_context(certified_as))
    try:
        yield
    finally:
        server.close()
        for conversation, writer in conversations.items():
            writer.transport.abort()
            conversation.cancel()
        await asyncio.gather(*conversations, return_exceptions=True)


def _tls_context(remote: Remote | None) -> ssl.SSLContext | None:
    if remote is None or remote.cert is None:
        return None
    remote.tls_context()  # It names the option if a file cannot be used.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(remote.cert, remote.key, password="")
    context.set_alpn_protocols(["h2", "http/1.1"])
    return context


@dataclass
class _Request:
    """A request that is being received."""

    method: bytes
    target: bytes
    body: bytearray = field(default_factory=bytearray)

    def add(self, data: bytes) -> None:
        if len(self.body) <= MAX_BODY_BYTES:  # Beyond that, it will be refused anyway.
            self.body += data

    async def answer(self, receiver: Receiver) -> tuple[int, list[tuple[str, str]], bytes]:
        """Hand the request to the receiver, and return the status, the headers and the body of the answer."""
        status = await self._status(receiver)
        if status == 404 and self.method != b"HEAD":
            length = str(len(_NO_SUCH_SUBSCRIPTION))
            return (
                404,
                [("content-type", "application/problem+json"), ("content-length", length)],
                _NO_SUCH_SUBSCRIPTION,
            )
        return status, [] if status == 204 else [("content-length", "0")], b""

    async def _status(self, receiver: Receiver) -> int:
        async def whole_body() -> dict[str, object]:
            return {"type": "http.request", "body": bytes(self.body)}

        if self.method != b"POST":
            return 404
        try:
            body = await read_body(whole_body, declared_length="", timeout_seconds=None)
        except Problem:
            return 400  # The body is too large, or too deeply nested.
        path, _, _query = self.target.decode("latin-1").partition("?")
        return await receiver(path, body)


async def _converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, receiver: Receiver) -> None:
    """Answer the requests of one connection in turn, until it ends or breaks the protocol."""
    try:
        with suppress(OSError, EOFError, h2.exceptions.H2Error, h11.ProtocolError):
            start = await reader.readexactly(len(_HTTP2_START))
            speak = _speak_http2 if start == _HTTP2_START else _speak_http1
            await speak(start, reader, writer, receiver)
    finally:
        writer.close()


async def _speak_http1(
    data: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, receiver: Receiver
) -> None:
    http = h11.Connection(h11.SERVER)
    http.receive_data(data)
    while True:
        event = http.next_event()
        if event is h11.NEED_DATA:
            if http.they_are_waiting_for_100_continue:
                writer.write(http.send(h11.InformationalResponse(status_code=100, headers=[])))
            await writer.drain()
            http.receive_data(await reader.read(_READ_BYTES))
        elif isinstance(event, h11.Request):
            request = _Request(event.method, event.target)
        elif isinstance(event, h11.Data):
            request.add(event.data)
        elif isinstance(event, h11.EndOfMessage):
            status, headers, body = await request.answer(receiver)
            writer.write(http.send(h11.Response(status_code=status, headers=headers)))
            writer.write(http.send(h11.Data(body)) + http.send(h11.EndOfMessage()))
            http.start_next_cycle()
        else:
            return


async def _speak_http2(
    data: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, receiver: Receiver
) -> None:
    http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
    http.initiate_connection()
    http.increment_flow_control_window(_HTTP2_WINDOW_BYTES)
    http.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: _HTTP2_WINDOW_BYTES})
    requests: dict[int, _Request] = {}  # By stream.
    while data:
        for event in http.receive_data(data):
            if isinstance(event, h2.events.RequestReceived):
                fields = dict(event.headers)
                requests[event.stream_id] = _Request(fields[b":method"], fields.get(b":path", b""))
            elif isinstance(event, h2.events.DataReceived):
                requests[event.stream_id].add(event.data)
                http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif isinstance(event, h2.events.StreamReset):
                requests.pop(event.stream_id, None)
            elif isinstance(event, h2.events.StreamEnded):
                status, headers, body = await requests.pop(event.stream_id).answer(receiver)
                with suppress(h2.exceptions.StreamClosedError):  # The PFDF has given up on this request.
                    http.send_headers(event.stream_id, [(":status", str(status)), *headers], end_stream=not body)
                    if body:
                        http.send_data(event.stream_id, body, end_stream=True)
        writer.write(http.data_to_send())
        await writer.drain()
        data = await reader.read(_READ_BYTES)
