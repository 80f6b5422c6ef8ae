"""Bounds how much a worker takes on at a time, and refuses the rest at once with 503.

There are three bounds: on the number of open requests, on the bytes of their bodies, and on the bytes of large answers
that clients have yet to read. A Fetch by GET needs none of them if the fast lane answers it, since that sends the
bytes of the mirror, the worker's copy in memory of all records.

An upload or an answer is "late" by the seconds that it has fallen behind the minimum speed of `transfers.py`. To make
room, a late one may be evicted: the upload gets a 503, and the answer is cut off.

A request to an API comes with an Exchange in its scope, in which `app.py` has put its operation and its headers.
A request to the console has none, so `exchange is None` means the console throughout this file.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pfdf.asgi.bodies import BODY_TIMEOUT_SECONDS, MAX_BODY_BYTES, too_slow
from pfdf.errors import Overloaded
from pfdf.web.bodies import GZIP_ENCODINGS, SMALL_BODY_BYTES, GzipReceiver
from pfdf.web.exchange import BODY_READ, EXCHANGE, Exchange
from pfdf.web.transfers import (
    LARGE_ANSWER_BYTES,
    STALLED_SECONDS,
    Transfer,
    TransferBudget,
    TransferEvicted,
    send_in_pieces,
)

_UPLOAD_BUDGET_BYTES = 8 * MAX_BODY_BYTES  # For the bodies of all open requests together.
_ANSWER_BUDGET_BYTES = 4 * MAX_BODY_BYTES  # For all large answers that are being sent.


class _BufferedAnswer(NamedTuple):
    """A whole answer that has not been sent yet."""

    start: Message
    """The ASGI message with the status and the headers."""
    body_parts: list[bytes]


class Admission:
    """Keeps a worker's requests within its bounds.

    A handler's thread gets a whole body and gives a whole answer, so that no slow client can hold it up.
    """

    def __init__(self, max_requests: int) -> None:
        self._max_requests = max_requests
        self._request_count = 0
        self._uploads = TransferBudget(_UPLOAD_BUDGET_BYTES)
        self._answers = TransferBudget(_ANSWER_BUDGET_BYTES)

    async def serve(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        """Have an application answer a request, or raise Overloaded."""
        exchange: Exchange | None = scope.get(EXCHANGE)
        with self.admit(scope, receive) as receive_body:
            answer = await self._buffer_answer(app, scope, receive_body)

        size = sum(map(len, answer.body_parts))
        if size < LARGE_ANSWER_BYTES:
            await send(answer.start)
            await send({"type": "http.response.body", "body": b"".join(answer.body_parts)})
        else:
            await self._send_large_answer(exchange, send, answer, size)

    @contextmanager
    def admit(self, scope: Scope, receive: Receive) -> Iterator[Receive]:
        """Count a request as open within this context, or raise Overloaded if there is no room for it.

        Yield the function with which to receive its body. That unpacks gzip, and keeps to the bounds on bytes and time.
        The fast lane calls this directly for a partial pull, and sends the answer itself.
        """
        exchange: Exchange | None = scope.get(EXCHANGE)
        if self._request_count >= self._max_requests:
            self._make_room(exchange)

        expected_length = exchange.headers.get(b"content-length") if exchange else None
        if exchange and exchange.header(b"content-encoding").lower() in GZIP_ENCODINGS:
            receive = GzipReceiver(receive)
            expected_length = None  # The header counts the packed bytes.
        self._request_count += 1
        upload = self._uploads.begin()
        try:
            yield partial(self._receive_within_bounds, scope, receive, upload, expected_length)
        finally:
            self._request_count -= 1
            self._uploads.end(upload)

    def _make_room(self, exchange: Exchange | None) -> None:
        """Evict a request that waits for its body, in favour of this one. Raise Overloaded if none may be evicted."""
        # The core's requests come first. An SMF's request evicts the slowest upload even if that is on time.
        # Any other request evicts it only if it is late by STALLED_SECONDS or more.
        is_from_smf = exchange is not None and exchange.operation.api == "smf"
        if not self._uploads.evict_slowest(min_seconds_late=0 if is_from_smf else STALLED_SECONDS):
            raise Overloaded("The PFDF has too many requests in hand.")

    async def _receive_within_bounds(
        self, scope: Scope, receive: Receive, upload: Transfer, expected_length: bytes | None
    ) -> Message:
        """Receive the next chunk of a body, and count it against the budget for uploads.

        `expected_length` is the value of Content-Length, or None if that is not known or counts packed bytes.
        """
        try:
            message = await upload.wait_for_client(receive(), BODY_TIMEOUT_SECONDS)
        except TransferEvicted:
            raise Overloaded("The PFDF has too many requests in hand, and this one's body is slow.") from None
        except TimeoutError:
            raise too_slow() from None

        size = len(message.get("body", b""))
        upload.note_progress(size)
        # `reserve` counts the bytes even if they do not fit, so `reserved_bytes` is the size of the body so far.
        fits_budget = self._uploads.reserve(upload, size)
        if expected_length == b"%d" % upload.reserved_bytes:
            # The body is whole. Asking the server for its end would take as long as asking for the body did.
            message["more_body"] = False
        # By this, `send_for_early_answer` knows whether an error's answer must wait for the rest of the body.
        scope[BODY_READ] = not message.get("more_body")
        # A small body may exceed the budget, so that large uploads never keep it out.
        if not fits_budget and upload.reserved_bytes > SMALL_BODY_BYTES:
            raise Overloaded("The PFDF has too many large requests in hand.")
        return message

    async def _buffer_answer(self, app: ASGIApp, scope: Scope, receive: Receive) -> _BufferedAnswer:
        """Run the application, and keep its answer instead of sending it."""
        messages: list[Message] = []

        async def collect(message: Message) -> None:
            messages.append(message)

        await app(scope, receive, collect)
        start = messages[0]
        body_parts = [message["body"] for message in messages[1:] if message.get("body")]
        messages.clear()  # Reference cycles in the application keep `collect` alive until the next garbage collection.
        return _BufferedAnswer(start, body_parts)

    async def _send_large_answer(
        self, exchange: Exchange | None, send: Send, answer: _BufferedAnswer, size: int
    ) -> None:
        """Send an answer at the client's pace, or raise Overloaded if the budget for answers has no room for it.

        The answer to a write is sent even then, because the write has been carried out and a 503 would deny that.
        """
        is_write = False
        if exchange:
            is_write = exchange.operation.writes
            exchange.arguments.clear()  # Free the parsed body, which may be large too.
        transfer = self._answers.begin()
        try:
            fits_budget = self._answers.reserve(transfer, size)  # The bytes count until `end`, fitting or not.
            if not fits_budget and not is_write:
                raise Overloaded("The PFDF has too many large answers in hand.")
            await send_in_pieces(send, answer.start, answer.body_parts, transfer)
        finally:
            self._answers.end(transfer)
