"""The analyst's process. It has one thread, so that it can fork for a check."""

import gc
import json
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from pfdf.errors import StoreUnavailable
from pfdf.logs import configure_logging
from pfdf.match_server.catalogue import Catalogue
from pfdf.match_server.wire import MatchServerSettings, trusted
from pfdf.matching.check import check_catalogue
from pfdf.matching.findings import Finding
from pfdf.matching.match import Match, match_pfds, precedence
from pfdf.matching.traffic import Traffic
from pfdf.store.connection import Connection as StoreConnection

_PATIENCE = 1.0  # seconds for which a question waits for long work
_IDLE = 3600.0  # seconds
_MAX_MATCHES = 20_000
_SHORT_CHECK = 0.25  # seconds of processor time


class Server:
    def __init__(self, brief: MatchServerSettings) -> None:
        self._master, self._listener = brief.master, socket.socket(socket.AF_UNIX)
        self._listener.bind(brief.address)
        self._listener.listen(128)
        self._catalogue = Catalogue(StoreConnection(brief.url, brief.prefix, brief.timeout))
        self._workers: list[Connection] = []
        self._indexing = False
        self._checking: Connection | None = None
        self._checked: tuple[int, list[Finding]] = -1, []

    def run(self) -> None:
        asked = time.monotonic()
        while os.path.exists(f"/proc/{self._master}") and time.monotonic() < asked + _IDLE:  # noqa: PTH110
            if busy := self._indexing and self._catalogue.unindexed:
                self._catalogue.index_for(0.1)
            sources: list[Any] = [self._listener, *self._workers, *filter(None, [self._checking])]
            for ready in wait(sources, 0 if busy else 0.5):
                if ready is self._listener:
                    with suppress(OSError), self._listener.accept()[0] as peer:
                        self._workers.append(trusted(peer))
                elif ready is self._checking:
                    self._collect()
                elif ready in self._workers and isinstance(ready, Connection):
                    self._answer(ready)
                    asked = time.monotonic()

    def _answer(self, worker: Connection) -> None:
        """Text stands for a 503."""
        try:
            question, *arguments = worker.recv()
            with suppress(StoreUnavailable):  # What was last known serves.
                self._catalogue.catch_up()
            answer = self._match if question == "match" else self._findings
            known = self._catalogue.head or self._catalogue.bodies
            worker.send(answer(*arguments) if known else "The store cannot serve this request at present.")
        except (OSError, EOFError):
            self._workers.remove(worker)
            worker.close()

    def _match(self, traffic: Traffic) -> list[tuple[str, Match]] | str:
        """The winner comes first."""
        catalogue, self._indexing = self._catalogue, True
        catalogue.index_for(_PATIENCE)
        if catalogue.unindexed:
            return "The catalogue is still being indexed."
        keys = sorted(set(catalogue.index.candidates(traffic)))
        found = [(key, match) for key in keys for match in match_pfds(catalogue.pfds(key), traffic)]
        return sorted(found, key=lambda each: (bool(each[1].unknown), precedence(each[0], each[1].rank)))[:_MAX_MATCHES]

    def _findings(self, held: int) -> tuple[int, int, list[Finding] | None]:
        """The revision that was checked, the present one, and what was found unless the worker has that."""
        if self._checking is None and self._checked[0] != self._catalogue.revision:
            self._checking, results = multiprocessing.Pipe(duplex=False)
            multiprocessing.get_context("fork").Process(target=self._check, args=[results], daemon=True).start()
            results.close()
            if self._checking.poll(_PATIENCE):
                self._collect()
        return self._checked[0], self._catalogue.revision, None if held == self._checked[0] else self._checked[1]

    def _check(self, results: Connection) -> None:
        """In a child, whose memory goes with it. A long one runs only when nothing else wants the core."""
        for inherited in (self._listener, self._checking, *self._workers):
            assert inherited
            inherited.close()
        threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
        signal.signal(signal.SIGVTALRM, _give_way)
        signal.setitimer(signal.ITIMER_VIRTUAL, _SHORT_CHECK)
        gc.disable()
        results.send((self._catalogue.revision, check_catalogue(self._catalogue.bodies, self._catalogue.pfds)))

    def _collect(self) -> None:
        assert self._checking
        with suppress(EOFError), self._checking:  # One that died is started again by the next question.
            self._checked = self._checking.recv()
        self._checking = None
        multiprocessing.active_children()


def _give_way(*_: object) -> None:
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def main() -> None:
    brief = MatchServerSettings(*json.load(sys.stdin))
    configure_logging(brief.log_level, brief.log_format)
    gc.set_threshold(500_000, 50, 1000)  # The index is millions of small objects, with no cycles among them.
    try:
        server = Server(brief)
    except OSError:  # Another has the address.
        return
    os.nice(10)
    server.run()


if __name__ == "__main__":
    main()
