"""Sets up Connexion on the release's OpenAPI documents, and binds its operations to our handlers.

A request passes Connexion's routing, then its validation layer (`validation.py`), and then Flask, which calls the
operation's view in a thread. The console's pages are served by the same Flask application.

The view finds the handler's arguments in the request's Exchange, the object that holds what the stages of `app.py` have
learnt about a request to an API. The path variables are there from the start: `Operations.find` has decoded them.
The validation layer adds the query's parameters and the body.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any
from urllib.parse import quote

import flask
import orjson
from connexion import FlaskApp
from connexion.middleware.routing import RoutingMiddleware
from connexion.operations import AbstractOperation
from connexion.resolver import Resolution, Resolver
from starlette.types import Receive, Scope, Send

from pfdf.domain.headers.request import RequestHeaders
from pfdf.errors import Problem
from pfdf.handlers.call import Call, Reply
from pfdf.service import Service
from pfdf.store.change import commits_until
from pfdf.web.exchange import EXCHANGE, JSON, Exchange, api_root
from pfdf.web.media import check_content_type
from pfdf.web.operations import Operation, Operations, paths_in_matching_order
from pfdf.web.validation import ValidationLayer
from pfdf.web.wsgi_bridge import WsgiBridge

_FlaskView = Callable[..., flask.Response]
_HEADERS = "pfdf.headers"  # The key of the request's RequestHeaders in the scope that Connexion is given.


class ConnexionBackend:
    """The ASGI application at the end of the pipeline. It validates a request and calls its handler."""

    def __init__(self, service: Service, operations: Operations) -> None:
        self._strict = service.settings.strict
        # Connexion's other layers are left out. Tokens, errors and the API docs are handled earlier in the pipeline,
        # so that they also cover the fast lane, which answers Fetch without Connexion.
        layers = [RoutingMiddleware, ValidationLayer]
        self._connexion = FlaskApp(
            __name__, middlewares=layers, strict_validation=self._strict, server_args={"static_folder": None}
        )
        self.flask: flask.Flask = self._connexion.app
        """The Flask application inside Connexion, to which the console adds its pages."""

        for api in dict.fromkeys(operation.api for operation in operations.all):
            self._add_api(service, api, [operation for operation in operations.all if operation.api == api])
        self._tune_for_speed()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_api_request = EXCHANGE in scope  # `app.py` gives no Exchange to a request for the console.
        inner_scope = self._scope_for_operation(scope) if is_api_request else _scope_for_console(scope)
        await self._connexion(inner_scope, receive, send)

    def _add_api(self, service: Service, api: str, operations: list[Operation]) -> None:
        document = service.release.documents[api]
        ordered_paths = {path: document["paths"][path] for path in paths_in_matching_order(document)}
        views = {(operation.method, operation.path): _make_view(service, operation) for operation in operations}
        self._connexion.add_api(
            {**document, "paths": ordered_paths},
            base_path=service.release.root(api),
            resolver=_MethodAndPathResolver(views),
        )

    def _tune_for_speed(self) -> None:
        """Make three changes to private parts of Connexion. This is why pyproject.toml pins its minor version."""
        # Hand each request to its thread only once.
        self._connexion._middleware_app.asgi_app = WsgiBridge(self.flask.wsgi_app)

        # Build the layers now, so that the workers share them and no first request waits for them.
        middleware = self._connexion.middleware
        middleware.app, middleware.middleware_stack = middleware._build_middleware_stack()

        # Connexion wraps each view to work out its arguments. Ours take them from the Exchange, so unwrap them.
        views: dict[str, Any] = self.flask.view_functions
        views.update({name: wrapper._fn for name, wrapper in views.items()})

    def _scope_for_operation(self, scope: Scope) -> Scope:
        """Check the request's Content-Type, and return a copy of the scope with only what Connexion reads correctly.

        The path stays escaped, so that an escaped slash in an id is no separator. The copy has no headers. The
        validation layer finds them in the Exchange, and handlers in their Call.
        """
        exchange: Exchange = scope[EXCHANGE]
        if exchange.operation.media_type:
            check_content_type(exchange, self._strict)
        path = quote(scope["raw_path"], safe="/%").rstrip("/")
        return {**scope, "path": path, "headers": [], _HEADERS: RequestHeaders(scope["headers"])}


def _scope_for_console(scope: Scope) -> Scope:
    """Return a copy of the scope whose query is escaped to plain ASCII, which Flask can always decode."""
    return {**scope, "query_string": quote(scope["query_string"], safe="%&=+").encode()}


class _MethodAndPathResolver(Resolver):  # type: ignore[misc]
    """Tells Connexion each operation's view by method and path, since older releases lack or repeat operation ids."""

    def __init__(self, views: dict[tuple[str, str], _FlaskView]) -> None:
        self._views = views

    def resolve(self, operation: AbstractOperation) -> Resolution:
        method = operation.method.upper()
        return Resolution(self._views[method, operation.path], f"{method} {operation.path}")


def _make_view(service: Service, operation: Operation) -> _FlaskView:
    """Make the Flask view that calls an operation's handler, with those arguments that its signature names."""
    handler = operation.handler
    handler_parameters = signature(handler.function).parameters if handler else {}

    def view(**_escaped_path_variables: str) -> flask.Response:
        # Flask passes the path variables still escaped. They are ignored, since the Exchange has them decoded.
        if handler is None:
            raise Problem(501, "NOT_IMPLEMENTED", "This pfdf has no handler for the operation.")
        scope = flask.request.environ["asgi.scope"]  # `WsgiBridge` has built the environ from the scope.
        exchange: Exchange = scope[EXCHANGE]
        root = api_root(scope, exchange.header(b"host"), service.settings.api_root)
        call = Call(service, root, exchange.header(b"user-agent"), exchange.caller, scope[_HEADERS])
        arguments = {name: value for name, value in exchange.arguments.items() if name in handler_parameters}
        with commits_until(call.headers.expires_at if handler.writes else None):
            reply = handler.function(call, **arguments)
        return _flask_response(reply)

    return view


def _flask_response(reply: Reply) -> flask.Response:
    status, body, headers = reply
    encoded_body = None if body is None else orjson.dumps(body)
    response = flask.Response(encoded_body, status, content_type=JSON)
    for name, value in headers.items():
        response.headers.add(name, value)
    if body is None:
        del response.headers["Content-Type"]  # Flask always sets one.
    return response
