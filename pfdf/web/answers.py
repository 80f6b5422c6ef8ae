"""Sends the answers that no handler makes, such as the problem details for any error (TS 29.500 clause 5.2.7).

Only answers to SMFs get the headers of TS 29.500. AFs are outside the core.
"""

from __future__ import annotations

import asyncio
import logging
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus

import orjson
from starlette.exceptions import HTTPException
from starlette.types import Message, Receive, Scope, Send

from pfdf.errors import Overloaded, Problem, StoreUnavailable, TooManyRequests
from pfdf.generated import smf
from pfdf.web.exchange import BODY_READ, EXCHANGE, JSON
from pfdf.web.operations import no_such_path
from pfdf.web.validation import UNKNOWN_PARAMETER

log = logging.getLogger(__name__)

_STORE_WARNING_INTERVAL_SECONDS = 10.0  # While the store is away, a line for each refused request would flood the log.
_last_store_warning_at = -_STORE_WARNING_INTERVAL_SECONDS

_MAX_DISCARD_SECONDS = 10.0  # In all, so that an endless body does not keep its request open.
_MAX_SILENCE_SECONDS = 1.0  # A client that sends nothing for this long has stopped, perhaps on seeing the answer.

PEER_INFO = b"3gpp-sbi-nf-peer-info"
_SOURCE_IN_PEER_INFO = re.compile(rb"(?:^|;)\s*src(?P<kind>inst|servinst|scp)=(?P<id>[\w.%-]{1,255})\s*(?=;|$)")

# The scope of our overload information is the whole PFDF, though only one worker may be overloaded. So it asks an SMF
# for half of its traffic and not for all. It is renewed for as long as requests are refused.
_OVERLOAD_REDUCTION_PERCENT = 50


async def respond(
    send: Send, status: int, body: bytes, media_type: str = JSON, headers: Mapping[str, str] = {}
) -> None:
    """Send a whole answer."""
    raw_headers = [(b"content-type", media_type.encode())] if body else []
    raw_headers.append((b"content-length", b"%d" % len(body)))
    for name, value in headers.items():
        raw_headers.append((name.lower().encode(), value.encode("latin-1")))
    await send({"type": "http.response.start", "status": status, "headers": raw_headers})
    await send({"type": "http.response.body", "body": body})


def without_body(send: Send) -> Send:
    """Wrap `send` for a HEAD request, so that any answer keeps its headers and loses its body.

    The HTTP server does that by itself only for HTTP/1.1. Over HTTP/2, a client takes a body for a protocol error.
    """

    async def send_without_body(message: Message) -> None:
        if message["type"] == "http.response.body":
            message = {**message, "body": b""}
        await send(message)

    return send_without_body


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


def send_for_early_answer(scope: Scope, receive: Receive, send: Send) -> Send:
    """Wrap `send` so that the answer begins at once, but ends only when the client has stopped sending its body.

    On HTTP/1.1 the server would close the connection after an earlier end. Closing a connection with unread data resets
    it, and many clients would see the reset instead of the answer.

    The answer's body must be sent in one message. If the request needs no such care, `send` itself is returned.
    That includes a request whose body has all been received, which `admission.py` notes in the scope as BODY_READ.
    """
    headers = dict(scope["headers"])
    has_body = b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0"
    if scope["http_version"] != "1.1" or not has_body or scope.get(BODY_READ):
        return send

    async def send_and_discard(message: Message) -> None:
        if message["type"] != "http.response.body":
            await send(message)
            return
        # The server stops reading once the answer is complete, so its last byte must wait.
        await send({**message, "body": message["body"][:-1], "more_body": True})
        await _discard_body(receive)
        await send({"type": "http.response.body", "body": message["body"][-1:]})

    return send_and_discard


async def _discard_body(receive: Receive) -> None:
    deadline = time.monotonic() + _MAX_DISCARD_SECONDS
    with suppress(TimeoutError):
        while time.monotonic() < deadline:
            message = await asyncio.wait_for(receive(), _MAX_SILENCE_SECONDS)
            if not message.get("more_body"):
                return


def error_headers(instance_id: str, error: Exception, now: float) -> dict[str, str]:
    """The headers for the answer that reports this error. `now` is in seconds since 1970."""
    headers = {"Server": f"NEF-{instance_id}"}  # By this, an SMF tells our errors from an SCP's (clause 6.10.8.2).
    if isinstance(error, Overloaded | TooManyRequests):
        headers["3gpp-Sbi-Oci"] = _overload_information(instance_id, int(error.headers["Retry-After"]), now)
    return headers


def redirect_headers(instance_id: str) -> dict[str, str]:
    """The headers for a redirect to another node of this PFDF. All nodes have one NF instance id (clause 6.10.9.1)."""
    return {"3gpp-Sbi-Target-Nf-Id": f"nfinst={instance_id}"}


def answering_peer_info(send: Send, instance_id: str, request_peer_info: bytes) -> Send:
    """Wrap `send`, so that the answer names us as its source, and the request's source as its destination (6.13.3)."""
    parameters = [b"srcinst=" + instance_id.encode()]
    source_ids = dict(_SOURCE_IN_PEER_INFO.findall(request_peer_info))
    for kind, source_id in source_ids.items():
        parameters.append(b"dst%s=%s" % (kind, source_id))
    header = (PEER_INFO, b"; ".join(parameters))

    async def send_with_peer_info(message: Message) -> None:
        if message["type"] == "http.response.start":
            message = {**message, "headers": [*message["headers"], header]}
        await send(message)

    return send_with_peer_info


def _overload_information(instance_id: str, valid_seconds: int, now: float) -> str:
    """The value of 3gpp-Sbi-Oci (clause 5.2.3.2.9)."""
    parameters = (
        f'Timestamp: "{formatdate(now, usegmt=True)}"',
        f"Period-of-Validity: {valid_seconds}s",
        f"Overload-Reduction-Metric: {_OVERLOAD_REDUCTION_PERCENT}%",
        f"NF-Instance: {instance_id}",
    )
    return "; ".join(parameters)
