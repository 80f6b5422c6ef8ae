"""Two bare ASGI applications: the ceiling of our server stack, and subscribers that cost next to nothing."""

import asyncio
import json
import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace


class Constant:
    """Answers every request with the bytes of a file."""

    running, busy_clients, settings = nullcontext, set, SimpleNamespace(max_connections=9000, idle_time=30)

    def __init__(self, file):
        self.body = Path(file).read_bytes()
        self.headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(self.body))]

    async def finish_requests(self, max_seconds):
        pass

    async def __call__(self, scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": self.headers})
        await send({"type": "http.response.body", "body": self.body})


class Sink:
    """Counts notifications. GET /N waits for N of them, gives the time of the last, and starts the count anew."""

    def __init__(self):
        self.count, self.last = 0, 0.0

    async def __call__(self, scope, receive, send):
        status, body = 204, b""
        if scope["path"] == "/hang":
            while (await receive())["type"] != "http.disconnect":
                pass
            return
        if scope["method"] == "GET":
            while self.count < int(scope["path"][1:]):  # noqa: ASYNC110 (keeps the counting cheap)
                await asyncio.sleep(0.005)
            status, body, self.count = 200, json.dumps(self.last).encode(), 0
        else:
            while (await receive()).get("more_body"):
                pass
            self.count, self.last = self.count + 1, time.monotonic()
        await send({"type": "http.response.start", "status": status, "headers": []})
        await send({"type": "http.response.body", "body": body})


sink = Sink()
