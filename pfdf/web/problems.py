"""The one place where errors become answers (TS 29.500 clause 5.2.7)."""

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
from pfdf.web.exchange import respond
from pfdf.web.operations import no_such_path

log = logging.getLogger(__name__)
_QUIET = 10.0  # seconds between two log lines about refused requests
_logged_at = -_QUIET


async def send_problem(scope: Scope, send: Send, error: Exception, headers: Mapping[str, str] = {}) -> int:
    """Returns the status."""
    problem = _as_problem(scope, error)
    body: smf.ProblemDetails = {
        "title": HTTPStatus(problem.status).phrase,
        "status": problem.status,
        "cause": problem.cause,
        "detail": str(problem),
    }
    if problem.faults:
        body["invalidParams"] = [{"param": place, "reason": reason} for place, reason in problem.faults]
    await respond(send, problem.status, orjson.dumps(body), "application/problem+json", {**problem.headers, **headers})
    return problem.status


def _as_problem(scope: Scope, error: Exception) -> Problem:
    global _logged_at
    if isinstance(error, StoreUnavailable) and time.monotonic() > _logged_at + _QUIET:
        _logged_at = time.monotonic()
        log.warning("requests get 503 because of the store: %s", error.reason)
    if isinstance(error, Problem):
        return error
    if isinstance(error, HTTPException) and error.status_code < 500:
        status = HTTPStatus(error.status_code)
        return no_such_path() if status == 404 else Problem(status.value, status.name, f"{status.description}.")
    path = scope["pfdf"].operation.path if "pfdf" in scope else scope["path"]  # A variable may be a secret.
    log.error("%s %s failed", scope["method"], path, exc_info=error)
    return Problem(500, "SYSTEM_FAILURE", "The PFDF failed; its log has the reason.")
