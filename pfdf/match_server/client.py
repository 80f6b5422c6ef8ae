"""A worker's way to the analyst."""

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
from pfdf.match_server.wire import MatchServerSettings, trusted

_PATIENCE = 30.0  # seconds for its start, and for an answer


class MatchServerClient:
    def __init__(self, brief: MatchServerSettings) -> None:
        self._brief = brief
        self._idle: list[Connection] = []
        self._starting = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def ask(self, *question: Any) -> Any:
        for _ in range(3):  # One that is ending breaks first an idle connection, and then perhaps a new one.
            with suppress(OSError, EOFError):
                connection = self._connection()
                connection.send(question)
                if not connection.poll(_PATIENCE):
                    break
                answer = connection.recv()
                self._idle.append(connection)
                if isinstance(answer, str):
                    raise Unavailable(answer)
                return answer
            self._idle.clear()
        raise Unavailable("The process that analyses the catalogue does not answer.")

    def _connection(self) -> Connection:
        with suppress(IndexError):
            return self._idle.pop()
        deadline = time.monotonic() + _PATIENCE
        while True:
            with socket.socket(socket.AF_UNIX) as peer:
                if not peer.connect_ex(self._brief.address):
                    return trusted(peer)
            if time.monotonic() > deadline:
                raise TimeoutError
            self._start()
            time.sleep(0.01)

    def _start(self) -> None:
        """If two workers do so at once, only one process gets the address."""
        with self._starting:
            if self._process is None or self._process.poll() is not None:
                command = [sys.executable, "-P", "-m", "pfdf.match_server.server"]
                # In a session of its own it would get a fair share of the core, however low its priority.
                self._process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0
                )
                assert self._process.stdin
                with self._process.stdin as pipe:
                    pipe.write(json.dumps(self._brief).encode())
