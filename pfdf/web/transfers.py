"""Bounds the memory of bodies that are on their way in or out, and sends large answers at the client's pace.

A body takes memory for as long as its client likes. So the transfers share a budget, and when that runs out, the
slowest are evicted. How slow one is, is measured by how many seconds it has fallen behind a modest minimum speed.
"""

import asyncio
import time
from bisect import bisect_right
from collections.abc import Awaitable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TypeVar

from starlette.types import Message, Send

from pfdf.errors import Overloaded
from pfdf.store.mirror.fetcher import BodyPart

T = TypeVar("T")

LARGE_ANSWER_BYTES = 256_000  # From this size, an answer is sent in pieces, as the client takes them.
SMALL_ANSWER_BYTES = 4000  # Below this size, an answer takes less memory than its request did.
STALLED_SECONDS = 1.0  # A transfer that is at least this late may be evicted in favour of others.
_MIN_BYTES_PER_SECOND = 2000  # A transfer that is slower gets later and later.
_MAX_PIECE_BYTES = 128_000  # Each piece is a copy, so this bounds the memory that a slow client adds.
_QUEUED_PIECES = 8  # Granian 2.8 takes fewer pieces than this before it waits for the client.
_WINDOW_BYTES = 500_000
_WINDOW_TIMEOUT_SECONDS = 30.0
_MAX_WINDOWS = 10_000  # Beyond it, the windows that nobody waits for are forgotten.
_READER_TIMEOUT_SECONDS = 300.0  # It is long, because the kernel's buffers hide a slow reader's progress for long.


class TransferEvicted(Exception):
    """The transfer was ended to make room for another."""


class Transfer:
    """One body on its way in or out: how much memory it takes, and how late it is."""

    def __init__(self) -> None:
        self.reserved_bytes = 0
        """What it has taken of its budget."""
        self._on_time_until = time.monotonic()
        self._timeout: asyncio.Timeout | None = None  # It has one only while it waits for the client.
        self._is_evicted = False

    @property
    def seconds_late(self) -> float:
        """How far it has fallen behind the minimum speed."""
        return time.monotonic() - self._on_time_until

    @property
    def is_waiting_for_client(self) -> bool:
        return self._timeout is not None and not self._timeout.expired()

    def note_progress(self, byte_count: int) -> None:
        """Count bytes that have been transferred. They make up for lateness, but earn no credit for the future."""
        self._on_time_until = min(time.monotonic(), self._on_time_until + byte_count / _MIN_BYTES_PER_SECOND)

    async def wait_for_client(self, receive_or_send: Awaitable[T], max_seconds_late: float) -> T:
        """Await one step. Raise TimeoutError once the transfer is that late, or TransferEvicted if it is evicted."""
        try:
            async with asyncio.timeout(max_seconds_late - self.seconds_late) as timeout:
                self._timeout = timeout
                return await receive_or_send
        except TimeoutError:
            if self._is_evicted:
                raise TransferEvicted from None
            raise
        finally:
            self._timeout = None

    def evict(self) -> None:
        """Make the present wait for the client end at once, with TransferEvicted."""
        assert self._timeout is not None
        self._is_evicted = True
        self._timeout.reschedule(0)


class TransferBudget:
    """A number of bytes of memory that transfers share."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._reserved_bytes = 0
        self._transfers: set[Transfer] = set()

    def begin(self) -> Transfer:
        """Start a transfer within this budget. The caller must `end` it."""
        transfer = Transfer()
        self._transfers.add(transfer)
        return transfer

    def end(self, transfer: Transfer) -> None:
        """Give back all that a transfer has reserved. Ending it a second time does no harm."""
        self._transfers.discard(transfer)
        self._reserved_bytes -= transfer.reserved_bytes
        transfer.reserved_bytes = 0

    def reserve(self, transfer: Transfer, byte_count: int) -> bool:
        """Count more bytes for a transfer, and evict stalled transfers while the budget is exceeded.

        Return whether the bytes fit. They stay counted even if they do not. A transfer that is the only one with any
        bytes always fits, or an answer larger than the whole budget could never be sent.
        """
        transfer.reserved_bytes += byte_count
        self._reserved_bytes += byte_count
        while self._reserved_bytes > self._max_bytes:
            if not self.evict_slowest(STALLED_SECONDS, min_reserved_bytes=1):
                return transfer.reserved_bytes == self._reserved_bytes
        return True

    def evict_slowest(self, min_seconds_late: float, min_reserved_bytes: int = 0) -> bool:
        """Evict the slowest transfer that waits for its client, if it is that late. Return whether one was evicted.

        Only transfers with at least `min_reserved_bytes` are considered. Both bounds are inclusive. The evicted
        transfer's bytes are given back at once, and its `wait_for_client` raises TransferEvicted.
        """
        candidates = (
            transfer
            for transfer in self._transfers
            if transfer.is_waiting_for_client and transfer.reserved_bytes >= min_reserved_bytes
        )
        slowest = max(candidates, key=lambda transfer: transfer.seconds_late, default=None)
        if slowest is None or slowest.seconds_late < min_seconds_late:
            return False
        self.end(slowest)
        slowest.evict()
        return True


async def send_in_pieces(
    send: Send, start: Message, parts: Sequence[BodyPart], transfer: Transfer, *, until_sent: bool = False
) -> None:
    """Send an answer piece by piece, as the client takes it. Cut it off if the client is too slow or is evicted.

    `start` is the message with the status and headers. It must state the length, so that a client notices the cut.
    The server queues a few pieces. With `until_sent`, the last bytes go one by one, which pushes the rest out.
    """
    pieces = _pieces(parts)
    if until_sent:
        body = b"".join(pieces)
        pieces = iter([body[:-_QUEUED_PIECES], *(bytes([byte]) for byte in body[-_QUEUED_PIECES:])])
    await send(start)
    with suppress(TimeoutError, TransferEvicted):
        for piece in pieces:
            message = {"type": "http.response.body", "body": piece, "more_body": True}
            await transfer.wait_for_client(send(message), _READER_TIMEOUT_SECONDS)
            transfer.note_progress(len(piece))
    await send({"type": "http.response.body", "body": b""})


class ConnectionWindows:
    """Keeps answers of middling size from piling up on a connection whose client reads slowly, or not at all.

    The HTTP server takes a whole answer at once, and holds it until the client has read it. Only an answer that is
    sent in pieces shows when that is, and pieces are slow. So a connection gets whole answers until they fill its
    window. The next is sent in pieces, and later ones wait until it has gone.
    """

    def __init__(self) -> None:
        self._windows: dict[tuple[str, int], _Window] = {}

    async def send(
        self, client: tuple[str, int], send: Send, start: Message, parts: Sequence[BodyPart], size: int
    ) -> None:
        """Send an answer of `size` bytes. Raise Overloaded if the client leaves earlier ones unread for too long."""
        if len(self._windows) > _MAX_WINDOWS:
            self._windows = {each: window for each, window in self._windows.items() if window.turn.locked()}
        window = self._windows.get(client) or self._windows.setdefault(client, _Window())
        try:
            async with asyncio.timeout(_WINDOW_TIMEOUT_SECONDS if window.turn.locked() else None):
                await window.turn.acquire()
        except TimeoutError:
            raise Overloaded("Earlier answers on this connection have not been read.") from None
        try:
            window.used_bytes += size
            if window.used_bytes > _WINDOW_BYTES:
                window.used_bytes = 0
                await send_in_pieces(send, start, parts, Transfer(), until_sent=True)
                return
        finally:
            window.turn.release()
        await send(start)
        await send({"type": "http.response.body", "body": b"".join(parts)})


@dataclass
class _Window:
    used_bytes: int = 0
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


def _pieces(parts: Sequence[BodyPart]) -> Iterator[bytes]:
    """Join small parts and cut large ones, to pieces of at most _MAX_PIECE_BYTES.

    A Fetch may have tens of thousands of parts, so those of a piece are found by bisection and not one by one.
    """
    end_offsets = list(accumulate(map(len, parts)))
    index = 0
    while index < len(parts):
        part = parts[index]
        if len(part) > _MAX_PIECE_BYTES:
            for offset in range(0, len(part), _MAX_PIECE_BYTES):
                yield bytes(part[offset : offset + _MAX_PIECE_BYTES])
            index += 1
        else:
            piece_offset = end_offsets[index] - len(part)
            next_index = bisect_right(end_offsets, piece_offset + _MAX_PIECE_BYTES)
            yield b"".join(parts[index:next_index])
            index = next_index
