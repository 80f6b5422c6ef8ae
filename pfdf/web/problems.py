"""Turns errors into answers with problem details (TS 29.500 clause 5.2.7). No other place does."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from http import HTTPStatus

import orjson
from starlette.exceptions import HTTPException
from starlette.types import Scope, Send

from pfdf.errors import Problem, StoreUnavailable
from pfdf.generated import smf
from pfdf.web.exchange import EXCHANGE, respond
from pfdf.web.operations import no_such_path
from pfdf.web.queries import UNKNOWN_PARAMETER

log = logging.getLogger(__name__)

_STORE_WARNING_INTERVAL_SECONDS = 10.0  # While the store is away, a line for each refused request would flood the log.
_last_store_warning_at = -_STORE_WARNING_INTERVAL_SECONDS


async def send_problem(
    scope: Scope, send: Send, error: Exception, headers: Mapping[str, str] = {}, our_features: str | None = None
) -> int:
    """Answer with the problem details for any error, and with these further headers. Return the status.

    `our_features` is the mask of the API's features. An unknown query parameter may belong to a feature that we lack,
    so its refusal lists them (clause 5.2.9).
    """
    if isinstance(error, StoreUnavailable):
        _warn_about_store(error)
    problem = _as_problem(scope, error)
    body: smf.ProblemDetails = {
        "title": HTTPStatus(problem.status).phrase,
        "status": problem.status,
        "cause": problem.cause,
        "detail": str(problem),
    }
    if problem.faults:
        body["invalidParams"] = [{"param": fault.place, "reason": fault.reason} for fault in problem.faults]
    if our_features and problem.cause == UNKNOWN_PARAMETER:
        body["supportedFeatures"] = our_features
    await respond(send, problem.status, orjson.dumps(body), "application/problem+json", {**problem.headers, **headers})
    return problem.status


def _warn_about_store(error: StoreUnavailable) -> None:
    global _last_store_warning_at
    now = time.monotonic()
    if now > _last_store_warning_at + _STORE_WARNING_INTERVAL_SECONDS:
        _last_store_warning_at = now
        log.warning("requests get 503 because of the store: %s", error.reason)


def _as_problem(scope: Scope, error: Exception) -> Problem:
    """Return what the client is told about an error. An unexpected one is logged, and becomes a 500."""
    if isinstance(error, Problem):
        return error

    if isinstance(error, HTTPException) and error.status_code < 500:  # Connexion or Starlette has refused the request.
        status = HTTPStatus(error.status_code)
        if status == HTTPStatus.NOT_FOUND:
            return no_such_path()
        return Problem(status.value, status.name, f"{status.description}.")

    # An operation is logged with the template of its path, since a path variable may be a secret.
    path = scope[EXCHANGE].operation.path if EXCHANGE in scope else scope["path"]
    log.error("%s %s failed", scope["method"], path, exc_info=error)
    return Problem(500, "SYSTEM_FAILURE", "The PFDF failed; its log has the reason.")
