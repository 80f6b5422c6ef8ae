"""`SmfClient`, which fetches and follows PFDs as an SMF does (TS 29.551), with blocking calls."""

import time
import weakref
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from pfdf.client.background import BackgroundLoop
from pfdf.client.errors import BadArgument, RequestRefused
from pfdf.client.follower import Follower
from pfdf.client.ids import distinct_ids, ids_to_subscribe_to
from pfdf.client.remote import BUSY_TIMEOUT_SECONDS, TIMEOUT_SECONDS, File, Remote, Token, script_remote
from pfdf.client.smf import Pfds
from pfdf.client.smf_network import SmfNetwork
from pfdf.client.smf_operations import SmfOperations, SmfSubscription, subscription_body
from pfdf.domain.features import SmfFeature, mask
from pfdf.generated.smf import PfdDataForApp

Result = TypeVar("Result")

# With these, a Fetch returns `dnProtocol`, `pfdTimestamp` and `cachingTimer`.
_FETCH_FEATURES = mask(SmfFeature.DomainNameProtocol | SmfFeature.PartialPull | SmfFeature.CachingTimer)
# With these, the caller's own receiver gets only whole lists and removals, and the subscription can be updated.
_SUBSCRIPTION_FEATURES = mask(SmfFeature.DomainNameProtocol | SmfFeature.PfdChgSubsUpdate)


class SmfClient:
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
        self._scp = scp
        self._busy_timeout = busy_timeout
        self._use(script_remote(url, token, ca, cert, key, timeout))
        self._followers: weakref.WeakSet[Follower] = weakref.WeakSet()
        self._loop = BackgroundLoop()
        self._close_loop = weakref.finalize(self, self._loop.close)  # This also runs if the script never closes us.

    @classmethod
    def for_command(cls, remote: Remote) -> Self:
        """Make a client from a command's options, so that its errors name flags. This is not for scripts."""
        client = cls(remote.url)
        client._use(remote)
        return client

    def close(self) -> None:
        """Close this client's followers and its thread. A `with` block does this at its end."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error_in_flight: Any) -> None:
        closing = ExitStack()  # It closes everything, even if one follower cannot unsubscribe.
        closing.callback(self._close_loop)
        for follower in self._followers:
            closing.push(follower)
        closing.__exit__(*error_in_flight)

    def fetch(self, application_id: str, *, features: str = _FETCH_FEATURES) -> PfdDataForApp:
        """Fetch one application. Raise ResourceNotFound if the PFDF has none with this id."""
        return self._run(lambda: self._operations.fetch(application_id, features), only_reads=True)

    def fetch_many(
        self, application_ids: Iterable[str], *, features: str = _FETCH_FEATURES
    ) -> dict[str, PfdDataForApp]:
        """Fetch any number of applications, and return them by id. Unknown ones are left out."""
        listed_ids = distinct_ids(application_ids)
        return self._run(lambda: self._operations.fetch_many(listed_ids, features), only_reads=True)

    def partial_pull(self, timestamps: Mapping[str, str | None]) -> dict[str, PfdDataForApp]:
        """Fetch what has changed, by application id. Unchanged applications are left out.

        `timestamps` has the `pfdTimestamp` that last came with each application, or None to get all of its PFDs.
        """
        return self._run(lambda: self._operations.partial_pull(timestamps), only_reads=True)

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
        follower = Follower(self._remote, ids_to_subscribe_to(application_ids), held, self._scp, listen, notify_root)
        self._followers.add(follower)
        return follower

    def subscribe(
        self,
        notify_uri: str,
        application_ids: Iterable[str] | None = None,
        *,
        immediate_report: bool = False,
        features: str = _SUBSCRIPTION_FEATURES,
    ) -> SmfSubscription:
        """Have the changes of these applications, or of all, posted to a server of your own until you unsubscribe.

        `immediate_report` asks the PFDF to send the present PFDs too.
        """
        listed_ids = ids_to_subscribe_to(application_ids)
        body = subscription_body(notify_uri, listed_ids, features, immediate_report=immediate_report)
        return self._run(lambda: self._operations.subscribe(body), only_reads=False)

    def update(
        self,
        subscription_id: str,
        notify_uri: str,
        application_ids: Iterable[str] | None = None,
        *,
        immediate_report: bool = False,
        features: str = _SUBSCRIPTION_FEATURES,
    ) -> SmfSubscription:
        """Replace a subscription. The other arguments mean the same as for `subscribe`."""
        listed_ids = ids_to_subscribe_to(application_ids)
        body = subscription_body(notify_uri, listed_ids, features, immediate_report=immediate_report)
        return self._run(lambda: self._operations.update(subscription_id, body), only_reads=False)

    def unsubscribe(self, subscription_id: str) -> None:
        """End a subscription."""
        self._run(lambda: self._operations.unsubscribe(subscription_id), only_reads=False)

    def _use(self, remote: Remote) -> None:
        self._remote = remote
        self._operations = SmfOperations(remote, SmfNetwork(remote, self._scp, remote.timeout_seconds))

    def _check_is_open(self) -> None:
        if not self._close_loop.alive:
            raise BadArgument("this SmfClient is closed")

    def _run(self, operation: Callable[[], Coroutine[Any, Any, Result]], *, only_reads: bool) -> Result:
        """Run an operation in the background and wait for it. Repeat it while the PFDF is busy, if that is safe."""
        deadline = time.monotonic() + self._busy_timeout
        while True:
            self._check_is_open()
            try:
                return self._loop.run(operation())
            except RequestRefused as error:
                if not self._remote.wait_to_repeat(error.status, error.retry_after, deadline, only_reads=only_reads):
                    raise
