"""Sets up Connexion on the release's OpenAPI documents, and binds its operations to our handlers.

A request passes these layers. We use only Connexion's documented hooks: a resolver, a middleware and `validator_map`.

    RoutingMiddleware              Connexion's own. It finds the operation and the path variables.
    _OperationLayer                Ours. It makes the request's Exchange, and runs the stages that need the operation.
    RequestValidationMiddleware    Connexion's own. It calls the validators of `validation.py`.
    WsgiBridge                     Runs a plain Flask application in a thread, which calls the handler.
"""

import asyncio
import io
import re
from collections.abc import Awaitable, Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from inspect import signature
from typing import Any, NoReturn
from urllib.parse import quote

import flask
import orjson
import werkzeug.exceptions
from a2wsgi.wsgi import build_environ
from connexion import ConnexionMiddleware
from connexion.middleware.abstract import RoutedAPI, RoutedMiddleware
from connexion.middleware.request_validation import RequestValidationMiddleware
from connexion.middleware.routing import RoutingMiddleware
from connexion.operations import AbstractOperation
from connexion.resolver import Resolution, Resolver
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pfdf.domain.headers.request import RequestHeaders
from pfdf.errors import Problem
from pfdf.handlers.call import Call, Reply
from pfdf.openapi.bundle import Document, operations
from pfdf.service import Service
from pfdf.store.change import commits_until
from pfdf.web.answers import respond, send_for_early_answer
from pfdf.web.exchange import EXCHANGE, JSON, Exchange, api_root
from pfdf.web.operations import (
    MERGE_PATCH,
    Operation,
    allow_header,
    compile_operation,
    decode_path_variable,
    method_not_allowed,
    no_such_path,
    snake_case,
)
from pfdf.web.validation import VALIDATOR_MAP, check_content_type

Stages = Callable[[Scope, Exchange, Receive, Send, ASGIApp], Awaitable[None]]
"""Takes a request whose operation is known through the stages, and then has the given application answer it."""

_REQUEST = "pfdf.request"  # Connexion works on copies of a request's scope. Under this key, they have the original.
_VERSION = re.compile(rb"/[^/]+/(v\d[^/]*)")  # Such as /nnef-pfdmanagement/v1
_THREAD_COUNT = 16  # So many handlers run at a time in each worker. Their commits share round trips to the store.


class ConnexionBackend:
    """The ASGI application for the APIs. Errors leave it as exceptions, for `app.py` to answer."""

    def __init__(self, service: Service, apis: list[str], stages: Stages) -> None:
        self.strict = service.settings.strict
        self.stages = stages
        self.operations: list[Operation] = []
        self._roots = {api: service.release.root(api).encode() for api in apis}
        self._api_by_name = {root.split(b"/")[1]: api for api, root in self._roots.items()}
        self._methods = {
            api: {each for each, _, _ in operations(service.release.documents[api]["paths"])} for api in apis
        }

        # Connexion's other layers are left out. Tokens, errors and the API docs must also cover the fast lane.
        self._connexion = ConnexionMiddleware(
            _flask_for_handlers(service),
            middlewares=[RoutingMiddleware, _OperationLayer, RequestValidationMiddleware],
            resolver=_MethodAndPathResolver(),
            strict_validation=self.strict,
            validator_map=VALIDATOR_MAP,
        )
        for api in apis:
            document = for_routing(service.release.documents[api])
            self._connexion.add_api(document, base_path=service.release.root(api), backend=self, api=api)
        # Connexion builds its layers when it is first called. Have that done now, so that the workers share them.
        asyncio.run(self._connexion({"type": "lifespan"}, None, None))

    def api_at(self, raw_path: bytes) -> str | None:
        """The API whose name is the first of a path's several segments; None if this node serves none such."""
        return self._api_by_name.get(raw_path[1 : raw_path.find(b"/", 1)])

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve a request to an API. The errors are those of TS 29.500 clause 5.2.7.2."""
        raw_path = scope["raw_path"]
        api = self.api_at(raw_path)
        assert api
        version = _VERSION.match(raw_path)
        if version and version[0] != self._roots[api]:
            raise Problem(400, "INVALID_API", "This version of the API is not served.")
        if scope["method"] not in self._methods[api] and scope["method"] != "OPTIONS":
            raise Problem(501, "NOT_IMPLEMENTED", "No resource of this API takes that method.")
        path = raw_path.removesuffix(b"/")  # A collection may be written with a slash at its end.
        if path.endswith(b"/") or not path.startswith(self._roots[api] + b"/"):
            raise no_such_path()  # Connexion's router would redirect.

        # The path stays escaped, so that an escaped slash in an id is no separator.
        routed_scope = {**scope, "path": quote(path, safe="/%"), "extensions": {}, _REQUEST: scope}
        try:
            await self._connexion(dict(routed_scope), receive, send)  # The router changes the scope that it gets.
        except HTTPException as error:
            if error.status_code != 405:
                raise
            # The router's own answer would allow only one method. `_answer_options` knows them all.
            await self._connexion({**routed_scope, "method": "OPTIONS"}, receive, send)


def for_routing(document: Document) -> Document:
    """A copy of a document in which a literal segment wins over a variable, and each path takes OPTIONS."""
    options = {"options": {"responses": {"200": {"description": "The methods of this resource."}}}}
    paths = sorted(document["paths"], key=lambda path: path.count("{"))
    return {**document, "paths": {path: document["paths"][path] | options for path in paths}}


class _MethodAndPathResolver(Resolver):  # type: ignore[misc]
    """Names each operation by method and path, since older releases lack or repeat operation ids."""

    def resolve(self, operation: AbstractOperation) -> Resolution:
        return Resolution(None, f"{operation.method.upper()} {operation.path}")


class _OperationsOfApi(RoutedAPI):  # type: ignore[misc]
    """Makes the ASGI application for each operation of one API."""

    def __init__(self, *arguments: Any, backend: ConnexionBackend, api: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._backend = backend
        self._api = api
        self._methods_by_path: dict[str, list[str]] = {}
        self.add_paths()

    def make_operation(self, definition: AbstractOperation) -> ASGIApp:
        methods = self._methods_by_path.setdefault(definition.path, [])
        if definition.method == "options":
            return partial(_answer_options, definition.path, methods)
        operation = compile_operation(self._api, definition, self._backend.strict)
        methods.append(operation.method)
        self._backend.operations.append(operation)
        return partial(self._serve, operation)

    async def _serve(self, operation: Operation, routed_scope: Scope, receive: Receive, send: Send) -> None:
        scope = _request_at(operation.path, routed_scope)
        path_variables = {
            _argument_name(name): decode_path_variable(str(value).encode())
            for name, value in routed_scope["path_params"].items()
        }
        exchange = scope[EXCHANGE] = Exchange(operation, path_variables, dict(scope["headers"]))

        async def validate_and_handle(_scope: Scope, receive: Receive, send: Send) -> None:
            if operation.media_type:
                check_content_type(exchange, self._backend.strict)
            # We have judged that header, and forgive more than Connexion would. Without it, the document's type holds.
            headers = [header for header in scope["headers"] if header[0] != b"content-type"]
            await self.next_app({**routed_scope, "headers": headers, EXCHANGE: exchange}, receive, send)

        await self._backend.stages(scope, exchange, receive, send, validate_and_handle)


_argument_name = cache(snake_case)


class _OperationLayer(RoutedMiddleware):  # type: ignore[misc]
    api_cls = _OperationsOfApi

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        if scope["extensions"]["connexion_routing"]["operation_id"] is None:
            raise no_such_path()
        await super().__call__(scope, receive, send)


def _request_at(path: str, routed_scope: Scope) -> Scope:
    """The original scope of a request that was routed to a path. Only a collection's path may end with a slash."""
    scope: Scope = routed_scope[_REQUEST]
    if path.endswith("}") and scope["raw_path"].endswith(b"/"):
        raise no_such_path()
    return scope


async def _answer_options(
    path: str, methods: Collection[str], routed_scope: Scope, receive: Receive, send: Send
) -> None:
    """Say what a resource takes (TS 29.500 clause 6.9), or refuse a method that it does not take."""
    scope = _request_at(path, routed_scope)
    if scope["method"] != "OPTIONS":
        raise method_not_allowed(methods)
    headers = {"Allow": allow_header(methods), "Accept-Encoding": "gzip"}
    if "PATCH" in methods:
        headers["Accept-Patch"] = MERGE_PATCH
    await respond(send_for_early_answer(scope, receive, send), 200, b"", headers=headers)


def _flask_for_handlers(service: Service) -> ASGIApp:
    """A Flask application with one view, which calls the handler of the operation that Connexion has found."""
    app = flask.Flask(__name__, static_folder=None)
    app.add_url_rule("/", "handler", partial(_call_handler, service))
    bridge = WsgiBridge(app)

    async def call_flask(scope: Scope, _receive: Receive, send: Send) -> None:
        # The validators have left the handler's arguments in the Exchange, so Flask need parse nothing again.
        await bridge.answer({**scope, "method": "GET", "path": "/", "query_string": b"", "headers": []}, b"", send)

    return call_flask


def _call_handler(service: Service) -> flask.Response:
    """Call an operation's handler, with those arguments that its signature names."""
    scope = flask.request.environ["asgi.scope"][_REQUEST]
    exchange: Exchange = scope[EXCHANGE]
    handler = exchange.operation.handler
    if handler is None:
        raise Problem(501, "NOT_IMPLEMENTED", "This pfdf has no handler for the operation.")
    root = api_root(scope, exchange.header(b"host"), service.settings.api_root)
    call = Call(service, root, exchange.header(b"user-agent"), exchange.caller, RequestHeaders(scope["headers"]))
    names = _parameter_names(handler.function)
    arguments = {name: value for name, value in exchange.arguments.items() if name in names}
    with commits_until(call.headers.expires_at if handler.writes else None):
        status, body, headers = handler.function(call, **arguments)

    encoded_body = body if body is None or isinstance(body, bytes) else orjson.dumps(body)
    response = flask.Response(encoded_body, status, content_type=JSON)
    for name, value in headers.items():
        response.headers.add(name, value)
    if body is None:
        del response.headers["Content-Type"]  # Flask always sets one.
    return response


@cache
def _parameter_names(function: Callable[..., Reply]) -> Collection[str]:
    return signature(function).parameters


class WsgiBridge:
    """Has a Flask application answer each request in a thread.

    The usual bridges stream the body and the answer, which takes several hand-overs between the event loop and the
    thread for each request. This one takes just one.
    """

    def __init__(self, app: flask.Flask) -> None:
        # Errors leave Flask as exceptions, so that they all get problem details.
        app.config["PROPAGATE_EXCEPTIONS"] = True
        app.register_error_handler(werkzeug.exceptions.HTTPException, _raise_for_asgi)
        self._app = app
        self._threads = ThreadPoolExecutor(_THREAD_COUNT, "handler")

    async def answer(self, scope: Scope, body: bytes, send: Send) -> None:
        """Answer a request whose whole body has been read."""
        environ = build_environ(scope, io.BytesIO(body))  # type: ignore[arg-type]
        start, answer_body = await asyncio.get_running_loop().run_in_executor(self._threads, self._run_app, environ)
        await send(start)
        await send({"type": "http.response.body", "body": answer_body})

    def _run_app(self, environ: Any) -> tuple[Message, bytes]:
        """Return the ASGI message that starts the application's answer, and the answer's whole body."""
        start: Message = {"type": "http.response.start"}

        def start_response(status_line: str, headers: list[tuple[str, str]], _error: object = None) -> None:
            start["status"] = int(status_line[:3])  # Such as "200 OK"
            start["headers"] = [(name.lower().encode("latin-1"), value.encode("latin-1")) for name, value in headers]

        body_parts = self._app.wsgi_app(environ, start_response)  # type: ignore[arg-type]
        try:
            return start, b"".join(body_parts)
        finally:
            if hasattr(body_parts, "close"):  # PEP 3333 asks for this.
                body_parts.close()


def _raise_for_asgi(error: werkzeug.exceptions.HTTPException) -> NoReturn:
    raise HTTPException(error.code or 500)
