"""`Follower` and `AsyncFollower`, which run a `Subscriber` and hand its changes to a script."""

import asyncio
import atexit
import logging
import os
import threading
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from copy import deepcopy
from typing import NamedTuple, Self

from pfdf.client.errors import BadArgument, ClientError
from pfdf.client.remote import Remote
from pfdf.client.smf import Pfds, Subscriber

_log = logging.getLogger("pfdf.client")
# A signal that reaches another thread, or comes just before a wait begins, does not end that wait. Python handles it
# only once the wait is over, so Ctrl-C needs short waits.
_SIGNAL_CHECK_SECONDS = 0.1


class PfdChange(NamedTuple):
    """A change of one application's PFDs, which are given by their ids."""

    application_id: str
    old: Pfds
    """All PFDs before the change. It is empty if the application was added."""
    new: Pfds
    """All PFDs after the change. It is empty if the application was removed."""

    @property
    def event(self) -> str:
        """`added`, `changed` or `removed`."""
        if not self.old:
            return "added"
        if not self.new:
            return "removed"
        return "changed"


class _Following:
    """What both followers have: a subscriber, its PFDs, and the changes that the script has not read yet.

    Unread changes of one application are merged into one, so memory stays bounded even if the script reads none.
    """

    def __init__(self, remote: Remote, application_ids: list[str], held: Mapping[str, Pfds], scp: str | None) -> None:
        followed_ids = application_ids or held
        starting_pfds = {
            application_id: deepcopy(held[application_id])
            for application_id in followed_ids
            if held.get(application_id)
        }
        self._subscriber = Subscriber(remote, application_ids, self._on_change, remark=_log.warning, scp=scp)
        self._subscriber.pfds_by_application = dict(starting_pfds)

        self._condition = threading.Condition()  # It guards the three attributes below.
        self._pfds = starting_pfds
        self._unread: dict[str, PfdChange] = {}  # By application id, the oldest first.
        self._has_ended = False

    @property
    def pfds(self) -> dict[str, Pfds]:
        """The PFDs as they are now, by application id and then by PFD id. Later changes do not alter the result."""
        with self._condition:
            return deepcopy(self._pfds)

    @property
    def in_sync(self) -> bool:
        """Whether the last check, a few seconds ago at most, showed that the PFDF has the subscription."""
        return self._subscriber.in_sync.is_set() and not self._has_ended

    def _wake_readers(self) -> None:
        with self._condition:
            self._condition.notify_all()

    def _end(self) -> None:
        self._has_ended = True
        self._wake_readers()

    def _oldest_unread(self) -> PfdChange | None:
        with self._condition:
            if not self._unread:
                return None
            return self._unread.pop(next(iter(self._unread)))

    def _on_change(self, application_id: str, old_pfds: Pfds, new_pfds: Pfds) -> None:
        # The script may alter what it gets. That must not reach our copy, to which deltas are applied.
        change = PfdChange(application_id, deepcopy(old_pfds), deepcopy(new_pfds))
        with self._condition:
            if change.new:
                self._pfds[application_id] = new_pfds
            else:
                del self._pfds[application_id]

            if earlier_change := self._unread.get(application_id):
                change = change._replace(old=earlier_change.old)
            if change.old == change.new:
                del self._unread[application_id]
            else:
                self._unread[application_id] = change
        self._wake_readers()


class AsyncFollower(_Following):
    """A subscription with a copy of the PFDs. `async for` gives each `PfdChange`. `AsyncSmfClient.follow` makes one."""

    def __init__(self, remote: Remote, application_ids: list[str], held: Mapping[str, Pfds], scp: str | None) -> None:
        super().__init__(remote, application_ids, held, scp)
        self._news = asyncio.Event()

    @asynccontextmanager
    async def following(self, listen: str | None, notify_root: str | None) -> AsyncIterator[Self]:
        """Be subscribed for the length of a `with` block."""
        error_in_flight = None
        try:
            async with self._subscriber.listening(listen, notify_root):
                await self._subscriber.subscribe()
                self._subscriber.in_sync.set()
                self._staying = asyncio.create_task(self._subscriber.stay_subscribed())
                self._staying.add_done_callback(lambda _: self._end())
                try:
                    yield self
                except BaseException as error:
                    error_in_flight = error
                    raise
                finally:
                    self._staying.cancel()
                    await asyncio.wait([self._staying])
                self._raise_failure()
        except ClientError as error:
            if error_in_flight is None or error is error_in_flight:
                raise
            _log.warning("%s", error)  # A failure to unsubscribe must not hide why the block ended.
            raise error_in_flight from None

    async def get(self, timeout: float | None = None) -> PfdChange | None:  # noqa: ASYNC109
        """Wait for the next change. Return None if `timeout` seconds pass first, or if the follower has ended."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not (self._unread or self._has_ended):
                    self._news.clear()
                    await self._news.wait()
        change = self._oldest_unread()
        if change is None:
            self._raise_failure()
        return change

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> PfdChange:
        change = await self.get()
        if change is None:
            raise StopAsyncIteration
        return change

    def _wake_readers(self) -> None:
        self._news.set()

    def _raise_failure(self) -> None:
        """Raise the error that has ended the work, if one has. It is never the PFDF's."""
        if self._staying.done() and not self._staying.cancelled():
            self._staying.result()


class Follower(_Following):
    """A subscription with a copy of the PFDs. Iterate over it to get each `PfdChange`. `SmfClient.follow` makes one.

    It works in a thread of its own, and any other thread may use it.
    """

    def __init__(
        self,
        remote: Remote,
        application_ids: list[str],
        held: Mapping[str, Pfds],
        scp: str | None,
        listen: str | None,
        notify_root: str | None,
    ) -> None:
        super().__init__(remote, application_ids, held, scp)
        self._process_id = os.getpid()
        self._has_subscribed = False
        self._failure: BaseException | None = None
        self._close_lock = threading.Lock()
        self._stop: Future[None] = Future()
        # Python waits for any thread but a daemon before it runs the exit handlers, which close this follower.
        self._thread = threading.Thread(target=self._run, args=(listen, notify_root), name="pfdf-follower", daemon=True)
        self._thread.start()
        atexit.register(self.close)
        try:
            with self._condition:
                while not (self._has_subscribed or self._has_ended):
                    self._condition.wait(_SIGNAL_CHECK_SECONDS)
        except KeyboardInterrupt:
            self._close_beside_another_error()
            raise
        if not self._has_subscribed:
            self.close()  # It raises the error that kept us from subscribing.

    @property
    def pfds(self) -> dict[str, Pfds]:
        """The PFDs as they are now, by application id and then by PFD id. Later changes do not alter the result."""
        self._refuse_in_a_fork()
        return super().pfds

    @property
    def in_sync(self) -> bool:
        """Whether the last check, a few seconds ago at most, showed that the PFDF has the subscription."""
        return super().in_sync and os.getpid() == self._process_id

    def get(self, timeout: float | None = None) -> PfdChange | None:
        """Wait for the next change. Return None if `timeout` seconds pass first, or if the follower is closed."""
        self._refuse_in_a_fork()
        with self._condition:
            self._condition.wait_for(lambda: self._unread or self._has_ended, timeout)
            change = self._oldest_unread()
        if change is None and self._has_ended and not self._stop.done():
            self.close()  # It raises the error that has ended the work.
        return change

    def close(self) -> None:
        """Unsubscribe and stop listening. A `with` block does this at its end. A loop over the changes then ends."""
        if os.getpid() != self._process_id:
            return  # The subscription is the parent process's.
        with self._close_lock:
            if self._stop.done():
                return
            atexit.unregister(self.close)
            self._stop.set_result(None)
            self._thread.join()
            if self._failure:
                raise self._failure

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> PfdChange:
        change = self.get()
        if change is None:
            raise StopIteration
        return change

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            self._close_beside_another_error()

    def _close_beside_another_error(self) -> None:
        """Close, but only log a failure to unsubscribe, so that it does not take the place of the error in flight."""
        try:
            self.close()
        except ClientError as error:
            _log.warning("%s", error)

    def _refuse_in_a_fork(self) -> None:
        if os.getpid() != self._process_id:
            raise BadArgument("a follower does not work after a fork: call `follow` again in this process")

    # The methods below run in the follower's thread.

    def _run(self, listen: str | None, notify_root: str | None) -> None:
        try:
            asyncio.run(self._follow(listen, notify_root))
        except BaseException as error:
            self._failure = error
        self._end()

    async def _follow(self, listen: str | None, notify_root: str | None) -> None:
        async with self._subscriber.listening(listen, notify_root):
            working = asyncio.create_task(self._subscribe_and_stay_subscribed())
            stopping = asyncio.wrap_future(self._stop)
            await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
            working.cancel()
            with suppress(asyncio.CancelledError):
                await working  # It raises the error that has ended the work, if one has.

    async def _subscribe_and_stay_subscribed(self) -> None:
        """Run until cancelled. Once subscribed, it fails only by an error that is not the PFDF's."""
        await self._subscriber.subscribe()
        self._subscriber.in_sync.set()
        self._has_subscribed = True
        self._wake_readers()
        await self._subscriber.stay_subscribed()
