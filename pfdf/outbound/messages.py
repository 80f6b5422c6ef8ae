"""A request of ours, and what its answer means."""

import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

import orjson

from pfdf.domain.notifications import cause_of
from pfdf.errors import NoAnswer, Rejected, Unreachable

MAX_ANSWER = 1_000_000  # bytes
_FROM_A_GATEWAY = 408, 502, 504
_WORDS = "title", "detail", "error", "error_description"  # of problem details, and of OAuth2's errors


class Request(NamedTuple):
    method: str
    uri: str
    body: bytes | None = None
    headers: Mapping[str, str] = {}
    limit: int = MAX_ANSWER
    timeout_factor: int = 1
    """By which the time-out is multiplied."""
    named: bool = False
    """The path's last segment is an id, which no redirect may change."""


class Answer(NamedTuple):
    status: int
    body: bytes
    location: str | None
    moved_to: str | None = None
    """Where a 308 said that the URI asked for now lies."""
    repeated: bool = False
    """A first try got no answer, and may still be carried out."""
    media_type: str = ""
    retry_after: float = 0
    relayed: bool = False
    """It came through an SCP."""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def cause(self) -> str | None:
        return cause_of(self.json())

    def after(self, a_broken_try: bool) -> "Answer":
        return self._replace(repeated=True) if a_broken_try else self

    def json(self) -> Any:
        """None for a body that is not JSON."""
        try:
            return orjson.loads(self.body)
        except orjson.JSONDecodeError:
            return None

    def explanation(self) -> str:
        """The status, with the peer's own words for it."""
        problem = content if isinstance(content := self.json(), dict) else {}
        words = dict.fromkeys(text[:200] for name in _WORDS if isinstance(text := problem.get(name), str) and text)
        return ": ".join([f"{self.status} {self.cause or ''}".strip(), *words])

    def failure(self) -> Unreachable:
        """For an answer that is no success. A proxy's may mean that it gave up waiting while the peer is at work."""
        reason, bare = f"it answered {self.explanation()}", not (self.cause or self.retry_after)
        if self.status in _FROM_A_GATEWAY or (bare and (self.status == 503 or (self.status == 500 and self.relayed))):
            return NoAnswer(reason, timed_out=self.status in (408, 504))
        return Rejected(reason, self.status, self.cause, repeated=self.repeated, retry_after=self.retry_after)


def seconds_to_wait(header: str) -> float:
    """`Retry-After` is a number of seconds or a date (RFC 9110 clause 10.2.3). Anything else counts as none."""
    if (header := header.strip()).isascii() and header.isdecimal():
        return float(header[:12])
    with suppress(ValueError, OverflowError):
        return max(0, parsedate_to_datetime(header).timestamp() - time.time())
    return 0
