"""Answers Fetch from the worker's mirror, as stored bytes. All that comes before it in the pipeline still applies.

It shares the reading of the query, and the rules for members, with the handlers, and gives the same bytes.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from functools import lru_cache

import orjson
from starlette.types import Receive, Scope, Send

from pfdf.domain.application import Application
from pfdf.domain.fetching import View, meant, no_such_application
from pfdf.domain.revisions import revision_at
from pfdf.errors import StoreUnavailable
from pfdf.generated import smf
from pfdf.service import Service
from pfdf.store.mirror import Entry
from pfdf.web.admission import Admission
from pfdf.web.bodies import accept_body
from pfdf.web.exchange import ANSWERING, JSON, Exchange, respond
from pfdf.web.media import check_content_type
from pfdf.web.operations import Operation, Operations
from pfdf.web.queries import read_query
from pfdf.web.transfers import LARGE, Transfer, send_in_pieces

_CONTENT_TYPE = b"content-type", JSON.encode()
_FETCHES = {
    ("smf", "GET", "/applications"),
    ("smf", "GET", "/applications/{appId}"),
    ("smf", "POST", "/applications/partialpull"),
}
_DELTAS_AT_A_TIME = 200_000  # bytes that are decoded before others get their turn


class FastLane:
    def __init__(self, service: Service, operations: Operations, admission: Admission) -> None:
        self._admission, self._strict = admission, service.settings.strict
        self._mirror_sync, self._release, self._policy = service.mirror_sync, service.release, service.policy
        served = (each for each in operations.all if (each.api, each.method, each.path) in _FETCHES)
        self.operations = frozenset(served if service.settings.fast_fetch else ())
        self._caches = bool(self._policy.caching_times) or self._policy.default_caching_time is not None
        self._view = lru_cache(maxsize=256)(self._view_for)

    async def __call__(self, scope: Scope, exchange: Exchange, receive: Receive, send: Send) -> int:
        """Returns the status."""
        key = exchange.arguments.get("app_id")
        if key is None:
            if exchange.operation.body:
                return await self._pull(scope, exchange, receive, send)
            return await self._many(scope, exchange.operation, send)
        view = self._view(exchange.operation, scope["query_string"])
        fresh = await self._mirror_sync.fresh()
        entry = self._mirror_sync.mirror.applications.get(key)
        if entry is None or not entry.body:
            raise no_such_application() if fresh else self._cannot_vouch()
        if not fresh:
            self._mirror_sync.corrections.gave_out(key, entry)
        now = int(time.time()) if self._caches else 0
        if len(entry.body) >= LARGE:
            return await _send_parts(scope, send, self._parts(entry, view, now))
        body = self._render(entry, view, now)
        headers = [_CONTENT_TYPE, (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})
        return 200

    def _view_for(self, operation: Operation, query: bytes) -> View:
        return self._release.view(read_query(operation, query).get("supported_features"))

    async def _many(self, scope: Scope, operation: Operation, send: Send) -> int:
        arguments = read_query(operation, scope["query_string"])
        view = self._release.view(arguments.get("supported_features"))
        fresh = await self._mirror_sync.fresh()
        find, now = self._mirror_sync.mirror.applications.get, int(time.time()) if self._caches else 0
        ids = meant(arguments["application_ids"], lambda key: bool((entry := find(key)) and entry.body))
        bodies = [entry.body for entry in map(find, ids) if entry and entry.body]
        if not fresh:
            if len(bodies) < len(ids):
                raise self._cannot_vouch()
            for key in ids:
                self._mirror_sync.corrections.gave_out(key, find(key))
        plain = view.features is None and not view.hidden and not now
        if sum(map(len, bodies)) >= LARGE:
            parts: list[bytes | memoryview] = [b","] * (2 * len(bodies))
            if plain:
                parts[1::2] = bodies
            else:
                parts = [part for e in map(find, ids) if e and e.body for part in (b",", *self._parts(e, view, now))]
            return await _send_parts(scope, send, [b"[", *parts[1:], b"]"])
        if not plain:
            bodies = [self._render(entry, view, now) for entry in map(find, ids) if entry and entry.body]
        bodies = bodies or [b""]
        bodies[0] = b"[" + bodies[0]  # So that the whole is copied only once.
        bodies[-1] += b"]"
        await respond(send, 200, b",".join(bodies))
        return 200

    async def _pull(self, scope: Scope, exchange: Exchange, receive: Receive, send: Send) -> int:
        with self._admission.slot(scope, receive) as metered:
            check_content_type(exchange, self._strict)
            await accept_body(exchange, metered, self._strict, inline=LARGE)
            if not await self._mirror_sync.fresh():
                raise self._cannot_vouch()
            held = {asked["applicationId"]: asked.get("pfdTimestamp", "") for asked in exchange.arguments.pop("body")}
            mirror = self._mirror_sync.mirror
            entries = zip(held.items(), map(mirror.applications.get, held), strict=True)
            changed = [(key, stamp, entry) for (key, stamp), entry in entries if not entry or entry.timestamp != stamp]
            parts = await self._pulled(changed, mirror.revision) if changed else None
        if parts:
            return await _send_parts(scope, send, [b"[", *parts[1:], b"]"])
        await send({"type": "http.response.start", "status": 204, "headers": []})
        await send({"type": "http.response.body", "body": b""})
        return 204

    async def _pulled(self, changed: list[tuple[str, str, Entry | None]], head: int) -> list[bytes | memoryview]:
        """Each entry with a comma before it. A whole list is the stored bytes; only a delta needs them decoded."""
        view, now, work = self._release.view(None), int(time.time()), 0
        parts: list[bytes | memoryview] = []
        for key, stamp, entry in changed:
            held, work = revision_at(stamp) if stamp else None, work + 200
            if entry and entry.body and (held is None or held not in entry.revisions):
                start, ending = self._parts(entry, view, now if self._caches else 0)
                stamped = b',"pfdTimestamp":"%s"}' % entry.timestamp.encode()
                parts += (b",", start, ending[:-1] + stamped) if ending else (b",", start[:-1], stamped)
            else:
                application, work = (
                    entry.application() if entry else Application(key),
                    work + len(entry.body if entry else b""),
                )
                if pulled := view.pulled(application, held, head, self._policy.caching_time(key), now):
                    parts += b",", orjson.dumps(pulled)
            if work > _DELTAS_AT_A_TIME:
                work = 0
                await asyncio.sleep(0)
        return parts

    def _render(self, entry: Entry, view: View, now: int) -> bytes:
        if view.features is None and not view.hidden and not now:
            return entry.body
        return b"".join(self._parts(entry, view, now))

    def _parts(self, entry: Entry, view: View, now: int) -> tuple[memoryview, bytes]:
        """Keeps with the entry only what differs from the stored bytes: as a rule, just a new ending."""
        if view.features is None and not view.hidden and not now:
            return memoryview(entry.body), b""
        rendered = entry.rendered
        if rendered is None or rendered[0] is not view:
            rendered = view, -1, self._filtered(entry, view), b""
        if rendered[1] != now:
            more: smf.PfdDataForApp = {"applicationId": ""}
            view.annotate(more, entry.revision, self._policy.caching_time(entry.id), now)
            entry.rendered = rendered = view, now, rendered[2], orjson.dumps(more).removeprefix(b'{"applicationId":""')
        return memoryview(rendered[2])[:-1], rendered[3]

    def _filtered(self, entry: Entry, view: View) -> bytes:
        if not any(member.encode() in entry.body for member in view.hidden):
            return entry.body
        application = entry.application()
        return orjson.dumps(View(view.hidden).entry(application, application.whole(), None, 0))

    def _cannot_vouch(self) -> StoreUnavailable:
        return StoreUnavailable(self._mirror_sync.trouble or "the mirror is not current")


async def _send_parts(scope: Scope, send: Send, parts: Sequence[bytes | memoryview]) -> int:
    """The parts are the mirror's own bytes, so an answer that is not read holds next to no memory."""
    scope[ANSWERING] = True
    if (size := sum(map(len, parts))) < LARGE:
        await respond(send, 200, b"".join(parts))
    else:
        start = {
            "type": "http.response.start",
            "status": 200,
            "headers": [_CONTENT_TYPE, (b"content-length", b"%d" % size)],
        }
        await send_in_pieces(send, start, parts, Transfer())
    return 200
