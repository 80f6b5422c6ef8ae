"""Bodies on their way in or out. They take memory for as long as the client likes, so the slowest give way."""

import asyncio
import time
from bisect import bisect_right
from collections.abc import Awaitable, Iterator, Sequence
from itertools import accumulate
from typing import TypeVar

from starlette.types import Message, Send

T = TypeVar("T")
LARGE = 256_000  # bytes, from which an answer is sent in pieces, as the client takes them
STALLED = 1.0  # seconds of lateness, from which a transfer gives way to others
_SLOWEST = 2000  # bytes a second. A transfer that is slower gets late.
_PIECE = 128_000  # bytes
_READER_PATIENCE = 300.0  # seconds. The kernel's buffers hide a slow reader's progress for long.


class GaveWay(Exception):
    """The transfer was ended to make room for another."""


class Transfer:
    def __init__(self) -> None:
        self.held = 0
        self.limit: asyncio.Timeout | None = None
        """Set while it waits for the client."""
        self.displaced = False
        self._on_time_until = time.monotonic()

    @property
    def lateness(self) -> float:
        return time.monotonic() - self._on_time_until

    def moved(self, size: int) -> None:
        self._on_time_until = min(time.monotonic(), self._on_time_until + size / _SLOWEST)

    async def wait(self, step: Awaitable[T], patience: float) -> T:
        """Raises TimeoutError once it is that late."""
        try:
            async with asyncio.timeout(patience - self.lateness) as self.limit:
                return await step
        except TimeoutError:
            if self.displaced:
                raise GaveWay from None
            raise
        finally:
            self.limit = None


class Budget:
    def __init__(self, size: int) -> None:
        self._left = self._size = size
        self._transfers: set[Transfer] = set()

    def begin(self) -> Transfer:
        self._transfers.add(transfer := Transfer())
        return transfer

    def end(self, transfer: Transfer) -> None:
        self._transfers.discard(transfer)
        self._left += transfer.held
        transfer.held = 0

    def hold(self, transfer: Transfer, size: int) -> bool:
        """Counts bytes. False if they exceed the budget, though all that have stalled gave way."""
        transfer.held += size
        self._left -= size
        while self._left < 0 and self.displace(STALLED, holding=1):
            pass
        return self._left >= 0 or transfer.held == self._size - self._left

    def displace(self, lateness: float, holding: int = 0) -> bool:
        """Ends the latest of those that wait for their client, if it is at least that late."""
        waiting = (each for each in self._transfers if each.limit and not each.limit.expired() and each.held >= holding)
        latest = max(waiting, key=lambda each: each.lateness, default=None)
        if not (latest and latest.limit and latest.lateness >= lateness):
            return False
        self.end(latest)
        latest.displaced = True
        latest.limit.reschedule(0)
        return True


async def send_in_pieces(send: Send, start: Message, parts: Sequence[bytes | memoryview], transfer: Transfer) -> None:
    """`start` must state the length, so that a client notices if the answer is cut off."""
    await send(start)
    try:
        for piece in _pieces(parts):
            await transfer.wait(
                send({"type": "http.response.body", "body": piece, "more_body": True}), _READER_PATIENCE
            )
            transfer.moved(len(piece))
    except (TimeoutError, GaveWay):
        pass
    await send({"type": "http.response.body", "body": b""})


def _pieces(parts: Sequence[bytes | memoryview]) -> Iterator[bytes]:
    ends, first = list(accumulate(map(len, parts))), 0
    while first < len(parts):
        last = max(first + 1, bisect_right(ends, ends[first] - len(parts[first]) + _PIECE))
        if len(part := parts[first]) > _PIECE:
            yield from (bytes(part[at : at + _PIECE]) for at in range(0, len(part), _PIECE))
        else:
            yield b"".join(parts[first:last])
        first = last
