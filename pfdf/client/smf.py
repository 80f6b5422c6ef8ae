"""A small SMF, which subscribes to a PFDF and keeps a copy of its PFDs.

It uses only TS 29.551, so it works with any PFDF.
"""

import asyncio
import secrets
import signal
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from itertools import islice

import orjson

from pfdf.client.errors import ClientError, ResourceNotFound
from pfdf.client.remote import Remote, Session
from pfdf.client.smf_operations import SmfOperations, subscription_path
from pfdf.client.transport import AsyncTransport
from pfdf.domain.features import SmfFeature, mask, negotiate
from pfdf.domain.links import authority
from pfdf.errors import PfdfError
from pfdf.generated.smf import PfdChangeNotification, PfdContent, PfdDataForApp

Pfds = dict[str, PfdContent]
"""One application's PFDs, by their ids. It is empty for an application that does not exist."""

_OFFERED_FEATURES = SmfFeature.PartialUpdate | SmfFeature.DomainNameProtocol | SmfFeature.PfdChgSubsUpdate
_SUPPORTED_FEATURES = mask(_OFFERED_FEATURES)  # The same, as it is written in requests.

_MAX_CONCURRENT_FETCHES = 16
_CHECK_INTERVAL_SECONDS = 5.0  # How often to make sure that the PFDF still has the subscription.
_RETRY_INTERVAL_SECONDS = 1.0  # How soon to try again after a failure.
# A PFDF without PfdChgSubsUpdate cannot be asked whether it has the subscription, so that is replaced this often.
# The interval is long, since all applications are then fetched again.
_RESUBSCRIBE_INTERVAL_SECONDS = 60.0
_TIMEOUT_SECONDS = 10  # For each request.


def stop_event_on_signals() -> asyncio.Event:
    """Return an event that is set on SIGINT, SIGTERM or SIGHUP. Those signals then do not end the process."""
    stop = asyncio.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    return stop


class Subscriber:
    """An SMF that subscribes to a PFDF, and keeps a copy of the PFDs that it fetches or is notified of.

    Use it like this:

        async with subscriber.listening(listen=None, notify_root=None):
            await subscriber.stay_subscribed()
    """

    def __init__(
        self,
        remote: Remote,
        apps: list[str],
        changed: Callable[[str, Pfds, Pfds], None],
        remark: Callable[[str], None],
        scp: str | None = None,
    ) -> None:
        """Set the SMF up, without sending anything.

        `apps` are the ids of the applications to subscribe to; an empty list means all.
        `changed` is called for each change, with the application's id, its old PFDs and its new ones.
        The old ones are empty if the application was added, and the new ones if it was removed.
        `remark` is called with messages for the user.
        `scp` is the URL of an SCP to send requests through.
        """
        self._remote = remote
        self._application_ids = apps
        self._on_change = changed
        self._tell_user = remark
        self._session = Session(remote, patience=0, as_smf=True, scp=scp, timeout_seconds=_TIMEOUT_SECONDS)
        self._operations = SmfOperations(self._session)
        self._transport = AsyncTransport(remote.tls_context)
        if remote.ca or remote.cert:
            remote.tls_context()  # A file that cannot be used fails now, and is not taken for an outage.

        self._notify_root = ""  # `listening` sets it, once the port is known.
        self._notify_path = _new_notify_path()
        self._subscription_id: str | None = None  # None while there is no subscription.
        self._can_update_subscription = False
        self._resubscribe_at = 0.0
        self._ids_to_fetch: dict[str, None] = {}  # A set that keeps its order.
        # Fetches and notifications take turns, so that an old answer never overwrites a newer notification.
        self._update_lock = asyncio.Lock()

        self.pfds_by_application: dict[str, Pfds] = {}
        """The copy of the PFDs, by application id."""
        self.gets_immediate_report = False
        """Whether the PFDF agreed to immRep, and so notifies us of the applications that exist already."""
        self.in_sync = asyncio.Event()
        """Set by `stay_subscribed` while the PFDF has our subscription and nothing is left to fetch."""

    @asynccontextmanager
    async def listening(self, listen: str | None, notify_root: str | None) -> AsyncIterator[None]:
        """Accept notifications for the length of a `with` block, and unsubscribe at its end.

        `listen` is the HOST:PORT to listen on; by default a free port of the address that faces the PFDF.
        `notify_root` is the URL by which the PFDF reaches that port, if not directly and by plain HTTP. If it is an
        https URL, the client's certificate is used as the server's too.
        """
        from pfdf.client.listener import open_socket, serving  # Only those who listen need it.

        with open_socket(self._session, listen) as listener:
            host, port, *_ = listener.getsockname()
            self._notify_root = (notify_root or f"http://{authority(host, port)}").rstrip("/")
            certified_as = self._remote if self._notify_root.startswith("https:") else None
            async with serving(listener, self._receive_notifications, certified_as):
                try:
                    yield
                finally:
                    try:
                        await self._unsubscribe()
                    finally:
                        await self._transport.aclose()

    async def subscribe(self, known: Iterable[str] = ()) -> None:
        """Subscribe, and then fetch the applications. Call it inside `listening`.

        Subscribing comes first, and notifications wait for the Fetch, so no change falls between the two.

        `known` are ids of applications that the caller has from earlier. A subscriber to all applications fetches
        them too: nothing else would tell it that one was removed while it had no subscription.
        """
        async with self._update_lock:
            await self._create_subscription()
            if not (self._application_ids or self.gets_immediate_report or self.pfds_by_application):
                self._tell_user("This PFDF lacks immRep, so only changes will show. Name applications to fetch them.")
            self._ids_to_fetch = dict.fromkeys(self._application_ids or [*self.pfds_by_application, *known])
            await self._fetch_pending()
        self._resubscribe_at = time.monotonic() + _RESUBSCRIBE_INTERVAL_SECONDS

    async def stay_subscribed(self, known: Iterable[str] = ()) -> None:
        """Subscribe, and keep the subscription alive until cancelled. `known` means the same as for `subscribe`.

        It keeps trying while the PFDF is unreachable, and subscribes again if the PFDF has lost the subscription.
        """
        last_error = ""  # Empty unless the last round failed. It also keeps one error from being shown twice in a row.
        while True:
            try:
                should_resubscribe = bool(last_error) or time.monotonic() > self._resubscribe_at
                await self._check_subscription(should_resubscribe)
                if not self._subscription_id:
                    await self.subscribe(known)
                async with self._update_lock:
                    await self._fetch_pending()
            except PfdfError as error:
                self._mark_out_of_sync()
                if str(error) != last_error:
                    self._tell_user(f"{error} We keep what we hold, and keep trying.")
                last_error = str(error)
            else:
                if last_error:
                    self._tell_user("The PFDF answers again.")
                last_error = ""
                self.in_sync.set()
            await asyncio.sleep(_RETRY_INTERVAL_SECONDS if last_error else _CHECK_INTERVAL_SECONDS)

    async def fetch(self, keys: Iterable[str]) -> None:
        """Fetch the applications whose ids are `keys` into the copy. This needs no subscription."""
        self._ids_to_fetch |= dict.fromkeys(keys)
        try:
            await self._fetch_pending()
        finally:
            await self._transport.aclose()  # Outside `listening`, nothing else would close the connections.

    # The subscription

    @property
    def _notify_uri(self) -> str:
        return self._notify_root + self._notify_path

    async def _create_subscription(self) -> None:
        """Ask the PFDF for a subscription, and note its id and what the PFDF agreed to."""
        # No Fetch returns all applications, so they must come as notifications.
        subscribing = self._operations.subscribe(
            self._notify_uri,
            self._application_ids or None,
            immediate_report=not self._application_ids,
            features=_SUPPORTED_FEATURES,
        )
        try:
            subscription = await self._transport.run(subscribing)
        except ClientError:
            self._forget_subscription()  # It may exist all the same, and must not be heard beside the next one.
            raise
        self._subscription_id = subscription.id

        agreed = subscription.data
        with suppress(ValueError):
            features = negotiate(_OFFERED_FEATURES, str(agreed.get("supportedFeatures", "")))
            self._can_update_subscription = SmfFeature.PfdChgSubsUpdate in features
        self.gets_immediate_report = bool(agreed.get("immRep"))

    async def _check_subscription(self, should_resubscribe: bool) -> None:
        """Forget the subscription if the PFDF may have lost it, so that the caller makes a new one.

        TS 29.551 has no way to read a subscription, but an update that changes nothing shows whether it exists.
        If the PFDF lacks updates, the only way to be sure is to replace it, which `should_resubscribe` asks for.
        """
        if not self._subscription_id:
            return
        if self._can_update_subscription:
            updating = self._operations.update(
                self._subscription_id, self._notify_uri, self._application_ids or None, features=_SUPPORTED_FEATURES
            )
            try:
                await self._transport.run(updating)
            except ResourceNotFound:
                self._forget_subscription()
        elif should_resubscribe:
            await self._unsubscribe()

    async def _unsubscribe(self) -> None:
        if self._subscription_id:
            try:
                with suppress(ResourceNotFound):
                    await self._transport.run(self._operations.unsubscribe(self._subscription_id))
            except ClientError as error:
                url = self._remote.url + subscription_path(self._subscription_id)
                error.args = (f"the subscription {url} remains: {error}",)  # It keeps its class and its attributes.
                raise
        self._forget_subscription()

    def _forget_subscription(self) -> None:
        self._subscription_id = None
        # Whatever the old subscription still sends is outdated. With a new path, it gets a 404.
        self._notify_path = _new_notify_path()

    # Fetching

    def _mark_out_of_sync(self) -> None:
        """Note that notifications may have been missed, and plan to fetch all applications again.

        The PFDF would repeat those notifications, but its next retry may be long in coming.
        """
        if self.in_sync.is_set():  # Only the first failure in a row starts over, so later tries keep their progress.
            self._ids_to_fetch = dict.fromkeys(self._application_ids or self.pfds_by_application)
        self.in_sync.clear()

    async def _fetch_pending(self) -> None:
        """Fetch the applications that wait for it, several at a time. After a failure, the next call does the rest."""
        while batch := list(islice(self._ids_to_fetch, _MAX_CONCURRENT_FETCHES)):
            results = await asyncio.gather(*map(self._fetch_one, batch), return_exceptions=True)
            for application_id, result in zip(batch, results, strict=True):
                if isinstance(result, BaseException):
                    raise result
                self._set_pfds(application_id, result)
                del self._ids_to_fetch[application_id]

    async def _fetch_one(self, application_id: str) -> Pfds:
        """Fetch one application's PFDs, without changing the copy. They are empty if the PFDF has no such id."""
        try:
            application = await self._transport.run(
                self._operations.fetch(application_id, features=_SUPPORTED_FEATURES)
            )
        except ResourceNotFound:
            return {}
        return pfds_by_id(application)

    # Notifications

    async def _receive_notifications(self, path: str, body: bytes) -> int:
        """Apply the notifications that were posted to the listener, and return the status to answer with."""
        if path != self._notify_path:
            return 404
        try:
            notifications: list[PfdChangeNotification] = orjson.loads(body)
            async with self._update_lock:
                for notification in notifications:
                    await self._apply_notification(notification)
        except (ValueError, KeyError, TypeError, AttributeError):
            return 400  # The body is not JSON, or has the wrong shape.
        except PfdfError:
            return 500  # A Fetch that it called for failed.
        return 204

    async def _apply_notification(self, notification: PfdChangeNotification) -> None:
        """Change the copy of one application as TS 29.551 clause 5.6.2.4 says."""
        application_id = notification["applicationId"]
        if notification.get("removalFlag"):
            pfds = {}
        elif not notification.get("partialFlag"):
            pfds = pfds_by_id(notification)
        elif application_id in self.pfds_by_application:
            pfds = _with_delta(self.pfds_by_application[application_id], pfds_by_id(notification))
        else:
            pfds = await self._fetch_one(application_id)  # It is a delta, and we have nothing to apply it to.
        self._set_pfds(application_id, pfds)

    def _set_pfds(self, application_id: str, pfds: Pfds) -> None:
        """Replace the copy of one application, and report that if it differs."""
        old_pfds = self.pfds_by_application.pop(application_id, {})
        if pfds:
            self.pfds_by_application[application_id] = pfds
        if pfds != old_pfds:
            self._on_change(application_id, old_pfds, pfds)


def pfds_by_id(entry: PfdDataForApp | PfdChangeNotification) -> Pfds:
    """Return an application's PFDs by their ids.

    A PFD need not have an id unless a delta is to change it. One without is named after its position: `#1`, `#2`.
    """
    pfds = entry.get("pfds") or []
    return {pfd.get("pfdId", f"#{position}"): pfd for position, pfd in enumerate(pfds, start=1)}


def _with_delta(pfds: Pfds, delta: Pfds) -> Pfds:
    """Apply a partial update. Each of its PFDs replaces the old one, or removes it if it has nothing but an id."""
    merged = pfds | delta
    return {pfd_id: pfd for pfd_id, pfd in merged.items() if pfd.keys() - {"pfdId"}}


def _new_notify_path() -> str:
    return f"/{secrets.token_hex(8)}"
