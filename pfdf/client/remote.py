"""A PFDF's address and credentials, and blocking requests to it that are retried while it is busy."""

from __future__ import annotations

import functools
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

import orjson

from pfdf.errors import PfdfError, SetupError
from pfdf.links import escape

if TYPE_CHECKING:
    # Every command imports this module, and `requests` is slow to import. So the methods that need it import it.
    import requests

AF_ROOT = "/3gpp-pfd-management/v1"  # TS 29.122
SMF_ROOT = "/nnef-pfdmanagement/v1"  # TS 29.551
ADMIN_ROOT = "/pfdf-admin/v1"  # Only pfdf has this API.

_CONNECT_TIMEOUT_SECONDS = 5
_READ_TIMEOUT_SECONDS = 120  # A request about a large catalogue can take long to answer.
_BUSY_STATUSES = (429, 503)
_RETRY_WHILE_BUSY_SECONDS = 30.0
_DEFAULT_RETRY_AFTER_SECONDS = 1.0

_GENERAL_ADVICE = "Is `pfdf serve` running, and is --url or PFDF_URL right?"
_TLS_ADVICE = {
    "\x15\x03": "It speaks TLS: start the URL with https://.",  # These are the first bytes of a TLS alert.
    "wrong_version": "It does not speak TLS: start the URL with http://.",
    "alert": "It wants a client certificate of its CA: give --cert and --key.",
    "issuer": "Name its CA with --ca.",
    "self-signed": "Name its CA with --ca.",
}
"""What to tell the user when a connection error contains one of these texts. The first that fits is used."""


class RemoteAnswer(NamedTuple):
    """A PFDF's answer to one request."""

    status: int
    body: Any
    """The parsed JSON, or None if the body was empty."""
    headers: Mapping[str, str] = {}


class Refusal(PfdfError):
    """The PFDF answered a request with an error of this `status`."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Remote:
    """A PFDF that a command talks to. Making one checks the URL and the token, but sends nothing."""

    url: str
    """The root of its APIs. Without a scheme, `http://` is assumed."""
    token: str | None = field(repr=False)
    """The bearer token to send."""
    ca: Path | None
    """The CA that signed the PFDF's certificate, if that is not a public one."""
    cert: Path | None
    """The client's certificate, for mutual TLS."""
    key: Path | None
    """The private key of `cert`, unless the same file holds both."""

    def __post_init__(self) -> None:
        if "://" not in self.url:
            self.url = f"http://{self.url}"
        self.url = self.url.rstrip("/")
        if not _is_usable_url(self.url):
            raise SetupError("--url or PFDF_URL: expected something like http://127.0.0.1:8080")

        if self.token:
            self.token = self.token.strip()
            if not (self.token.isascii() and self.token.isprintable()):
                raise SetupError("the token must be one line of ASCII")

    @property
    def headers(self) -> dict[str, str]:
        """The headers that every request to this PFDF needs."""
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def call(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        also: Collection[int] = (),
        headers: Mapping[str, str] = {},
        patience: float = _RETRY_WHILE_BUSY_SECONDS,
        **query: Any,
    ) -> RemoteAnswer:
        """Send a request, with `body` as JSON and `query` as its query parameters. Raise PfdfError if it fails.

        It fails if the status is 300 or more, except for the statuses in `also`, whose answers the caller wants to
        read. An error whose body is a ProblemDetails fails even then.
        `headers` are sent besides those that every request has.
        `patience` is for how many seconds the request is retried while the PFDF answers 429 or 503.
        """
        response = self._send_until_not_busy(method, path, body, query, headers, patience)
        status = response.status_code
        try:
            content = orjson.loads(response.content or b"null")
        except orjson.JSONDecodeError:
            raise PfdfError(f"{self.url} answered {status} with something other than JSON: is it a PFDF?") from None

        is_problem_details = "problem" in response.headers.get("Content-Type", "")
        if status >= 300 and (is_problem_details or status not in also):
            raise refusal(status, content)
        return RemoteAnswer(status, content, response.headers)

    def admin(self, method: str, *segments: str, body: object = None, **query: Any) -> Any:
        """Call pfdf's admin API at the path that `segments` make up, and return the answer's JSON.

        `pfdf.generated.admin` has the models of the answers. Keyword arguments mean the same as for `call`.
        """
        path = "/".join([ADMIN_ROOT, *map(escape, segments)])
        return self.call(method, path, body, **query).body

    def unreachable(self, reason: str) -> PfdfError:
        """Make the error for a failed connection to this PFDF, with advice that fits the reason."""
        return PfdfError(f"cannot reach {self.url}: {reason}. {_advice_for(reason)}")

    @functools.cached_property
    def _session(self) -> requests.Session:
        import requests

        session = requests.Session()
        session.trust_env = False  # Proxy variables and ~/.netrc are not meant for the PFDF.
        session.headers.update(self.headers)
        if self.ca:
            session.verify = str(self.ca)
        if self.cert:
            session.cert = (str(self.cert), str(self.key or self.cert))
        return session

    def _send_until_not_busy(
        self,
        method: str,
        path: str,
        body: object,
        query: Mapping[str, Any],
        headers: Mapping[str, str],
        max_seconds: float,
    ) -> requests.Response:
        """Repeat a request while the PFDF is busy and time is left, and return the last response."""
        deadline = time.monotonic() + max_seconds
        while True:
            response = self._send(method, path, body, query, headers)
            if response.status_code not in _BUSY_STATUSES:
                return response
            retry_after = response.headers.get("Retry-After", "")
            pause_seconds = float(retry_after) if retry_after.isdecimal() else _DEFAULT_RETRY_AFTER_SECONDS
            if time.monotonic() + pause_seconds > deadline:
                return response
            time.sleep(pause_seconds)

    def _send(
        self, method: str, path: str, body: object, query: Mapping[str, Any], extra_headers: Mapping[str, str]
    ) -> requests.Response:
        import requests

        data = None
        headers = dict(extra_headers)
        if body is not None:
            data = orjson.dumps(body)
            headers["Content-Type"] = "application/json"
        timeouts = (_CONNECT_TIMEOUT_SECONDS, _READ_TIMEOUT_SECONDS)
        try:
            return self._session.request(
                method, self.url + path, params=query, data=data, headers=headers, timeout=timeouts
            )
        except (requests.RequestException, OSError) as error:
            raise self.unreachable(_root_cause(error)) from error


def refusal(status: int, content: object) -> Refusal:
    """Make the error for a request that the PFDF refused. `content` is the answer's JSON, usually a ProblemDetails."""
    problem = content if isinstance(content, dict) else {}
    reason = problem.get("detail") or problem.get("cause") or problem.get("title") or "no reason given"
    message = f"the PFDF answered {status}: {reason}"
    if status == 401:
        message += " Give a valid one with --token."
    elif status == 403 and (forbidden_places := _places_in(problem.get("invalidParams"))):
        message += f" ({', '.join(forbidden_places)})"
    return Refusal(message, status)


def _places_in(invalid_params: object) -> list[str]:
    """List the places that a ProblemDetails names in `invalidParams`. Another product may send any JSON there."""
    if not isinstance(invalid_params, list):
        return []
    return [str(invalid.get("param")) for invalid in invalid_params if isinstance(invalid, dict)]


def _is_usable_url(url: str) -> bool:
    """Tell whether this is an HTTP URL with a host, no bad port, and no password that messages would then show."""
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        return False
    return parts.scheme in ("http", "https") and bool(parts.hostname) and port != 0 and "@" not in url


def _advice_for(reason: str) -> str:
    for symptom, advice in _TLS_ADVICE.items():
        if symptom in reason.lower():
            return advice
    return _GENERAL_ADVICE


def _root_cause(error: BaseException) -> str:
    """Describe the innermost exception in a few words. `requests` wraps it in several long-winded ones."""
    while inner_error := error.__cause__ or error.__context__:
        error = inner_error
    certificate_message = getattr(error, "verify_message", None)
    system_message = getattr(error, "strerror", None)
    message = str(certificate_message or system_message or error)
    return message.rstrip(".")
