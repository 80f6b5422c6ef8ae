"""What is served beside the APIs: the probes, the metrics, and API docs that need no network."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from html import escape

import orjson
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Receive, Scope, Send
from swagger_ui_bundle import swagger_ui_path

from pfdf.service import Service
from pfdf.web.exchange import respond
from pfdf.web.guards import check_admin
from pfdf.web.metrics import Metrics
from pfdf.web.operations import no_such_path, not_allowed
from pfdf.web.probes import Readiness

_ASSETS = "/docs/assets"
_POLICY = {"Content-Security-Policy": "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'"}
_DOCS = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>pfdf APIs</title>
<link rel="icon" href="data:,"><link rel="stylesheet" href="assets/swagger-ui.css">
<body style="margin:0"><div id="docs" data-apis="{apis}"></div>
<script src="assets/swagger-ui-bundle.js"></script><script src="assets/swagger-ui-standalone-preset.js"></script>
<script src="start.js"></script>
"""
_START = b"""const node = document.getElementById("docs");
SwaggerUIBundle({domNode: node, urls: JSON.parse(node.dataset.apis), validatorUrl: null, deepLinking: true,
  layout: "StandaloneLayout", presets: [SwaggerUIBundle.presets.apis, SwaggerUIStandalonePreset]});
"""


class Pages:
    def __init__(self, service: Service, apis: list[str], metrics: Metrics, console: ASGIApp) -> None:
        self._service, self._metrics, self._console = service, metrics, console
        self._readiness = Readiness(service)
        self._assets = StaticFiles(directory=swagger_ui_path)
        documents = service.release.documents
        listed = orjson.dumps([{"name": documents[api]["info"]["title"], "url": f"{api}.json"} for api in apis])
        page = _DOCS.format(apis=escape(listed.decode())).encode()
        to_docs = partial(respond, status=302, body=b"", headers={"Location": "docs/"})
        self.routes: dict[str, Callable[[Send], Awaitable[None]]] = {
            "/healthz": partial(respond, status=200, body=b'{"status":"alive"}\n'),
            "/metrics": self._scrape,
            "/": to_docs,
            "/docs": to_docs,
            "/docs/": partial(respond, status=200, body=page, media_type="text/html; charset=utf-8", headers=_POLICY),
            "/docs/start.js": partial(respond, status=200, body=_START, media_type="text/javascript"),
        }
        if "admin" in apis:
            to_console = partial(respond, status=302, body=b"", headers={"Location": "console/"})
            self.routes |= {"/": to_console, "/console": to_console}
        for api in apis:
            here = {**documents[api], "servers": [{"url": f"..{service.release.root(api)}"}]}
            self.routes[f"/docs/{api}.json"] = partial(respond, status=200, body=orjson.dumps(here, default=str))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if page := partial(self._readiness, scope) if scope["path"] == "/readyz" else self.routes.get(scope["path"]):
            if scope["method"] not in ("GET", "HEAD"):
                raise not_allowed(["GET", "HEAD"])
            if scope["path"] == "/metrics":
                check_admin(self._service, scope, dict(scope["headers"]))
            await page(send)
        elif scope["path"].startswith(f"{_ASSETS}/"):
            await self._assets({**scope, "root_path": _ASSETS}, receive, send)
        elif scope["raw_path"].startswith(b"/console/"):
            await self._console(scope, receive, send)
        else:  # Connexion would take some of these for an API's path, after the guards have not.
            raise no_such_path()

    async def _scrape(self, send: Send) -> None:
        await respond(
            send, 200, await asyncio.to_thread(self._metrics.render), "text/plain; version=0.0.4; charset=utf-8"
        )
