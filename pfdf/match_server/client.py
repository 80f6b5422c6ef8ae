"""Lets a worker put questions to the node's match server, and starts that process if it is not running.

The match server answers `pfdf match` and `pfdf check`. All workers of a node, which is one gunicorn master, share it.
"""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from pfdf.errors import Unavailable
from pfdf.match_server.wire import MatchServerSettings, trusted_connection

_TIMEOUT_SECONDS = 30.0  # for the match server's start, and for each answer
_CONNECT_INTERVAL_SECONDS = 0.01
# While a match server is ending, the first attempt can fail on an idle connection to it, and the second on a new one.
# The third then reaches a new match server.
_MAX_ATTEMPTS = 3


class MatchServerClient:
    """A worker's connections to the match server. Several threads may ask at once, each on a connection of its own."""

    def __init__(self, settings: MatchServerSettings) -> None:
        self._settings = settings
        self._idle_connections: list[Connection] = []
        self._start_lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def ask(self, *question: object) -> Any:
        """Send one of the questions that `wire.py` lists, and return its answer. Raises Unavailable without one."""
        for _ in range(_MAX_ATTEMPTS):
            try:
                connection = self._take_connection()
                connection.send(question)
                if not connection.poll(_TIMEOUT_SECONDS):
                    break
                answer = connection.recv()
            except (OSError, EOFError):
                self._idle_connections.clear()  # They lead to the same process.
                continue
            self._idle_connections.append(connection)
            if isinstance(answer, str):  # A string says why there is no answer at present.
                raise Unavailable(answer)
            return answer
        raise Unavailable("The process that analyses the catalogue does not answer.")

    def _take_connection(self) -> Connection:
        with suppress(IndexError):  # Testing for one first would race with other threads.
            return self._idle_connections.pop()
        return self._connect()

    def _connect(self) -> Connection:
        """Open a new connection. If nothing listens, start the match server and wait until it does."""
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while True:
            with socket.socket(socket.AF_UNIX) as peer:
                error_number = peer.connect_ex(self._settings.address)
                if error_number == 0:
                    return trusted_connection(peer)
            if time.monotonic() > deadline:
                raise TimeoutError
            self._start_match_server()
            time.sleep(_CONNECT_INTERVAL_SECONDS)

    def _start_match_server(self) -> None:
        """Start the process, unless the one that this worker started last is still running.

        If two workers do so at once, only one process gets the address, and the other ends.
        """
        with self._start_lock:
            if self._process is not None and self._process.poll() is None:
                return
            # With -P, Python imports nothing from the working directory.
            command = [sys.executable, "-P", "-m", "pfdf.match_server.server"]
            # It gets only a process group of its own. In a session of its own, Linux would give it a fair share of the
            # core, however low its priority.
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0)
            assert self._process.stdin
            with self._process.stdin as pipe:
                pipe.write(json.dumps(self._settings).encode())
