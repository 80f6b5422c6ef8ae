"""A small SMF: it subscribes through TS 29.551, fetches, and holds the PFDs that it is told."""

import asyncio
import secrets
import signal
import socket
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

import orjson
from starlette.types import Receive, Scope, Send

from pfdf.asgi.bodies import read_body
from pfdf.asgi.granian import serve_on
from pfdf.client.remote import SMF_ROOT, Remote, refusal
from pfdf.domain.callbacks import CallbackRule
from pfdf.domain.features import SmfFeature, mask, negotiate
from pfdf.errors import PfdfError, Problem, SetupError, Unreachable
from pfdf.links import authority, escape
from pfdf.outbound.http import Answer, HttpClient, Request
from pfdf.outbound.targets import Resolver
from pfdf.outbound.tls import client_tls
from pfdf.settings import api_root, split_address

Pfds = dict[str, Any]
_OFFERED = SmfFeature.PartialUpdate | SmfFeature.DomainNameProtocol | SmfFeature.PfdChgSubsUpdate
_FEATURES = mask(_OFFERED)
_AT_ONCE = 16  # Fetches
_CONFIRM, _RENEW, _RETRY = 5.0, 60.0, 1.0  # seconds


def until_signalled() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


class Subscriber:
    """Without `apps` it follows all. `changed` gets an application's id, and its old and new PFDs by id."""

    def __init__(
        self,
        remote: Remote,
        apps: list[str],
        changed: Callable[[str, Pfds, Pfds], None],
        remark: Callable[[str], None],
        scp: str | None = None,
    ) -> None:
        self._remote, self._apps, self._changed, self._remark = remote, apps, changed, remark
        secure = client_tls("--ca", remote.ca, remote.cert, remote.key or remote.cert)
        try:
            self._scp = scp and api_root(scp)
        except ValueError as error:
            raise SetupError(f"--scp: {error}") from error
        self._http = HttpClient(Resolver(CallbackRule(private=True), trusting=True), 10, secure, scp=self._scp)
        self._headers = {**remote.headers, "User-Agent": f"SMF-{uuid.uuid4()}"}
        self._root = ""
        self._forget()
        self._may_modify = False
        self._unfetched: dict[str, None] = {}
        self._turn = asyncio.Lock()
        self.held: dict[str, Pfds] = {}
        self.replays = False
        """Whether the PFDF sends the applications that exist already."""
        self.in_touch = asyncio.Event()
        """Set while we are subscribed, and have fetched all that we know of."""

    @asynccontextmanager
    async def listening(self, listen: str | None, notify_root: str | None) -> AsyncIterator[None]:
        """Takes notifications, and unsubscribes at the end."""
        with self._listen(listen) as listener:
            host, port, *_ = listener.getsockname()
            self._root = (notify_root or f"http://{authority(host, port)}").rstrip("/")
            tls = (self._remote.cert, self._remote.key or self._remote.cert) if self._root.startswith("https:") else ()
            server = serve_on(listener.fileno(), self._notified, *tls)
            serving = asyncio.create_task(server.serve())
            try:
                yield
            finally:
                try:
                    await self._unsubscribe()
                finally:
                    server.stop()  # type: ignore[no-untyped-call]
                    await asyncio.wait([serving], timeout=1)

    async def subscribe(self, known: Iterable[str] = ()) -> None:
        """Subscribing comes first, and notifications wait for the Fetch, so no change falls between the two.

        `known` are fetched too: nothing else would tell that one was removed while we had no subscription.
        """
        async with self._turn:
            created = await self._call("POST", "/subscriptions", self._body | ({} if self._apps else {"immRep": True}))
            if not created.location:
                raise PfdfError("the PFDF subscribed us without a Location")
            agreed = shown if isinstance(shown := created.json(), dict) else {}
            self._link = f"/subscriptions/{created.location.rpartition('/')[2]}"
            with suppress(ValueError):
                features = negotiate(_OFFERED, str(agreed.get("supportedFeatures", "")))
                self._may_modify = SmfFeature.PfdChgSubsUpdate in features
            self.replays = bool(agreed.get("immRep"))
            if not (self._apps or self.replays or self.held):
                self._remark("This PFDF lacks immRep, so only changes will show. Name applications to fetch them.")
            self._unfetched = dict.fromkeys(self._apps or [*self.held, *known])
            await self._catch_up()

    async def stay_subscribed(self, known: Iterable[str] = ()) -> None:
        """Never ends. It waits out a PFDF that is away, and subscribes again at one that has forgotten us."""
        trouble, renew_at = "", 0.0
        while True:
            try:
                if self._link and not self._may_modify and (trouble or time.monotonic() > renew_at):
                    await self._unsubscribe()  # There is no other way to learn whether the PFDF still has it.
                elif self._link and self._may_modify:
                    confirmed = await self._call("PUT", self._link, self._body, tolerated=404)
                    if not confirmed.ok:
                        self._forget()
                if not self._link:
                    await self.subscribe(known)
                    renew_at = time.monotonic() + _RENEW
                async with self._turn:
                    await self._catch_up()
            except PfdfError as error:
                if self.in_touch.is_set():  # The PFDF's next retry may be long in coming.
                    self._unfetched = dict.fromkeys(self._apps or self.held)
                self.in_touch.clear()
                if trouble != (trouble := str(error)):
                    self._remark(f"{trouble} We keep what we hold, and keep trying.")
            else:
                if trouble:
                    self._remark("The PFDF answers again.")
                trouble = ""
                self.in_touch.set()
            await asyncio.sleep(_RETRY if trouble else _CONFIRM)

    async def fetch(self, keys: Iterable[str]) -> None:
        self._unfetched |= dict.fromkeys(keys)
        await self._catch_up()

    @property
    def _body(self) -> dict[str, Any]:
        named = {"applicationIds": self._apps} if self._apps else {}
        return {"notifyUri": self._root + self._path, "supportedFeatures": _FEATURES, **named}

    async def _catch_up(self) -> None:
        """After a failure it goes on where it was."""
        while keys := list(islice(self._unfetched, _AT_ONCE)):
            results = await asyncio.gather(*map(self._fetched, keys), return_exceptions=True)
            for key, result in zip(keys, results, strict=True):
                if isinstance(result, BaseException):
                    raise result
                self._hold(key, result)
                del self._unfetched[key]

    async def _unsubscribe(self) -> None:
        try:
            if self._link:
                await self._call("DELETE", self._link, tolerated=404)
        except PfdfError as error:
            raise PfdfError(f"the subscription {self._remote.url}{SMF_ROOT}{self._link} remains: {error}") from error
        self._forget()

    def _forget(self) -> None:
        """What an earlier subscription still sends is outdated, so the next one gets another path."""
        self._link, self._path = "", f"/{secrets.token_hex(8)}"

    def _listen(self, listen: str | None) -> socket.socket:
        try:
            host, port = split_address(listen) if listen else (self._own_address(), 0)
            listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except (OSError, ValueError) as error:
            raise SetupError(f"--listen: {getattr(error, 'strerror', None) or error}") from error
        listener.setblocking(False)
        return listener

    def _own_address(self) -> str:
        """The one by which we reach the PFDF. Connecting a UDP socket sends nothing."""
        try:
            found = socket.getaddrinfo(urlsplit(self._scp or self._remote.url).hostname, 9, type=socket.SOCK_DGRAM)
            family, kind, _, _, address = min(found, key=lambda each: each[0])
            with socket.socket(family, kind) as probe:
                probe.connect(address)
                return str(probe.getsockname()[0])
        except OSError as error:
            raise self._remote.unreachable(error.strerror or "no route") from error

    async def _call(self, method: str, path: str, body: Any = None, tolerated: int = 0) -> Answer:
        headers = self._headers | ({} if body is None else {"Content-Type": "application/json"})
        request = Request(method, self._remote.url + SMF_ROOT + path, body and orjson.dumps(body), headers, 50_000_000)
        try:
            answer = await self._http.send(request)
        except Unreachable as error:
            raise self._remote.unreachable(f"{error} (through {self._scp})" if self._scp else str(error)) from error
        if not answer.ok and answer.status != tolerated:
            raise refusal(answer.status, answer.json())
        return answer

    async def _fetched(self, key: str) -> Pfds:
        """Open5GS's SCP fails on some ids in a path, and takes them all in a query."""
        target = f"?application-ids={escape(key)}&" if self._scp else f"/{escape(key)}?"
        answer = await self._call("GET", f"/applications{target}supported-features={_FEATURES}", tolerated=404)
        found = answer.json() if answer.ok else None
        if isinstance(found, list):
            found = next((each for each in found if isinstance(each, dict) and each.get("applicationId") == key), None)
        if answer.ok and not isinstance(answer.json(), dict | list):  # That is not "there is none".
            raise PfdfError(f"{self._remote.url} answered a Fetch with something other than PFDs: is it a PFDF?")
        return by_id(found) if isinstance(found, dict) else {}

    async def _notified(self, scope: Scope, receive: Receive, send: Send) -> None:
        status = 404
        if scope["type"] == "http" and (scope["method"], scope["path"]) == ("POST", self._path):
            try:
                entries, status = orjson.loads(await read_body(receive, "")), 204
                async with self._turn:
                    for entry in entries:
                        await self._take(entry)
            except (Problem, ValueError, KeyError, TypeError, AttributeError):
                status = 400
            except PfdfError:
                status = 500
        await send({"type": "http.response.start", "status": status, "headers": []})
        await send({"type": "http.response.body", "body": b""})

    async def _take(self, entry: Any) -> None:
        """TS 29.551 clause 5.6.2.4."""
        key = entry["applicationId"]
        if entry.get("removalFlag"):
            self._hold(key, {})
        elif not entry.get("partialFlag"):
            self._hold(key, by_id(entry))
        elif key in self.held:
            self._hold(
                key, {name: pfd for name, pfd in (self.held[key] | by_id(entry)).items() if pfd.keys() - {"pfdId"}}
            )
        else:  # A delta with nothing to build on
            self._hold(key, await self._fetched(key))

    def _hold(self, key: str, pfds: Pfds) -> None:
        old = self.held.pop(key, {})
        if pfds:
            self.held[key] = pfds
        if pfds != old:
            self._changed(key, old, pfds)


def by_id(entry: Any) -> Pfds:
    """A PFD need not have an id, unless it is to be changed by a delta."""
    return {pfd.get("pfdId", f"#{number}"): pfd for number, pfd in enumerate(entry.get("pfds") or (), 1)}
