"""Requests to a PFDF, which wait out a busy service."""

import functools
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import orjson

from pfdf.errors import PfdfError, SetupError
from pfdf.links import escape

AF_ROOT, SMF_ROOT, ADMIN_ROOT = "/3gpp-pfd-management/v1", "/nnef-pfdmanagement/v1", "/pfdf-admin/v1"
_ADVICE = "Is `pfdf serve` running, and is --url or PFDF_URL right?"
_TLS_ADVICE = {
    "\x15\x03": "It speaks TLS: start the URL with https://.",
    "wrong_version": "It does not speak TLS: start the URL with http://.",
    "alert": "It wants a client certificate of its CA: give --cert and --key.",
    "issuer": "Name its CA with --ca.",
    "self-signed": "Name its CA with --ca.",
}
_PATIENCE = 30.0  # seconds of 429 and 503


class RemoteAnswer(NamedTuple):
    status: int
    body: Any
    headers: Mapping[str, str] = {}


@dataclass
class Remote:
    url: str
    token: str | None = field(repr=False)
    ca: Path | None
    cert: Path | None
    key: Path | None

    def __post_init__(self) -> None:
        self.url = (self.url if "://" in self.url else f"http://{self.url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and "@" not in self.url
        except ValueError:
            usable = False
        if not usable:
            raise SetupError("--url or PFDF_URL: expected something like http://127.0.0.1:8080")
        self.token = self.token and self.token.strip()
        if self.token and not (self.token.isascii() and self.token.isprintable()):
            raise SetupError("the token must be one line of ASCII")

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    @functools.cached_property
    def _session(self) -> Any:
        import requests

        session = requests.Session()
        session.trust_env = False
        session.headers.update(self.headers)
        session.verify = str(self.ca) if self.ca else True
        session.cert = (str(self.cert), str(self.key or self.cert)) if self.cert else None
        return session

    def call(
        self,
        method: str,
        path: str,
        body: Any = None,
        *,
        also: Collection[int] = (),
        patience: float = _PATIENCE,
        **query: Any,
    ) -> RemoteAnswer:
        """Raises for a failure, unless its status is one of `also` and its body is not problem details."""
        deadline = time.monotonic() + patience
        while (answer := self._send(method, path, body, query)).status_code in (429, 503):
            pause = float(wait) if (wait := answer.headers.get("Retry-After", "1")).isdecimal() else 1
            if time.monotonic() + pause > deadline:
                break
            time.sleep(pause)
        try:
            content = orjson.loads(answer.content or b"null")
        except orjson.JSONDecodeError:
            raise PfdfError(
                f"{self.url} answered {answer.status_code} with something other than JSON: is it a PFDF?"
            ) from None
        is_problem = "problem" in answer.headers.get("Content-Type", "")
        if answer.status_code >= 300 and (is_problem or answer.status_code not in also):
            raise refusal(answer.status_code, content)
        return RemoteAnswer(answer.status_code, content, answer.headers)

    def admin(self, method: str, *segments: str, body: Any = None, **query: Any) -> Any:
        return self.call(method, "/".join([ADMIN_ROOT, *map(escape, segments)]), body, **query).body

    def _send(self, method: str, path: str, body: Any, query: dict[str, Any]) -> Any:
        import requests

        content = {} if body is None else {"data": orjson.dumps(body), "headers": {"Content-Type": "application/json"}}
        try:
            return self._session.request(method, self.url + path, params=query, timeout=(5, 120), **content)
        except (requests.RequestException, OSError) as error:
            raise self.unreachable(_root_cause(error)) from error

    def unreachable(self, reason: str) -> PfdfError:
        advice = next((hint for sign, hint in _TLS_ADVICE.items() if sign in reason.lower()), _ADVICE)
        return PfdfError(f"cannot reach {self.url}: {reason}. {advice}")


def refusal(status: int, content: Any) -> PfdfError:
    problem = content if isinstance(content, dict) else {}
    advice = " Give a valid one with --token." if status == 401 else ""
    if status == 403 and problem.get("invalidParams"):
        advice = f" ({', '.join(str(fault.get('param')) for fault in problem['invalidParams'])})"
    reason = problem.get("detail") or problem.get("cause") or problem.get("title") or "no reason given"
    return PfdfError(f"the PFDF answered {status}: {reason}{advice}")


def _root_cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return str(getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error).rstrip(".")
