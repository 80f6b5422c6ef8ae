"""The core of all clients and commands, which decides what to send to a PFDF and reads its answers.

`Remote` has a PFDF's address and credentials. A `Session` takes a request to it through these methods, each of which
calls the next. None does any I/O; see `steps`.

    request              repeats it while the PFDF is busy, and reads the answer
    _follow_redirects    follows redirects, and decides who may see the token
    _try_versions        tries HTTP/2 and then HTTP/1.1, and tries again if the connection breaks
"""

from __future__ import annotations

import functools
import math
import os
import ssl
import time
import uuid
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast
from urllib.parse import quote, urlencode, urljoin, urlsplit

import orjson

from pfdf import __version__
from pfdf.client.advice import FOR_COMMANDS, FOR_SCRIPTS, Advice
from pfdf.client.errors import (
    BadArgument,
    PfdfUnreachable,
    PreconditionFailed,
    RequestRefused,
    ResourceNotFound,
    UnexpectedAnswer,
)
from pfdf.client.steps import Exchange, NoReply, Pause, Reply, Steps
from pfdf.domain.links import escape
from pfdf.generated.af import ProblemDetails
from pfdf.outbound.messages import seconds_to_wait

if TYPE_CHECKING:
    from pfdf.client.transport import Transport

AF_ROOT = "/3gpp-pfd-management/v1"  # TS 29.122
SMF_ROOT = "/nnef-pfdmanagement/v1"  # TS 29.551
ADMIN_ROOT = "/pfdf-admin/v1"  # Only pfdf has this API.

Token = str | Callable[[], str]
"""A bearer token, or a function that returns the current one."""
File = str | os.PathLike[str]

TIMEOUT_SECONDS = 120.0  # A request about a large catalogue can take long to answer.
BUSY_TIMEOUT_SECONDS = 30.0
_DEFAULT_RETRY_AFTER_SECONDS = 1.0
_MAX_SMF_ANSWER_BYTES = 50_000_000  # One application can have a very long list of filters.

_STATUSES_THAT_MAY_ASK_FOR_HTTP2 = 400, 426, 505
_MAX_REDIRECTS = 5
_REDIRECTS_THAT_KEEP_THE_METHOD = 307, 308
_REDIRECTS = 301, 302, 303, *_REDIRECTS_THAT_KEEP_THE_METHOD
# The causes of a redirect to another proxy, each with the member that has its API root (TS 29.500 clause 6.10.9).
_PROXY_MEMBERS = {"SCP_REDIRECTION": "targetScp", "SEPP_REDIRECTION": "targetSepp"}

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
    """The CA that signed the PFDF's certificate, which then takes the place of the system's CAs."""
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
        self.url = _in_ascii(self.url)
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
        `patience` is for how many seconds the request is retried while the PFDF is busy.
        """
        if given := {name: value for name, value in query.items() if value is not None}:
            path += ("&" if "?" in path else "?") + urlencode(given, doseq=True)
        steps = Session(self, patience).request(method.upper(), path, body, also=also, headers=headers)
        return self._transport.run(steps)

    def admin(self, method: str, *segments: str, body: object = None, **query: Any) -> Any:
        """Call pfdf's admin API at the path that `segments` make up, and return the answer's JSON.

        `pfdf.generated.admin` has the models of the answers. Keyword arguments mean the same as for `call`.
        """
        path = "/".join([ADMIN_ROOT, *map(escape, segments)])
        return self.call(method, path, body, **query).body

    def close(self) -> None:
        """Close the open connections. A later request opens a new one."""
        self._transport.close()

    def tls_context(self) -> ssl.SSLContext:
        """Set up TLS to trust `ca`, or else the system's CAs, and to show `cert`. The files are read now."""
        prefix = self.advice.option_prefix
        if self.key and not self.cert:
            raise BadArgument(f"{prefix}key: it is of no use without `{prefix}cert`")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # So `ca` need not be a root.
        try:
            if self.ca:
                context.load_verify_locations(self.ca)
            else:
                context.load_default_certs()
        except OSError as error:
            raise BadArgument(f"{prefix}ca: cannot read a PEM certificate from {self.ca}") from error
        try:
            if self.cert:
                context.load_cert_chain(self.cert, self.key, password="")  # With None, OpenSSL would prompt for one.
        except OSError as error:
            message = f"{prefix}cert and {prefix}key: cannot read a PEM certificate and its unencrypted key from them"
            raise BadArgument(message) from error
        return context

    def may_send_token(self, url: str) -> bool:
        """Whether a URL to which the PFDF redirects may get the token: it is on the same host, or `ca` vouches for it.

        Any host can get a certificate from one of the system's CAs, so those vouch for nothing.
        """
        is_same_host = urlsplit(url).hostname == urlsplit(self.url).hostname
        is_vouched_for = self.ca is not None and self.url.startswith("https:") and url.startswith("https:")
        return is_same_host or is_vouched_for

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
    def _transport(self) -> Transport:
        from pfdf.client.transport import Transport  # It is slow to import, and every command imports this module.

        return Transport(self.tls_context)


class Session:
    """Decides the exchanges for each request to one PFDF, and reads the answers.

    `patience` is for how many seconds a request is repeated while the PFDF is busy. An AF or an operator speaks
    HTTP/1.1. With `as_smf` it speaks HTTP/2 where it can, and through the SCP at the URL `scp` if that is given.
    """

    def __init__(
        self,
        remote: Remote,
        patience: float,
        *,
        as_smf: bool = False,
        scp: str | None = None,
        timeout_seconds: float | None = None,
    ) -> None:
        if scp and not (_is_usable_url(scp) and set(scp).isdisjoint(" ?#")):
            expected = "an http or https URL with no user or query, such as http://host:8080"
            raise BadArgument(f"{remote.advice.option_prefix}scp: expected {expected}")
        self.remote = remote
        self.scp = _in_ascii(scp.rstrip("/")) if scp else None
        self._patience = patience
        self._as_smf = as_smf
        self._timeout_seconds = timeout_seconds or remote.timeout_seconds
        # TS 29.500 has the User-Agent begin with the type of the network function.
        self._user_agent = f"SMF-{uuid.uuid4()}" if as_smf else f"pfdf/{__version__}"
        self._speaks_http2: dict[str, bool] = {}  # By origin, for those whose last exchange had a reply.

    def request(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        also: Collection[int] = (),
        headers: Mapping[str, str] = {},
        only_reads: bool = False,
        expected: str = "JSON",
    ) -> Steps[RemoteAnswer]:
        """Send a request, and return its answer or raise ClientError. `Remote.call` explains the first arguments.

        `only_reads` marks a POST that changes nothing. `expected` names the answer's body in messages.
        """
        only_reads = only_reads or method == "GET"
        # An AF's PUT or DELETE may have a precondition, or be told apart from someone else's by its answer.
        is_repeatable = only_reads or (self._as_smf and method != "POST")
        # A 429 means that the PFDF did nothing. A 503 does not: its store may have taken a write and not confirmed it.
        busy_statuses = (429, 503) if only_reads or self.remote.repeats_unconfirmed_writes else (429,)

        deadline = time.monotonic() + self._patience
        while True:
            exchange = self._first_exchange(method, path, body, headers)
            reply = yield from self._follow_redirects(exchange, is_repeatable)
            retry_after = _retry_after(reply)
            pause_seconds = _DEFAULT_RETRY_AFTER_SECONDS if retry_after is None else retry_after
            if reply.status not in busy_statuses or time.monotonic() + pause_seconds >= deadline:
                return self._answer_in(reply, also, expected)
            yield Pause(pause_seconds)

    def _first_exchange(self, method: str, path: str, body: object, extra_headers: Mapping[str, str]) -> Exchange:
        headers = {
            "User-Agent": self._user_agent,
            "Accept": "*/*",
            # A proxy that compresses an answer alters its ETag, and If-Match would then name no version of the PFDF's.
            "Accept-Encoding": "identity",
            **self.remote.headers,
        }
        content = None
        if body is not None:
            headers["Content-Type"] = "application/json"
            content = _encode(body)
        headers |= {name.title(): value for name, value in extra_headers.items()}
        url = _in_ascii(self.remote.url + path)
        max_bytes = _MAX_SMF_ANSWER_BYTES if self._as_smf else math.inf
        return Exchange(method, url, headers, content, self._as_smf, self._timeout_seconds, max_bytes)

    def _answer_in(self, reply: Reply, also: Collection[int], expected: str) -> RemoteAnswer:
        try:
            content = orjson.loads(reply.content or b"null")
        except orjson.JSONDecodeError:
            message = f"{self.remote.url} answered {reply.status} with something other than {expected}: is it a PFDF?"
            raise UnexpectedAnswer(message, reply.status) from None
        is_problem_details = "problem" in reply.headers.get("Content-Type", "")
        if reply.status >= 300 and (is_problem_details or reply.status not in also):
            raise self.remote.refused(reply.status, content, _retry_after(reply))
        return RemoteAnswer(reply.status, content, reply.headers)

    def _follow_redirects(self, exchange: Exchange, is_repeatable: bool) -> Steps[Reply]:
        scp = self.scp
        untrusted_origin = None  # Where the token was left out, if it was.
        for _ in range(1 + _MAX_REDIRECTS):
            reply = yield from self._try_versions(_through_scp(exchange, scp), is_repeatable)
            if reply.status == 401 and untrusted_origin:
                raise self._token_withheld(reply, untrusted_origin)
            if reply.status not in _REDIRECTS:
                return reply

            if other_scp := _other_scp_in(reply, exchange):
                scp = self._checked_redirect(scp or exchange.url, other_scp, reply)
                next_url = scp
                is_trusted = self.scp is not None or self.remote.may_send_token(scp)
            elif "Location" in reply.headers:
                next_url = self._checked_redirect(exchange.url, reply.headers["Location"], reply)
                if exchange.method != "GET" and reply.status not in _REDIRECTS_THAT_KEEP_THE_METHOD:
                    message = f"{self.remote.url} redirected a {exchange.method} to {next_url}: is the URL right?"
                    raise UnexpectedAnswer(message, reply.status)
                exchange = exchange._replace(url=next_url)
                is_trusted = self.remote.may_send_token(next_url)
            else:
                return reply

            if not is_trusted and "Authorization" in exchange.headers:
                untrusted_origin = _origin(next_url)
                headers = {name: value for name, value in exchange.headers.items() if name != "Authorization"}
                exchange = exchange._replace(headers=headers)
        raise self.remote.unreachable("it redirects too often")

    def _checked_redirect(self, old_url: str, location: str, reply: Reply) -> str:
        """Return the URL that a redirect names, unless it is malformed or would leave TLS."""
        try:
            new_url = urljoin(old_url, location)
        except ValueError:
            new_url = ""
        if not _is_usable_url(new_url):
            raise self.remote.unexpected("a redirect that can be followed", reply.status)
        if old_url.startswith("https:") and not new_url.startswith("https:"):
            raise self.remote.unreachable("it redirects from https to http")
        return _in_ascii(new_url)

    def _token_withheld(self, reply: Reply, origin: str) -> RequestRefused:
        advice = self.remote.advice
        error = RequestRefused(
            f"{self.remote.url} redirected to {origin}, which answered 401. The token is sent on only to the same "
            f"host, or over https to a host that {advice.option_prefix}ca vouches for. If you trust {origin}, "
            f"give it as {advice.url_name}.",
            reply.status,
        )
        error.problem = cast(ProblemDetails, _problem_in(reply))
        return error

    def _try_versions(self, exchange: Exchange, is_repeatable: bool) -> Steps[Reply]:
        origin = _origin(exchange.url)
        must_guess_version = exchange.http2 and origin.startswith("http:")  # TLS agrees on the version by itself.
        known_version = self._speaks_http2.get(origin)
        if known_version is False:
            exchange = exchange._replace(http2=False)

        outcome = yield exchange
        if _has_broken(outcome) and is_repeatable:
            outcome = yield exchange
        may_lack_http2 = _has_broken(outcome) and must_guess_version and known_version is None
        # Only a server that lacks HTTP/2 is sure not to have read the request.
        if may_lack_http2 and (is_repeatable or (yield from _lacks_http2(exchange))):
            exchange = exchange._replace(http2=False)
            outcome = yield exchange

        self._speaks_http2.pop(origin, None)
        if isinstance(outcome, NoReply):
            is_detour = origin != _origin(self.remote.url)
            raise self.remote.unreachable(f"{outcome.reason} (through {origin})" if is_detour else outcome.reason)
        if must_guess_version and (exchange.http2 or outcome.status not in _STATUSES_THAT_MAY_ASK_FOR_HTTP2):
            self._speaks_http2[origin] = exchange.http2
        return cast(Reply, outcome)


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
        remote.tls_context()
    return remote


def refusal(status: int, content: object) -> RequestRefused:
    """Make the error for a request that the PFDF refused, with the advice for a command's user."""
    return Remote.refused(status, content)


def _encode(body: object) -> bytes:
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


def _checked_token(token: object) -> str:
    if not isinstance(token, str):
        raise BadArgument(f"the token must be a string, not {type(token).__name__}")
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise BadArgument("the token must be one line of ASCII")
    if token.startswith("Bearer "):
        raise BadArgument("give the token without the word Bearer")
    return token


def _has_broken(outcome: Reply | NoReply) -> bool:
    return isinstance(outcome, NoReply) and outcome.connection_broke


def _lacks_http2(exchange: Exchange) -> Steps[bool]:
    """Find out whether a server speaks only HTTP/1.1, by a request that changes nothing."""
    probe = exchange._replace(method="OPTIONS", content=None)
    if not _has_broken((yield probe)):
        return False
    outcome = yield probe._replace(http2=False)
    return isinstance(outcome, Reply) and outcome.status not in _STATUSES_THAT_MAY_ASK_FOR_HTTP2


def _through_scp(exchange: Exchange, scp: str | None) -> Exchange:
    """Address an exchange to an SCP, if there is one, which relays it (TS 29.500 clause 6.10.2.4)."""
    if scp is None:
        return exchange
    origin = _origin(exchange.url)
    headers = {**exchange.headers, "3gpp-Sbi-Target-apiRoot": origin}
    return exchange._replace(url=scp + exchange.url.removeprefix(origin), headers=headers)


def _other_scp_in(redirect: Reply, exchange: Exchange) -> str | None:
    """Return the API root of the SCP that a redirect names, or None if it is a redirect to another URL."""
    problem = _problem_in(redirect)
    member = _PROXY_MEMBERS.get(str(problem.get("cause")))
    if member is None:
        return None
    if isinstance(problem.get(member), str):
        return str(problem[member]).rstrip("/")
    location, _, _query = redirect.headers.get("Location", "").partition("?")
    return location.removesuffix(urlsplit(exchange.url).path).rstrip("/")


def _problem_in(reply: Reply) -> dict[str, Any]:
    try:
        content = orjson.loads(reply.content)
    except orjson.JSONDecodeError:
        return {}
    return content if isinstance(content, dict) else {}


def _retry_after(reply: Reply) -> float | None:
    text = reply.headers.get("Retry-After", "")
    return 0.0 if text == "0" else seconds_to_wait(text) or None


def _origin(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}"


def _in_ascii(url: str) -> str:
    """Write a usable URL as it must be sent. What is escaped already stays as it is."""
    scheme, _, rest = url.partition("://")
    host_and_port = urlsplit(url).netloc
    target = quote(rest.removeprefix(host_and_port), safe="%/?&=,:;+@!$'()*[]#")
    return f"{scheme.lower()}://{host_and_port.encode('idna').decode()}{target}"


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
        parts.netloc.encode("idna")
    except ValueError:
        return False
    return parts.scheme in ("http", "https") and bool(parts.hostname) and port != 0 and "@" not in parts.netloc
