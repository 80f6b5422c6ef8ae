"""`Follower`, which runs a `Subscriber` in the background, and hands its changes to blocking code."""

import asyncio
import atexit
import logging
import threading
from collections.abc import Mapping
from copy import deepcopy
from typing import NamedTuple, Self

from pfdf.client.background import BackgroundLoop
from pfdf.client.errors import ClientError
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


class Follower:
    """A subscription with a copy of the PFDs. Iterate over it to get each `PfdChange`. `SmfClient.follow` makes one.

    Changes of one application that have not been read yet are merged into one, so memory stays bounded even if the
    script never reads any. Any thread may use it.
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
        followed_ids = application_ids or held
        starting_pfds = {
            application_id: deepcopy(held[application_id])
            for application_id in followed_ids
            if held.get(application_id)
        }
        self._subscriber = Subscriber(remote, application_ids, self._on_change, remark=_log.warning, scp=scp)
        self._subscriber.pfds_by_application = dict(starting_pfds)

        self._condition = threading.Condition()  # It guards the four attributes below.
        self._pfds = starting_pfds
        self._unread: dict[str, PfdChange] = {}  # By application id, the oldest first.
        self._has_subscribed = False
        self._has_ended = False

        self._close_lock = threading.Lock()
        self._stop = asyncio.Event()
        self._loop = BackgroundLoop()
        self._following = self._loop.start(self._follow(listen, notify_root))
        self._is_closed = False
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
        with self._condition:
            return deepcopy(self._pfds)

    @property
    def in_sync(self) -> bool:
        """Whether the last check, a few seconds ago at most, showed that the PFDF has the subscription."""
        return self._subscriber.in_sync.is_set() and not self._has_ended

    def get(self, timeout: float | None = None) -> PfdChange | None:
        """Wait for the next change. Return None if `timeout` seconds pass first, or if the follower is closed."""
        with self._condition:
            self._condition.wait_for(lambda: self._unread or self._has_ended, timeout)
            if self._unread:
                oldest_id = next(iter(self._unread))
                return self._unread.pop(oldest_id)
            has_failed = self._has_ended and not self._stop.is_set()
        if has_failed:
            self.close()  # It raises the error.
        return None

    def close(self) -> None:
        """Unsubscribe and stop listening. A `with` block does this at its end. A loop over the changes then ends."""
        if self._loop.is_inherited:
            return  # The subscription is the parent process's.
        with self._close_lock:
            if self._is_closed:
                return
            self._is_closed = True
            atexit.unregister(self.close)
            self._loop.set(self._stop)
            try:
                self._following.result()
            finally:
                self._loop.close()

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

    # The methods below run in the background thread.

    async def _follow(self, listen: str | None, notify_root: str | None) -> None:
        try:
            async with self._subscriber.listening(listen, notify_root):
                await self._work_until_stopped()
        finally:
            with self._condition:
                self._has_ended = True
                self._condition.notify_all()

    async def _work_until_stopped(self) -> None:
        working = asyncio.create_task(self._subscribe_and_stay_subscribed())
        stopping = asyncio.create_task(self._stop.wait())
        ended, _ = await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
        working.cancel()
        stopping.cancel()
        await asyncio.wait([working, stopping])
        if working in ended:
            working.result()  # It raises the error that ended the work.

    async def _subscribe_and_stay_subscribed(self) -> None:
        """Run until cancelled. Once subscribed, it fails only by an error that is not the PFDF's."""
        await self._subscriber.subscribe()
        self._subscriber.in_sync.set()
        with self._condition:
            self._has_subscribed = True
            self._condition.notify_all()
        await self._subscriber.stay_subscribed()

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
            self._condition.notify_all()
