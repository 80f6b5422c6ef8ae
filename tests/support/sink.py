"""Subscribers that cost next to nothing, for fleets: a bare ASGI application under Granian, in a process of its own."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import requests

from tests.support.checkout import ROOT
from tests.support.server import eventually, free_port

_totals = {"requests": 0, "bytes": 0}


async def app(scope, receive, send):
    """Takes every POST, whatever its path. A GET gives how many it has taken, and their bytes."""
    status, body = 204, b""
    if scope["method"] == "GET":
        status, body = 200, json.dumps(_totals).encode()
    else:
        size, has_more = 0, True
        while has_more:
            message = await receive()
            size += len(message.get("body", b""))
            has_more = message.get("more_body")
        _totals["requests"] += 1
        _totals["bytes"] += size
    await send({"type": "http.response.start", "status": status, "headers": []})
    await send({"type": "http.response.body", "body": body})


class Sink:
    """The running process, as its user sees it."""

    def __init__(self, port, session):
        self.url = f"http://127.0.0.1:{port}"
        self._session = session

    def totals(self):
        return self._session.get(self.url, timeout=30).json()


@contextmanager
def running_sink():
    port = free_port()
    options = ["--interface=asginl", "--no-log", "--workers-kill-timeout=1", f"--port={port}"]

    def is_listening():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True
        return False

    command = [sys.executable, "-m", "granian", *options, "tests.support.sink:app"]
    with subprocess.Popen(command, cwd=ROOT) as process, requests.Session() as session:
        session.trust_env = False
        try:
            eventually(is_listening, 60)
            sink = Sink(port, session)
            sink.totals()
            yield sink
        finally:
            process.terminate()
