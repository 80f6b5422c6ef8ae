"""Connexion's validation layer, with our own checks of a request's query and body.

Connexion's stock layer works out an operation's parameters and schemas anew for each request. Ours finds them compiled
in the request's Exchange, the object that holds what the stages of `app.py` have learnt about the request. It adds the
checked values to the Exchange's arguments, from which the handler gets them.
"""

from connexion.middleware.request_validation import (
    RequestValidationAPI,
    RequestValidationMiddleware,
    RequestValidationOperation,
)
from connexion.operations import AbstractOperation
from starlette.types import Receive, Scope, Send

from pfdf.web.bodies import read_body_argument
from pfdf.web.exchange import EXCHANGE, Exchange
from pfdf.web.queries import read_query


class _OperationValidator(RequestValidationOperation):  # type: ignore[misc]
    """Validates the requests for one operation, and passes them on to Flask."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange: Exchange = scope[EXCHANGE]
        exchange.arguments |= read_query(exchange.operation, scope["query_string"])
        scope["query_string"] = b""  # So that Flask does not parse it again.
        if exchange.operation.body_schema:
            await read_body_argument(exchange, receive, self.strict_validation)
        await self.next_app(scope, receive, send)


class _ApiValidator(RequestValidationAPI):  # type: ignore[misc]
    """Makes a validator for each operation of one API."""

    def make_operation(self, operation: AbstractOperation) -> _OperationValidator:
        return _OperationValidator(self.next_app, operation=operation, strict_validation=self.strict_validation)


class ValidationLayer(RequestValidationMiddleware):  # type: ignore[misc]
    """The layer to give to Connexion. Connexion's option `strict_validation` stands for the setting PFDF_STRICT."""

    api_cls = _ApiValidator
