"""The match server's process, which answers the workers' questions about the catalogue. `wire.py` lists those.

The catalogue is all applications with their PFDs. A worker asks either which of them match some traffic, or for the
findings of a check: the overlapping, invalid and overly broad rules that `pfdf check` reports. Each node, which is one
gunicorn master with its workers, has its own match server.

The process has only one thread, so that it can safely fork for a check. One loop waits for all sockets, and builds the
index in short slices between questions.
"""

import gc
import json
import os
import socket
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from pfdf.errors import StoreUnavailable
from pfdf.match_server.background_check import BackgroundCheck
from pfdf.match_server.catalogue import IndexedCatalogue
from pfdf.match_server.wire import FindingsAnswer, MatchServerSettings, trusted_connection
from pfdf.matching.match import Match, Precedence, match_pfds, precedence
from pfdf.matching.traffic import Traffic
from pfdf.store.connection import Connection as StoreConnection
from pfdf.system.logs import configure_logging

_MAX_IDLE_SECONDS = 3600.0  # After so long without a question, the process ends and frees its memory.
_POLL_SECONDS = 0.5  # This is how soon it notices that the node has ended.
_INDEXING_SLICE_SECONDS = 0.1  # A question that comes during indexing waits this long at most.
_LONG_WORK_WAIT_SECONDS = 1.0  # A question waits this long for the index or a check. Then it has to be asked again.
_MAX_MATCHES = 20_000  # This bounds the size of an answer.
_MAX_WAITING_CONNECTIONS = 128
_NICENESS = 10  # The workers, which serve Fetch, go first.
# The index is millions of small objects with no cycles among them, so the garbage collector should seldom run.
_GC_THRESHOLDS = (500_000, 50, 1000)


class MatchServer:
    """Listens for the node's workers, and answers them. Making one raises OSError if another has the address."""

    def __init__(self, settings: MatchServerSettings) -> None:
        self._master_pid = settings.master_pid
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._listener.bind(settings.address)
        except OSError:
            self._listener.close()
            raise
        self._listener.listen(_MAX_WAITING_CONNECTIONS)
        self._workers: list[Connection] = []
        self._catalogue = IndexedCatalogue(
            StoreConnection(settings.store_url, settings.store_prefix, settings.store_timeout_seconds)
        )
        self._check = BackgroundCheck()
        self._is_index_wanted = False  # A check needs no index, so none is built until a match is asked for.
        self._last_question_at = time.monotonic()

    def run(self) -> None:
        """Serve until gunicorn's master has ended, or nobody has asked anything for long."""
        while _is_alive(self._master_pid) and time.monotonic() < self._last_question_at + _MAX_IDLE_SECONDS:
            if self._is_index_wanted and self._catalogue.unindexed_ids:
                self._catalogue.index_for(_INDEXING_SLICE_SECONDS)
                self._serve_ready_sockets(wait_seconds=0)
            else:
                self._serve_ready_sockets(wait_seconds=_POLL_SECONDS)

    def _serve_ready_sockets(self, wait_seconds: float) -> None:
        sockets = self._sockets_for_workers()
        if self._check.result_pipe is not None:
            sockets.append(self._check.result_pipe)
        for ready in wait(sockets, wait_seconds):
            if ready is self._listener:
                self._accept_worker()
            elif ready is self._check.result_pipe:
                self._check.collect()
            elif isinstance(ready, Connection) and ready in self._workers:
                self._serve_worker(ready)
                self._last_question_at = time.monotonic()

    def _sockets_for_workers(self) -> list[socket.socket | Connection]:
        return [self._listener, *self._workers]

    def _accept_worker(self) -> None:
        with suppress(OSError):  # It has hung up already, or it is another user's process.
            peer, _ = self._listener.accept()
            with peer:
                self._workers.append(trusted_connection(peer))

    def _serve_worker(self, worker: Connection) -> None:
        """Answer one question, from a catalogue that has every change made before it. Drop a worker that has gone."""
        try:
            question, argument = worker.recv()
            with suppress(StoreUnavailable):  # What was last known has to serve.
                self._catalogue.catch_up()
            if not self._catalogue.is_loaded:
                worker.send("The store cannot serve this request at present.")
            elif question == "match":
                worker.send(self._answer_match(argument))
            else:
                worker.send(self._answer_findings(argument))
        except (OSError, EOFError):
            self._workers.remove(worker)
            worker.close()

    def _answer_match(self, traffic: Traffic) -> list[tuple[str, Match]] | str:
        """Return each match with its application's id, or a string that says why that cannot be done yet.

        Certain matches, which depend on nothing unknown of the traffic, come first. The first of those names the
        winner: the application that the traffic counts as.
        """
        self._is_index_wanted = True
        self._catalogue.index_for(_LONG_WORK_WAIT_SECONDS)
        if self._catalogue.unindexed_ids:
            return "The catalogue is still being indexed."
        matches = []
        for application_id in sorted(set(self._catalogue.index.candidates(traffic))):
            for match in match_pfds(self._catalogue.pfds_of(application_id), traffic):
                matches.append((application_id, match))
        matches.sort(key=_certain_first_then_by_precedence)
        return matches[:_MAX_MATCHES]

    def _answer_findings(self, revision_at_worker: int) -> FindingsAnswer:
        """Return the last check's result, after starting a new check if the catalogue has changed since.

        A revision is the number of a write, and so stands for one state of the catalogue. `revision_at_worker` is that
        of the findings that the worker has already. If they are still the latest, they are not sent again.
        """
        check = self._check
        is_running = check.result_pipe is not None
        if not is_running and check.checked_revision != self._catalogue.revision:
            # This forks a child, which needs the sockets only to close its copies of them. It then blocks until the
            # result comes or the wait is over. A later result is collected by `_serve_ready_sockets`.
            check.start(self._catalogue, self._sockets_for_workers(), wait_seconds=_LONG_WORK_WAIT_SECONDS)
        findings = None if revision_at_worker == check.checked_revision else check.findings
        return FindingsAnswer(check.checked_revision, self._catalogue.revision, findings)


def _is_alive(pid: int) -> bool:
    return os.path.exists(f"/proc/{pid}")  # noqa: PTH110 (Path.exists would raise some errors)


def _certain_first_then_by_precedence(application_match: tuple[str, Match]) -> tuple[bool, Precedence]:
    """Return a sort key: certain matches before possible ones, and within each group the winner first."""
    application_id, match = application_match
    is_only_possible = bool(match.unknown)
    return is_only_possible, precedence(application_id, match.rank)


def main() -> None:
    """Run a match server with the settings that come as JSON on the standard input."""
    settings = MatchServerSettings(*json.load(sys.stdin))
    configure_logging(settings.log_level, settings.log_format)
    gc.set_threshold(*_GC_THRESHOLDS)
    try:
        server = MatchServer(settings)
    except OSError:  # Another worker has started one at the same time.
        return
    os.nice(_NICENESS)
    server.run()


if __name__ == "__main__":
    main()
