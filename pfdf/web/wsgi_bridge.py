"""Runs Flask, which is a WSGI application, in a pool of threads behind ASGI.

Connexion's own bridge streams the body and the answer, which takes several hand-overs between the event loop and the
thread for each request. This one takes just one.
"""

import asyncio
import io
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from a2wsgi.wsgi import build_environ
from starlette.types import Message, Receive, Scope, Send

from pfdf.web.exchange import EXCHANGE

_THREAD_COUNT = 16  # So many handlers run at a time in each worker. Their commits share round trips to the store.


class WsgiBridge:
    """An ASGI application that has a WSGI application answer each request in a thread."""

    def __init__(self, wsgi_app: Any) -> None:
        self._wsgi_app = wsgi_app
        self._threads = ThreadPoolExecutor(_THREAD_COUNT, "handler")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_api_request = EXCHANGE in scope  # Any other request is for the console.
        if is_api_request:
            form = b""  # The body validator of `binding.py` has already read the body, and kept it for the handler.
        else:
            message = await receive()  # Admission gives a form of the console in one message.
            form = message["body"]
        environ = build_environ(scope, io.BytesIO(form))  # type: ignore[arg-type]
        start, body = await asyncio.get_running_loop().run_in_executor(self._threads, self._run_wsgi_app, environ)
        await send(start)
        await send({"type": "http.response.body", "body": body})

    def _run_wsgi_app(self, environ: Any) -> tuple[Message, bytes]:
        """Return the ASGI message that starts the application's answer, and the answer's whole body."""
        start: Message = {"type": "http.response.start"}

        def start_response(status_line: str, headers: list[tuple[str, str]], _error: object = None) -> None:
            start["status"] = int(status_line[:3])  # Such as "200 OK"
            start["headers"] = [(name.lower().encode("latin-1"), value.encode("latin-1")) for name, value in headers]

        body_parts = self._wsgi_app(environ, start_response)
        try:
            return start, b"".join(body_parts)
        finally:
            if hasattr(body_parts, "close"):  # PEP 3333 asks for this.
                body_parts.close()
