"""Answers Fetch from the worker's mirror, as stored bytes. All that comes before it in the pipeline still applies.

It shares the reading of the query, and the rules for members, with the handlers, and gives the same bytes.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import lru_cache

import orjson
from starlette.types import Scope, Send

from pfdf.domain.fetching import View, meant, no_such_application
from pfdf.errors import StoreUnavailable
from pfdf.generated import smf
from pfdf.service import Service
from pfdf.store.mirror import Entry
from pfdf.web.exchange import JSON, Exchange, respond
from pfdf.web.operations import Operation, Operations
from pfdf.web.queries import read_query
from pfdf.web.transfers import LARGE, Transfer, send_in_pieces

_CONTENT_TYPE = b"content-type", JSON.encode()


class FastLane:
    def __init__(self, service: Service, operations: Operations) -> None:
        self._replica, self._release, self._policy = service.replica, service.release, service.policy
        fetches = {("smf", "GET", "/applications"), ("smf", "GET", "/applications/{appId}")}
        served = (each for each in operations.all if (each.api, each.method, each.path) in fetches)
        self.operations = frozenset(served if service.settings.fast_fetch else ())
        self._caches = bool(self._policy.caching_times) or self._policy.default_caching_time is not None
        self._view = lru_cache(maxsize=256)(self._view_for)

    async def __call__(self, scope: Scope, exchange: Exchange, send: Send) -> None:
        key = exchange.arguments.get("app_id")
        if key is None:
            return await self._many(exchange.operation, scope["query_string"], send)
        view = self._view(exchange.operation, scope["query_string"])
        fresh = await self._replica.fresh()
        entry = self._replica.mirror.applications.get(key)
        if entry is None or not entry.body:
            raise no_such_application() if fresh else self._cannot_vouch()
        if not fresh:
            self._replica.corrections.gave_out(key, entry)
        now = int(time.time()) if self._caches else 0
        if len(entry.body) >= LARGE:
            return await _send_large(send, self._parts(entry, view, now))
        body = self._render(entry, view, now)
        headers = [_CONTENT_TYPE, (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        return await send({"type": "http.response.body", "body": body})

    def _view_for(self, operation: Operation, query: bytes) -> View:
        return self._release.view(read_query(operation, query).get("supported_features"))

    async def _many(self, operation: Operation, query: bytes, send: Send) -> None:
        arguments = read_query(operation, query)
        view = self._release.view(arguments.get("supported_features"))
        fresh = await self._replica.fresh()
        find, now = self._replica.mirror.applications.get, int(time.time()) if self._caches else 0
        ids = meant(arguments["application_ids"], lambda key: bool((entry := find(key)) and entry.body))
        bodies = [entry.body for entry in map(find, ids) if entry and entry.body]
        if not fresh:
            if len(bodies) < len(ids):
                raise self._cannot_vouch()
            for key in ids:
                self._replica.corrections.gave_out(key, find(key))
        if sum(map(len, bodies)) >= LARGE:
            parts = [part for e in map(find, ids) if e and e.body for part in (b",", *self._parts(e, view, now))]
            return await _send_large(send, [b"[", *parts[1:], b"]"])
        if view.features is not None or view.hidden or now:
            bodies = [self._render(entry, view, now) for entry in map(find, ids) if entry and entry.body]
        bodies = bodies or [b""]
        bodies[0] = b"[" + bodies[0]  # So that the whole is copied only once.
        bodies[-1] += b"]"
        return await respond(send, 200, b",".join(bodies))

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
        return StoreUnavailable(self._replica.trouble or "the mirror is not current")


async def _send_large(send: Send, parts: Sequence[bytes | memoryview]) -> None:
    """The parts are the mirror's own bytes, so an answer that is not read holds next to no memory."""
    headers = [_CONTENT_TYPE, (b"content-length", b"%d" % sum(map(len, parts)))]
    await send_in_pieces(send, {"type": "http.response.start", "status": 200, "headers": headers}, parts, Transfer())
