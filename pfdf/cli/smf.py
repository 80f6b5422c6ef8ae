"""The SMF behind `pfdf watch`."""

import asyncio
import json
import os
import secrets
import signal
import socket
import sys
import uuid
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit

import click
import orjson
from starlette.types import Receive, Scope, Send

from pfdf.cli.output import COLOURS, remark, say
from pfdf.cli.remote import SMF_ROOT, Remote, refusal
from pfdf.domain.callbacks import CallbackRule
from pfdf.domain.differences import differences
from pfdf.domain.features import SmfFeature, mask
from pfdf.errors import PfdfError, Problem, SetupError, Unreachable
from pfdf.links import authority, escape
from pfdf.outbound.http import Answer, HttpClient, Request
from pfdf.outbound.targets import Resolver
from pfdf.outbound.tls import client_tls
from pfdf.server.granian import serve_on
from pfdf.settings import api_root, split_address
from pfdf.web.bodies import read_body

_FEATURES = mask(SmfFeature.PartialUpdate | SmfFeature.DomainNameProtocol)
_SHOWN = 10  # lines for an application that is new to us


class Watcher:
    def __init__(self, remote: Remote, apps: list[str], as_json: bool, scp: str | None = None) -> None:
        self._remote, self._apps, self._as_json = remote, apps, as_json
        secure = client_tls("--ca", remote.ca, remote.cert, remote.key or remote.cert)
        try:
            self._scp = scp and api_root(scp)
        except ValueError as error:
            raise SetupError(f"--scp: {error}") from error
        self._http = HttpClient(Resolver(CallbackRule(private=True), trusting=True), 10, secure, scp=self._scp)
        self._headers = {**remote.headers, "User-Agent": f"SMF-{uuid.uuid4()}"}
        self._path = f"/{secrets.token_hex(8)}"
        self._held: dict[str, dict[str, Any]] = {}
        self._turn, self._stop = asyncio.Lock(), asyncio.Event()

    async def run(self, listen: str | None, notify_root: str | None) -> None:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, self._stop.set)
        with self._listen(listen) as listener:
            host, port, *_ = listener.getsockname()
            root = (notify_root or f"http://{authority(host, port)}").rstrip("/")
            tls = (
                (self._remote.cert, self._remote.key or self._remote.cert)
                if root.startswith("https:")
                else (None, None)
            )
            server = serve_on(listener.fileno(), self._notified, *tls)
            serving = asyncio.create_task(server.serve())
            try:
                await self._follow(root + self._path)
            finally:
                server.stop()  # type: ignore[no-untyped-call]
                await asyncio.wait([serving], timeout=1)

    async def _follow(self, notify_uri: str) -> None:
        """Subscribing comes first, and notifications wait for the Fetch, so no change falls between the two."""
        link = None
        try:
            async with self._turn:
                scope = {"applicationIds": self._apps} if self._apps else {"immRep": True}
                body = {"notifyUri": notify_uri, "supportedFeatures": _FEATURES, **scope}
                created = await self._call("POST", "/subscriptions", body)
                if not (location := created.location):
                    raise PfdfError("the PFDF subscribed us without a Location")
                link = f"/subscriptions/{location.rpartition('/')[2]}"
                if not self._apps and b"immRep" not in created.body:
                    remark("This PFDF lacks immRep, so only changes will show. Name applications to fetch them.")
                for key in self._apps:
                    await self._fetch(key)
                remark(
                    f"Watching {', '.join(self._apps) or 'all applications'} at {self._remote.url}. Stop with Ctrl-C."
                )
            await self._stop.wait()
        finally:
            if link:
                await self._unsubscribe(link)

    async def _unsubscribe(self, link: str) -> None:
        try:
            await self._call("DELETE", link, tolerated=404)
        except PfdfError as error:
            raise PfdfError(f"the subscription {self._remote.url}{SMF_ROOT}{link} remains: {error}") from error
        remark("Unsubscribed.")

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

    async def _fetch(self, key: str) -> None:
        """Open5GS's SCP fails on some ids in a path, and takes them all in a query."""
        target = f"?application-ids={escape(key)}&" if self._scp else f"/{escape(key)}?"
        answer = await self._call("GET", f"/applications{target}supported-features={_FEATURES}", tolerated=404)
        found = answer.json() if answer.ok else None
        if isinstance(found, list):
            found = next((each for each in found if isinstance(each, dict) and each.get("applicationId") == key), None)
        self._hold(key, _by_id(found) if isinstance(found, dict) else {})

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
            self._hold(key, _by_id(entry))
        elif key in self._held:
            self._hold(
                key, {name: pfd for name, pfd in (self._held[key] | _by_id(entry)).items() if pfd.keys() - {"pfdId"}}
            )
        else:  # A delta with nothing to build on
            await self._fetch(key)

    def _hold(self, key: str, pfds: dict[str, Any]) -> None:
        old = self._held.pop(key, {})
        if pfds:
            self._held[key] = pfds
        try:
            if pfds != old:
                self._print(key, old, pfds)
        except BrokenPipeError:  # As in `pfdf watch | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            self._stop.set()

    def _print(self, key: str, old: dict[str, Any], new: dict[str, Any]) -> None:
        sign, event = ("+", "added") if not old else ("~", "changed") if new else ("-", "removed")
        if self._as_json:
            return click.echo(json.dumps({"applicationId": key, "event": event, "pfds": list(new.values())}))
        say(f"{datetime.now():%H:%M:%S} {sign} {key} {event}", COLOURS[sign])
        lines = differences({"pfds": old}, {"pfds": new}) if new else []
        for line in lines if old else lines[:_SHOWN]:
            say(f"    {line}", COLOURS[line.sign])
        return say(f"    ... and {len(lines) - _SHOWN:,} more") if not old and len(lines) > _SHOWN else None


def _by_id(entry: Any) -> dict[str, Any]:
    """A PFD need not have an id, unless it is to be changed by a delta."""
    return {pfd.get("pfdId", f"#{number}"): pfd for number, pfd in enumerate(entry.get("pfds") or (), 1)}
