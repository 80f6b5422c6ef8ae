"""Matches against the live catalogue, and checks it. Long work goes on in the background while requests return."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import cache
from typing import Any, TypeVar

from pfdf.errors import BadRequest, Fault, Unavailable
from pfdf.generated import admin
from pfdf.matching.check import check_catalogue
from pfdf.matching.findings import Finding
from pfdf.matching.index import Index
from pfdf.matching.match import Match, match_pfds
from pfdf.matching.traffic import parse_traffic
from pfdf.service import Service
from pfdf.store.mirror import Entry, Mirror

T = TypeVar("T")
_PATIENCE = 1.0  # seconds for which a request waits for background work
_FEW = 200  # changed applications, which a request adds to the index by itself
_MAX_MATCHES = 1000


class Insight:
    """Each worker has its own, built on first use."""

    def __init__(self, service: Service) -> None:
        self._replica = service.replica
        self._lock = threading.Lock()
        self._index, self._indexed, self._added = Index(), 0, 0
        self._of: Mirror | None = None
        self._indexing: Future[None] | None = None
        self._checking: Future[None] | None = None
        self._checked: tuple[int, list[Finding]] = -1, []

    def match(self, target: str) -> admin.MatchResult:
        try:
            traffic = parse_traffic(target)
        except ValueError as error:
            raise BadRequest("MANDATORY_QUERY_PARAM_INCORRECT", Fault("query target", str(error))) from error
        mirror, _ = self._replica.current()
        for _ in range(2):
            with self._lock:
                if not (indexing := self._update_index(mirror)):
                    candidates = sorted(set(self._index.candidates(traffic)))
                    break
            if not wait([indexing], _PATIENCE).done:
                raise _still_indexing()
        else:
            raise _still_indexing()
        known = {name: str(value) for name, value in traffic._asdict().items() if value is not None}
        result: admin.MatchResult = {"traffic": known, "matches": [], "possible": []}
        for key in candidates:
            for match in match_pfds(_pfds(mirror.applications.get(key)), traffic):
                if len(found := result["possible"] if match.unknown else result["matches"]) < _MAX_MATCHES:
                    found.append(_shown(key, match))
        return result

    def findings(self) -> tuple[int, int, list[Finding]]:
        """The revision that was checked, the present one, and what was found."""
        mirror, _ = self._replica.current()
        with mirror.lock:
            latest = next((entry.written for entry in mirror.written_after(0)), 0)
        with self._lock:
            if started := self._checked[0] < latest and (self._checking is None or self._checking.done()):
                self._checking = _in_background(lambda: self._check(mirror, latest))
        if started and self._checking:
            wait([self._checking], _PATIENCE)
        return self._checked[0], latest, self._checked[1]

    def _check(self, mirror: Mirror, revision: int) -> None:
        entries = {entry.id: entry for entry in mirror.live_entries()}
        self._checked = revision, check_catalogue(entries, lambda key: _pfds(entries[key]))

    def _update_index(self, mirror: Mirror) -> Future[None] | None:
        """Returns the work under way, if the index cannot be used yet."""
        if self._indexing and not self._indexing.done():
            return self._indexing
        if self._of is not mirror or self._added > 2 * mirror.live + _FEW:  # Most of it is outdated by now.
            self._index, self._indexed, self._added, self._of = Index(), 0, 0, mirror
        with mirror.lock:
            changed = list(mirror.written_after(self._indexed))

        def add() -> None:
            for entry in changed:
                self._index.add(entry.id, _pfds(entry))
            self._added += sum(bool(entry.body) for entry in changed)
            self._indexed = changed[0].written if changed else self._indexed

        if len(changed) <= _FEW:
            add()
            return None
        self._indexing = _in_background(add)
        return self._indexing


@cache
def insight(service: Service) -> Insight:
    return Insight(service)


def _pfds(entry: Entry | None) -> Mapping[str, Any]:
    time.sleep(0)  # Lets the event loop have the interpreter, so that Fetch does not wait for a long job.
    return entry.application().pfds if entry else {}


def _in_background(work: Callable[[], T]) -> Future[T]:
    """In a daemon thread, which does not hold up the worker's end."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
            raise

    threading.Thread(target=run, daemon=True).start()
    return future


def _still_indexing() -> Unavailable:
    return Unavailable("The catalogue is still being indexed.")


def _shown(application_id: str, match: Match) -> admin.Match:
    reasons: list[admin.Reason] = [
        {"member": member, "entry": entry, "readAs": how} for member, entry, how in match.reasons
    ]
    return {"application": application_id, "pfd": match.pfd_id, "reasons": reasons, "unknown": match.unknown}
