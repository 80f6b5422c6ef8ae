"""`SmfClient` and `AsyncSmfClient`, which fetch and follow PFDs as an SMF does (TS 29.551)."""

import weakref
from collections.abc import Iterable, Mapping
from contextlib import AbstractAsyncContextManager, ExitStack
from typing import Any, Self

from pfdf.client.base import AsyncClient, BlockingClient, awaitable, blocking
from pfdf.client.errors import BadArgument
from pfdf.client.follower import AsyncFollower, Follower
from pfdf.client.ids import ids_to_subscribe_to
from pfdf.client.remote import BUSY_TIMEOUT_SECONDS, TIMEOUT_SECONDS, File, Remote, Session, Token, script_remote
from pfdf.client.smf import Pfds
from pfdf.client.smf_operations import SmfOperations
from pfdf.client.steps import Result, Steps


class SmfClient(BlockingClient[SmfOperations]):
    """Fetches PFDs from a PFDF, and follows their changes. Its requests use HTTP/2.

    Every call blocks until the PFDF has answered, and raises a ClientError if it fails. `features` is always a
    hexadecimal `supportedFeatures` mask.

    `token` is a bearer token, or a function that is called before each request and returns one. `ca`, `cert` and `key`
    are PEM files. `scp` is the URL of an SCP to send requests through. `timeout` is for how many seconds to wait for an
    answer, and `busy_timeout` for how many to keep trying while the PFDF says that it is busy.
    """

    def __init__(
        self,
        url: str,
        *,
        token: Token | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
        scp: str | None = None,
        timeout: float = TIMEOUT_SECONDS,
        busy_timeout: float = BUSY_TIMEOUT_SECONDS,
    ) -> None:
        remote = script_remote(url, token, ca, cert, key, timeout)
        super().__init__(remote, SmfOperations(Session(remote, busy_timeout, as_smf=True, scp=scp)))
        self._followers: weakref.WeakSet[Follower] = weakref.WeakSet()
        self._is_closed = False

    @classmethod
    def for_command(cls, remote: Remote) -> Self:
        """Make a client from a command's options, so that its errors name flags. This is not for scripts."""
        client = cls(remote.url)
        BlockingClient.__init__(client, remote, SmfOperations(Session(remote, BUSY_TIMEOUT_SECONDS, as_smf=True)))
        return client

    def __exit__(self, *error_in_flight: Any) -> None:
        self._is_closed = True
        closing = ExitStack()  # It closes everything, even if one follower cannot unsubscribe.
        closing.callback(self._transport.close)
        for follower in self._followers:
            closing.push(follower)
        closing.__exit__(*error_in_flight)

    fetch = blocking(SmfOperations.fetch)
    fetch_many = blocking(SmfOperations.fetch_many)
    partial_pull = blocking(SmfOperations.partial_pull)
    subscribe = blocking(SmfOperations.subscribe)
    update = blocking(SmfOperations.update)
    unsubscribe = blocking(SmfOperations.unsubscribe)

    def follow(
        self,
        application_ids: Iterable[str] | None = None,
        *,
        held: Mapping[str, Pfds] = {},
        listen: str | None = None,
        notify_root: str | None = None,
    ) -> Follower:
        """Subscribe to these applications, or to all, and receive their changes until the follower is closed.

        The applications that exist already come first, as added. Once this has returned, the follower outlasts any
        outage of the PFDF.

        `held` is what an earlier follower had in `pfds`. You then get only what has changed since, removals included.
        `listen` is the HOST:PORT on which to receive notifications; by default a free port of the address that faces
        the PFDF. `notify_root` is the URL by which the PFDF reaches that port, if not directly and by plain HTTP.
        """
        self._check_is_open()
        session = self._operations.session
        follower = Follower(
            session.remote, ids_to_subscribe_to(application_ids), held, session.scp, listen, notify_root
        )
        self._followers.add(follower)
        return follower

    def _run(self, steps: Steps[Result]) -> Result:
        self._check_is_open()
        return super()._run(steps)

    def _check_is_open(self) -> None:
        if self._is_closed:
            raise BadArgument("this SmfClient is closed")


class AsyncSmfClient(AsyncClient[SmfOperations]):
    """An `SmfClient` for asyncio. It has the same arguments and methods, and each call but `follow` is awaited."""

    def __init__(
        self,
        url: str,
        *,
        token: Token | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
        scp: str | None = None,
        timeout: float = TIMEOUT_SECONDS,
        busy_timeout: float = BUSY_TIMEOUT_SECONDS,
    ) -> None:
        remote = script_remote(url, token, ca, cert, key, timeout)
        super().__init__(remote, SmfOperations(Session(remote, busy_timeout, as_smf=True, scp=scp)))

    fetch = awaitable(SmfOperations.fetch)
    fetch_many = awaitable(SmfOperations.fetch_many)
    partial_pull = awaitable(SmfOperations.partial_pull)
    subscribe = awaitable(SmfOperations.subscribe)
    update = awaitable(SmfOperations.update)
    unsubscribe = awaitable(SmfOperations.unsubscribe)

    def follow(
        self,
        application_ids: Iterable[str] | None = None,
        *,
        held: Mapping[str, Pfds] = {},
        listen: str | None = None,
        notify_root: str | None = None,
    ) -> AbstractAsyncContextManager[AsyncFollower]:
        """Follow these applications, or all, for the length of an `async with` block. See `SmfClient.follow`."""
        session = self._operations.session
        follower = AsyncFollower(session.remote, ids_to_subscribe_to(application_ids), held, session.scp)
        return follower.following(listen, notify_root)
