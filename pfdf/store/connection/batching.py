"""Lets threads share round trips to the store. Databases call this group commit.

One batch of commands is on its way at a time. The commands that come meanwhile wait, and then go together as the next
batch. The store syncs its disk once for all commands that arrive together. A lone command goes at once.

There is no thread for this. Each batch is sent by the thread whose command is its first.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from pfdf.store.connection.round_trips import Command

SendBatch = Callable[[Sequence[Command]], list[Any]]
"""Sends commands in one round trip, and returns a reply for each. It raises an exception if the connection fails."""


class _Request:
    """One thread's command, and what has become of it."""

    def __init__(self, command: Command) -> None:
        self.command = command
        self.is_answered = False
        self.reply: Any = None
        self._asleep = threading.Lock()  # A lock that another thread releases is much cheaper than an Event.
        self._asleep.acquire()

    def answer(self, reply: Any) -> None:
        self.reply = reply
        self.is_answered = True

    def sleep_until_woken(self) -> None:
        self._asleep.acquire()

    def wake(self) -> None:
        self._asleep.release()


class Batcher:
    """Collects the commands of several threads into batches."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests: list[_Request] = []  # First those of the batch that is on its way, then those that wait.

    def send(self, command: Command, send_batch: SendBatch) -> Any:
        """Return the reply to a command. If the connection fails, return the exception in its place.

        All callers must pass a `send_batch` that does the same, since any one of them may send the others' commands.
        """
        request = _Request(command)
        with self._lock:
            is_first = not self._requests
            self._requests.append(request)
        if not is_first:
            request.sleep_until_woken()  # It is woken when it has been answered, or has become the first.
        if not request.is_answered:
            self._send_waiting_requests(send_batch)
        return request.reply

    def _send_waiting_requests(self, send_batch: SendBatch) -> None:
        with self._lock:
            batch = list(self._requests)
        try:
            replies = send_batch([request.command for request in batch])
        except BaseException as error:  # Whatever it is, no thread may be left asleep.
            # Those that came meanwhile fail too, since the store may hang, and another try would double their wait.
            with self._lock:
                batch = list(self._requests)
            replies = [error] * len(batch)

        for request, reply in zip(batch, replies, strict=True):
            request.answer(reply)
        with self._lock:
            del self._requests[: len(batch)]
            next_sender = self._requests[:1]
        for request in (*batch[1:], *next_sender):
            request.wake()
