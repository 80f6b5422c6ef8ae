"""A PFDF's address and credentials, and blocking requests to it that are retried while it is busy."""

from __future__ import annotations

import functools
import os
import ssl
import sys
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast
from urllib.parse import urlsplit

import orjson

from pfdf.client.advice import FOR_COMMANDS, FOR_SCRIPTS, Advice
from pfdf.client.errors import (
    BadArgument,
    PfdfUnreachable,
    PreconditionFailed,
    RequestRefused,
    ResourceNotFound,
    UnexpectedAnswer,
)
from pfdf.domain.links import escape
from pfdf.generated.af import ProblemDetails

if TYPE_CHECKING:
    # Every command imports this module, and `requests` is slow to import. So the methods that need it import it.
    import requests

AF_ROOT = "/3gpp-pfd-management/v1"  # TS 29.122
SMF_ROOT = "/nnef-pfdmanagement/v1"  # TS 29.551
ADMIN_ROOT = "/pfdf-admin/v1"  # Only pfdf has this API.

Token = str | Callable[[], str]
"""A bearer token, or a function that returns the current one."""
File = str | os.PathLike[str]

TIMEOUT_SECONDS = 120.0  # A request about a large catalogue can take long to answer.
BUSY_TIMEOUT_SECONDS = 30.0
_CONNECT_TIMEOUT_SECONDS = 5
_DEFAULT_RETRY_AFTER_SECONDS = 1.0

_ERROR_OF_STATUS = {404: ResourceNotFound, 412: PreconditionFailed}


class RemoteAnswer(NamedTuple):
    """A PFDF's answer to one request."""

    status: int
    body: Any
    """The parsed JSON, or None if the body was empty."""
    headers: Mapping[str, str] = {}


@dataclass
class Remote:
    """A PFDF that a command talks to. Making one checks the URL and the token, but sends nothing."""

    url: str
    """The root of its APIs. Without a scheme, `http://` is assumed."""
    token: Token | None = field(repr=False)
    ca: Path | None
    """The CA that signed the PFDF's certificate, if that is not a public one."""
    cert: Path | None
    """The client's certificate, for mutual TLS."""
    key: Path | None
    """The private key of `cert`, unless the same file holds both."""
    timeout_seconds: float = field(default=TIMEOUT_SECONDS, init=False)
    """How long to wait for an answer."""

    advice: ClassVar[Advice] = FOR_COMMANDS
    repeats_unconfirmed_writes: ClassVar[bool] = True
    """Whether a write is sent again after a 503, although it may have been applied. `pfdf apply` allows for that."""

    def __post_init__(self) -> None:
        if "://" not in self.url:
            self.url = f"http://{self.url}"
        self.url = self.url.rstrip("/")
        if not _is_usable_url(self.url):
            raise BadArgument(f"{self.advice.url_name}: expected something like http://127.0.0.1:8080")
        if self.token and not callable(self.token):
            self.token = _checked_token(self.token)

    @property
    def headers(self) -> dict[str, str]:
        """The headers that the next request to this PFDF needs."""
        token = _checked_token(self.token()) if callable(self.token) else self.token
        return {"Authorization": f"Bearer {token}"} if token else {}

    def call(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        also: Collection[int] = (),
        headers: Mapping[str, str] = {},
        patience: float = BUSY_TIMEOUT_SECONDS,
        **query: Any,
    ) -> RemoteAnswer:
        """Send a request, with `body` as JSON and `query` as its query parameters. Raise ClientError if it fails.

        It fails if the status is 300 or more, except for the statuses in `also`, whose answers the caller wants to
        read. An error whose body is a ProblemDetails fails even then.
        `headers` are sent besides those that every request has.
        `patience` is for how many seconds the request is retried while the PFDF is busy; see `wait_to_repeat`.
        """
        response = self._send_until_not_busy(method, path, body, query, headers, patience)
        status = response.status_code
        try:
            content = orjson.loads(response.content or b"null")
        except orjson.JSONDecodeError:
            message = f"{self.url} answered {status} with something other than JSON: is it a PFDF?"
            raise UnexpectedAnswer(message, status) from None

        is_problem_details = "problem" in response.headers.get("Content-Type", "")
        if status >= 300 and (is_problem_details or status not in also):
            raise self.refused(status, content, _retry_after(response))
        if response.request.method != method.upper():  # A 301, 302 or 303 has turned the write into a GET.
            raise UnexpectedAnswer(f"{self.url} redirected a {method} to {response.url}: is the URL right?", status)
        return RemoteAnswer(status, content, response.headers)

    def admin(self, method: str, *segments: str, body: object = None, **query: Any) -> Any:
        """Call pfdf's admin API at the path that `segments` make up, and return the answer's JSON.

        `pfdf.generated.admin` has the models of the answers. Keyword arguments mean the same as for `call`.
        """
        path = "/".join([ADMIN_ROOT, *map(escape, segments)])
        return self.call(method, path, body, **query).body

    def close(self) -> None:
        """Close the open connections. A later request opens a new one."""
        self._session.close()

    def wait_to_repeat(
        self, status: int | None, retry_after: float | None, deadline: float, *, only_reads: bool
    ) -> bool:
        """If a request that got this status should be sent again before `deadline`, wait until then and return True.

        A 429 means that the PFDF did nothing. A 503 does not: its store may have taken a write and not confirmed it.
        """
        may_repeat_after_503 = only_reads or self.repeats_unconfirmed_writes
        should_repeat = status == 429 or (status == 503 and may_repeat_after_503)
        pause_seconds = _DEFAULT_RETRY_AFTER_SECONDS if retry_after is None else retry_after
        if not should_repeat or time.monotonic() + pause_seconds > deadline:
            return False
        time.sleep(pause_seconds)
        return True

    def unreachable(self, reason: str) -> PfdfUnreachable:
        """Make the error for a failed connection to this PFDF, with advice that fits the reason."""
        return PfdfUnreachable(f"cannot reach {self.url}: {reason}. {self.advice.for_failed_connection(reason)}")

    def unexpected(self, expected: str, status: int) -> UnexpectedAnswer:
        """Make the error for an answer that lacks what was `expected`, such as "a transaction"."""
        return UnexpectedAnswer(f"{self.url} did not answer with {expected}: is it a PFDF?", status)

    @classmethod
    def refused(cls, status: int, content: object, retry_after: float | None = None) -> RequestRefused:
        """Make the error for a refused request. `content` is the answer's JSON, usually a ProblemDetails."""
        problem = content if isinstance(content, dict) else {}
        reason = problem.get("detail") or problem.get("cause") or problem.get("title") or "no reason given"
        message = f"the PFDF answered {status}: {reason}"
        if status == 401:
            message += f" {cls.advice.bad_token}"
        elif status == 403 and (forbidden_places := _places_in(problem.get("invalidParams"))):
            message += f" ({', '.join(forbidden_places)})"

        error = _ERROR_OF_STATUS.get(status, RequestRefused)(message, status)
        error.problem = cast(ProblemDetails, problem)
        error.retry_after = retry_after
        return error

    @functools.cached_property
    def _session(self) -> requests.Session:
        import requests

        session = requests.Session()
        session.trust_env = False  # Proxy variables and ~/.netrc are not meant for the PFDF.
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
            only_reads = method == "GET"
            if not self.wait_to_repeat(response.status_code, _retry_after(response), deadline, only_reads=only_reads):
                return response

    def _send(
        self, method: str, path: str, body: object, query: Mapping[str, Any], extra_headers: Mapping[str, str]
    ) -> requests.Response:
        import requests

        data = None
        # A proxy that compresses an answer alters its ETag, and If-Match would then name no version of the PFDF's.
        headers = {"Accept-Encoding": "identity", **self.headers, **extra_headers}
        if body is not None:
            data = encode(body)
            headers.setdefault("Content-Type", "application/json")
        timeouts = (min(_CONNECT_TIMEOUT_SECONDS, self.timeout_seconds), self.timeout_seconds)
        callers_error = sys.exception()  # The caller may be inside an `except` block.
        try:
            request = requests.Request(method, self.url + path, headers, data=data, params=query)
            prepared = self._session.prepare_request(request)
            prepared.url = _with_dots_escaped(prepared.url or "")
            return self._session.send(prepared, timeout=timeouts)
        except (requests.RequestException, OSError) as error:
            raise self.unreachable(_root_cause(error, callers_error)) from error


class _ScriptRemote(Remote):
    """A PFDF that a script talks to."""

    advice = FOR_SCRIPTS
    repeats_unconfirmed_writes = False


def script_remote(
    url: str, token: Token | None, ca: File | None, cert: File | None, key: File | None, timeout_seconds: float
) -> Remote:
    """Make the `Remote` for a client's arguments. Raise BadArgument now for a file that would fail a request later."""
    remote = _ScriptRemote(
        url, token, _existing_file("ca", ca), _existing_file("cert", cert), _existing_file("key", key)
    )
    remote.timeout_seconds = timeout_seconds
    for api_path in (AF_ROOT, SMF_ROOT):
        if remote.url.endswith(api_path):  # Otherwise every application would seem to be missing.
            raise BadArgument(f"url: leave out {api_path}, since the client adds it")
    if ca or cert or key:
        _check_tls_files(remote)
    return remote


def refusal(status: int, content: object) -> RequestRefused:
    """Make the error for a request that the PFDF refused, with the advice for a command's user."""
    return Remote.refused(status, content)


def encode(body: object) -> bytes:
    """Write a request's body as JSON."""
    try:
        return orjson.dumps(body)
    except orjson.JSONEncodeError as error:
        raise BadArgument(f"the request cannot be written as JSON: {error}") from None


def _existing_file(argument: str, file: File | None) -> Path | None:
    if file is None:
        return None
    path = Path(file)
    if not path.is_file():
        raise BadArgument(f"{argument}: there is no file {path}")
    return path


def _check_tls_files(remote: Remote) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if remote.key and not remote.cert:
        raise BadArgument("key: it is of no use without `cert`")
    try:
        if remote.ca:
            context.load_verify_locations(remote.ca)
    except OSError as error:
        raise BadArgument(f"ca: cannot read a PEM certificate from {remote.ca}") from error
    try:
        if remote.cert:
            context.load_cert_chain(remote.cert, remote.key, password="")  # With None, OpenSSL would prompt for one.
    except OSError as error:
        raise BadArgument("cert and key: cannot read a PEM certificate and its unencrypted key from them") from error


def _checked_token(token: object) -> str:
    if not isinstance(token, str):
        raise BadArgument(f"the token must be a string, not {type(token).__name__}")
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise BadArgument("the token must be one line of ASCII")
    if token.startswith("Bearer "):
        raise BadArgument("give the token without the word Bearer")
    return token


def _with_dots_escaped(url: str) -> str:
    """Escape the ids `.` and `..` again. `requests` unescapes them, and a proxy would then take them for steps."""
    before_query, separator, query = url.partition("?")
    segments = [escape(segment) if segment in (".", "..") else segment for segment in before_query.split("/")]
    return "/".join(segments) + separator + query


def _retry_after(response: requests.Response) -> float | None:
    seconds = response.headers.get("Retry-After", "")
    return float(seconds) if seconds.isdecimal() else None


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


def _root_cause(error: BaseException, callers_error: BaseException | None = None) -> str:
    """Describe the innermost exception in a few words. `requests` wraps it in several long-winded ones.

    Python chains the exception that the caller was handling behind it, and the search stops before that one.
    """
    while inner_error := error.__cause__ or error.__context__:
        if inner_error is callers_error:
            break
        error = inner_error
    certificate_message = getattr(error, "verify_message", None)
    system_message = getattr(error, "strerror", None)
    message = str(certificate_message or system_message or error)
    return message.rstrip(".")
