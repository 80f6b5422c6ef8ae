"""Serves every path outside the APIs: the probes, the metrics, the API docs and the console.

The API docs are Swagger UI with its files served from here, so they need no network.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from html import escape
from urllib.parse import quote

import orjson
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send
from swagger_ui_bundle import swagger_ui_path

from pfdf.console import MAX_FORM_BYTES, console_app
from pfdf.errors import Problem
from pfdf.openapi.release import Release
from pfdf.service import Service
from pfdf.web.admission import Admission
from pfdf.web.answers import respond
from pfdf.web.binding import WsgiBridge
from pfdf.web.exchange import JSON
from pfdf.web.guards import check_admin
from pfdf.web.metrics import Metrics
from pfdf.web.operations import method_not_allowed, no_such_path
from pfdf.web.probes import ReadinessProbe

_Page = Callable[[Scope, Send], Awaitable[None]]
"""Answers a GET of one path."""

_PAGE_METHODS = ("GET", "HEAD")
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"

_DOCS_ASSETS_PATH = "/docs/assets"
_DOCS_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'"
}
_DOCS_HTML = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>pfdf APIs</title>
<link rel="icon" href="data:,"><link rel="stylesheet" href="assets/swagger-ui.css">
<body style="margin:0"><div id="docs" data-apis="{apis}"></div>
<script src="assets/swagger-ui-bundle.js"></script><script src="assets/swagger-ui-standalone-preset.js"></script>
<script src="start.js"></script>
"""
# It is served as a file, because the Content-Security-Policy forbids scripts within the page.
_DOCS_SCRIPT = b"""const node = document.getElementById("docs");
SwaggerUIBundle({domNode: node, urls: JSON.parse(node.dataset.apis), validatorUrl: null, deepLinking: true,
  layout: "StandaloneLayout", presets: [SwaggerUIBundle.presets.apis, SwaggerUIStandalonePreset]});
"""


class Pages:
    """The ASGI application for all paths outside the APIs."""

    def __init__(self, service: Service, apis: list[str], metrics: Metrics, admission: Admission) -> None:
        self._service = service
        self._metrics = metrics
        self._admission = admission
        self._console = WsgiBridge(console_app(service)) if "admin" in apis else None
        self._docs_assets = StaticFiles(directory=swagger_ui_path)
        self.routes: dict[str, _Page] = {
            "/": _redirect_page("console/" if "admin" in apis else "docs/"),
            "/healthz": _fixed_page(b'{"status":"alive"}\n'),
            "/readyz": ReadinessProbe(service).answer,
            "/metrics": self._send_metrics,
            **_docs_pages(service.release, apis),
        }
        """The pages by their exact paths."""
        if "admin" in apis:
            self.routes["/console"] = _redirect_page("console/")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if page := self.routes.get(scope["path"]):
            if scope["method"] not in _PAGE_METHODS:
                raise method_not_allowed(_PAGE_METHODS)
            await page(scope, send)
        elif scope["path"].startswith(f"{_DOCS_ASSETS_PATH}/"):
            await self._docs_assets({**scope, "root_path": _DOCS_ASSETS_PATH}, receive, send)
        elif self._console and scope["raw_path"].startswith(b"/console/"):
            await self._admission.serve(self._serve_console, scope, receive, send)
        else:
            raise no_such_path()

    async def _serve_console(self, scope: Scope, receive: Receive, send: Send) -> None:
        assert self._console
        form = b""
        has_more = True
        while has_more:
            message = await receive()
            form += message.get("body", b"")
            has_more = message.get("more_body", False)
            if len(form) > MAX_FORM_BYTES:
                raise Problem(413, "MAX_JSON_SIZE_EXCEEDED", f"A form may have {MAX_FORM_BYTES} bytes at most.")
        query = quote(scope["query_string"], safe="%&=+").encode()  # Flask can always decode plain ASCII.
        await self._console.answer({**scope, "query_string": query}, form, send)

    async def _send_metrics(self, scope: Scope, send: Send) -> None:
        check_admin(self._service, scope, dict(scope["headers"]))
        text = await asyncio.to_thread(self._metrics.render)
        await respond(send, 200, text, _PROMETHEUS_TEXT)


def _docs_pages(release: Release, apis: list[str]) -> dict[str, _Page]:
    """Make Swagger UI's page, and one with the OpenAPI document of each API.

    All their links are relative, so they work under any API root.
    """
    api_menu = [{"name": release.documents[api]["info"]["title"], "url": f"{api}.json"} for api in apis]
    html = _DOCS_HTML.format(apis=escape(orjson.dumps(api_menu).decode()))
    pages = {
        "/docs": _redirect_page("docs/"),
        "/docs/": _fixed_page(html.encode(), "text/html; charset=utf-8", _DOCS_HEADERS),
        "/docs/start.js": _fixed_page(_DOCS_SCRIPT, "text/javascript"),
    }
    for api in apis:
        document = {**release.documents[api], "servers": [{"url": f"..{release.root(api)}"}]}
        pages[f"/docs/{api}.json"] = _fixed_page(orjson.dumps(document, default=str))
    return pages


def _fixed_page(body: bytes, media_type: str = JSON, headers: Mapping[str, str] = {}) -> _Page:
    async def page(_scope: Scope, send: Send) -> None:
        await respond(send, 200, body, media_type, headers)

    return page


def _redirect_page(location: str) -> _Page:
    async def page(_scope: Scope, send: Send) -> None:
        await respond(send, 302, b"", headers={"Location": location})

    return page
