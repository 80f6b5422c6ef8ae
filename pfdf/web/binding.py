"""Sets Connexion up on the release's documents, with our validators in its map and our handlers at its end."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any
from urllib.parse import quote

import flask
import orjson
from connexion import FlaskApp
from connexion.datastructures import MediaTypeDict
from connexion.middleware.request_validation import RequestValidationMiddleware
from connexion.middleware.routing import RoutingMiddleware
from connexion.resolver import Resolution, Resolver
from starlette.types import Receive, Scope, Send

from pfdf.errors import Problem
from pfdf.handlers.call import Call
from pfdf.service import Service
from pfdf.web.bodies import accept_body
from pfdf.web.exchange import JSON, Exchange, api_root
from pfdf.web.media import check_content_type
from pfdf.web.operations import Operation, Operations, literal_first
from pfdf.web.queries import read_query
from pfdf.web.threads import InThreads


class Backend:
    """The end of the pipeline."""

    def __init__(self, service: Service, operations: Operations) -> None:
        self._strict = service.settings.strict
        validators = {
            "parameter": _QueryValidator,
            "body": MediaTypeDict({"*/*": partial(_BodyValidator, self._strict)}),
        }
        # Tokens, errors and the API docs are handled further out, where the fast lane shares them.
        layers = [RoutingMiddleware, RequestValidationMiddleware]
        self._connexion = FlaskApp(
            __name__, middlewares=layers, validator_map=validators, server_args={"static_folder": None}
        )
        self.flask: flask.Flask = self._connexion.app
        for api in dict.fromkeys(operation.api for operation in operations.all):
            document = service.release.documents[api]
            ordered = {**document, "paths": {path: document["paths"][path] for path in literal_first(document)}}
            views = {(o.method, o.path): _view(service, o) for o in operations.all if o.api == api}
            self._connexion.add_api(ordered, base_path=service.release.root(api), resolver=_ByMethodAndPath(views))
        self._connexion._middleware_app.asgi_app = InThreads(self.flask.wsgi_app)
        stack = self._connexion.middleware  # Built now, the workers share it and no first request waits for it.
        stack.app, stack.middleware_stack = stack._build_middleware_stack()
        # Our views take their arguments from the validators, so Connexion need not work them out once more.
        wrapped: dict[str, Any] = self.flask.view_functions
        wrapped.update({name: view._fn for name, view in wrapped.items()})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        inner = self._prepared(scope) if "pfdf" in scope else {**scope, "query_string": _ascii(scope["query_string"])}
        await self._connexion(inner, receive, send)

    def _prepared(self, scope: Scope) -> Scope:
        """Leaves Connexion what it reads correctly: the path still escaped, and the media type of the document."""
        exchange: Exchange = scope["pfdf"]
        headers = []
        if media_type := exchange.operation.media_type:
            check_content_type(exchange, self._strict)
            headers.append((b"content-type", media_type.encode()))
        path = quote(scope["raw_path"], safe="/%").rstrip("/")
        return {**scope, "path": path, "headers": headers}


def _ascii(query: bytes) -> bytes:
    return quote(query, safe="%&=+").encode()


class _QueryValidator:
    def __init__(self, *_: Any, **__: Any) -> None: ...

    def validate(self, scope: Scope) -> None:
        exchange: Exchange = scope["pfdf"]
        exchange.arguments |= read_query(exchange.operation, scope["query_string"])
        scope["query_string"] = b""


class _BodyValidator:
    def __init__(self, strict: bool, **_: Any) -> None:
        self._strict = strict

    async def wrap_receive(self, receive: Receive, *, scope: Scope) -> tuple[Receive, Scope]:
        exchange: Exchange = scope["pfdf"]
        await accept_body(exchange, receive, self._strict)
        return receive, scope


class _ByMethodAndPath(Resolver):  # type: ignore[misc]
    def __init__(self, views: dict[tuple[str, str], Callable[..., flask.Response]]) -> None:
        self._views = views

    def resolve(self, operation: Any) -> Any:
        method, path = operation.method.upper(), operation.path
        return Resolution(self._views[method, path], f"{method} {path}")


def _view(service: Service, operation: Operation) -> Callable[..., flask.Response]:
    handler = operation.handler
    known = signature(handler.function).parameters if handler else {}

    def view(**_still_escaped: str) -> flask.Response:
        if handler is None:
            raise Problem(501, "NOT_IMPLEMENTED", "This pfdf has no handler for the operation.")
        scope = flask.request.environ["asgi.scope"]
        exchange: Exchange = scope["pfdf"]
        root = api_root(scope, exchange.header(b"host"), service.settings.api_root)
        call = Call(service, root, exchange.header(b"user-agent"), exchange.caller)
        status, body, headers = handler.function(call, **{k: v for k, v in exchange.arguments.items() if k in known})
        response = flask.Response(
            None if body is None else orjson.dumps(body), status, dict(headers), content_type=JSON
        )
        if body is None:
            del response.headers["Content-Type"]
        return response

    return view
