"""A request that pfdf sends, and what the answer to it means."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from pfdf.domain.headers.timing import parse_http_date
from pfdf.domain.notifications import cause_of
from pfdf.errors import NoAnswer, Rejected, Unreachable

MAX_ANSWER_BYTES = 1_000_000  # by default. A peer must not be able to fill our memory.
MAX_QUOTED_CHARACTERS = 200  # of a text from outside that we repeat in a log or a status line

_GATEWAY_STATUSES = 408, 502, 504
_TIMEOUT_STATUSES = 408, 504
_EXPLAINING_MEMBERS = "title", "detail", "error", "error_description"  # of problem details, and of OAuth2's errors
_MAX_RETRY_AFTER_DIGITS = 12  # Thousands of years already. A very long number would be read as infinity.


class Request(NamedTuple):
    """An HTTP request for `HttpClient.send`."""

    method: str
    uri: str
    body: bytes | None = None
    headers: Mapping[str, str] = {}
    limit: int = MAX_ANSWER_BYTES
    """The most bytes that the answer's body may have, inclusive. With a longer one, `send` raises NoAnswer."""
    timeout_factor: int = 1
    """The client's time-out is multiplied by this, to give a slow peer more time."""
    named: bool = False
    """Whether the URI names one resource by its id, in the last segment of the path.

    A redirect that would change that segment is then not followed, but returned as the answer.
    """
    states_timeout: bool = False
    """Whether each try says when it is sent and how long we wait for it, so that the peer can drop a late one."""
    wanted_headers: Sequence[str] = ()
    """The names of the headers that the caller wants in `Answer.headers`."""
    other_scp: str | None = None
    """The API root of the SCP to use instead of the client's own. The client sets it when it follows a redirect."""
    only_once: bool = False
    """Whether `send` raises NoAnswer after a try that may have arrived, and does not send the request again."""


class Answer(NamedTuple):
    """The final HTTP response to a request, with what happened on the way to it."""

    status: int
    body: bytes
    location: str | None
    """The `Location` header, as an absolute URI."""
    moved_to: str | None = None
    """The URI to use from now on, if a 308 said that the one in the request has moved for good."""
    repeated: bool = False
    """Whether `send` had to send the request again, after a try that may have arrived but got no answer.

    The peer may still carry out that earlier try.
    """
    media_type: str = ""
    """The `Content-Type` header, in lower case and without its parameters."""
    retry_after: float = 0
    """For how many seconds a 429 or 503 asks us to wait, but at most the client's `longest_rest`. Otherwise 0."""
    relayed: bool = False
    """Whether the request went through an SCP. An error may then be the SCP's own, and not the peer's."""
    headers: Mapping[str, str] = {}
    """Those of the request's `wanted_headers` that it has. Repeated headers are joined with commas.

    After a 307 they are those of the 307 itself, since its sender is the one that gets our next request.
    """

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def is_bare_success(self) -> bool:
        """Whether it is a 204 with none of the wanted headers, and nothing happened on the way."""
        return self.status == 204 and not (self.headers or self.moved_to or self.repeated)

    @property
    def cause(self) -> str | None:
        """The `cause` in the body's problem details, if it has one."""
        return cause_of(self.json())

    def json(self) -> Any:
        """Parse the body. Returns None if it is not JSON."""
        try:
            return orjson.loads(self.body)
        except orjson.JSONDecodeError:
            return None

    def explanation(self) -> str:
        """Describe the answer for an operator: its status and cause, then the peer's own words."""
        parts = [f"{self.status} {self.cause or ''}".strip()]
        problem = self.json()
        if isinstance(problem, dict):
            values = [problem.get(member) for member in _EXPLAINING_MEMBERS]
            texts = [value[:MAX_QUOTED_CHARACTERS] for value in values if isinstance(value, str) and value]
            parts.extend(dict.fromkeys(texts))  # Peers often put the same text in two members.
        return ": ".join(parts)

    def failure(self) -> Unreachable:
        """Make the error to raise for an answer that is no success.

        It is Rejected if the peer itself refused. It is NoAnswer if a proxy may have answered in the peer's place,
        since the proxy may only have given up waiting while the peer is still at work.
        """
        reason = f"it answered {self.explanation()}"
        if self._may_be_from_a_proxy():
            return NoAnswer(reason, timed_out=self.status in _TIMEOUT_STATUSES)
        return Rejected(reason, self.status, self.cause, repeated=self.repeated, retry_after=self.retry_after)

    def _may_be_from_a_proxy(self) -> bool:
        if self.status in _GATEWAY_STATUSES:
            return True
        if self.cause or self.retry_after:  # We take these as signs that the peer itself has answered.
            return False
        return self.status == 503 or (self.status == 500 and self.relayed)


def seconds_to_wait(retry_after: str) -> float:
    """Read a `Retry-After` header: a number of seconds or a date (RFC 9110 clause 10.2.3). Anything else gives 0."""
    text = retry_after.strip()
    if text.isascii() and text.isdecimal():
        return float(text[:_MAX_RETRY_AFTER_DIGITS])
    date = parse_http_date(text)
    return 0 if date is None else max(0, date - time.time())
