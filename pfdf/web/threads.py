"""Runs Flask in a thread with one hand-over. Connexion's own bridge streams, which takes several for each request."""

import asyncio
import io
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from a2wsgi.wsgi import build_environ
from starlette.types import Receive, Scope, Send

_THREADS = 10


class InThreads:
    def __init__(self, wsgi_app: Any) -> None:
        self._app, self._threads = wsgi_app, ThreadPoolExecutor(_THREADS, "handler")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """An operation's body has been read by now, and a form comes in one piece."""
        form = b"" if "pfdf" in scope else (await receive())["body"]
        environ = build_environ(scope, io.BytesIO(form))  # type: ignore[arg-type]
        start, body = await asyncio.get_running_loop().run_in_executor(self._threads, self._answer, environ)
        await send(start)
        await send({"type": "http.response.body", "body": body})

    def _answer(self, environ: Any) -> tuple[dict[str, Any], bytes]:
        start: dict[str, Any] = {"type": "http.response.start"}

        def start_response(status: str, headers: list[tuple[str, str]], _error: object = None) -> None:
            start["status"] = int(status[:3])
            start["headers"] = [(name.lower().encode("latin-1"), value.encode("latin-1")) for name, value in headers]

        parts = self._app(environ, start_response)
        try:
            return start, b"".join(parts)
        finally:
            getattr(parts, "close", bool)()
