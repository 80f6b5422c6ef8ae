"""The errors that pfdf raises on purpose.

PfdfError
    SetupError, FaultyFiles     a command cannot do its work
    Problem                     a request to us fails, and this is its answer
        BadRequest, Forbidden, NotFound, TooManyRequests, TimedOutRequest
        Unavailable
            Overloaded
            StoreUnavailable
                StoreFull, TooFewReplicas
    Unreachable                 a request of ours fails
        Rejected, NoAnswer
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class PfdfError(Exception):
    """The base of pfdf's errors. Its text is one line, fit to show to whoever caused it."""


class SetupError(PfdfError):
    """A setting, a file or the machine keeps a command from running."""


class FaultyFiles(PfdfError):
    """The operator's catalogue files have faults. Each of `lines` names a file, a line in it, and what is wrong."""

    def __init__(self, lines: Sequence[str]) -> None:
        noun = "faults" if len(lines) > 1 else "fault"
        super().__init__(f"the files have {len(lines)} {noun}; nothing was changed")
        self.lines = lines


class Fault(NamedTuple):
    """One faulty place in a request. The answer lists it in `invalidParams`."""

    place: str
    """A JSON Pointer into the body, `query <name>` or `header <name>`."""
    reason: str


class Problem(PfdfError):
    """A request to us fails. `pfdf.web.answers` sends this as problem details (TS 29.500 clause 5.2.7).

    `cause` is a code for programs, such as MANDATORY_IE_MISSING, and `detail` is a sentence for people.
    """

    def __init__(
        self,
        status: int,
        cause: str,
        detail: str,
        faults: Sequence[Fault] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.cause = cause
        self.faults = faults
        self.headers = headers or {}


class BadRequest(Problem):
    """The request is faulty (400). Give at least one fault; the first is also the detail."""

    def __init__(self, cause: str, *faults: Fault) -> None:
        place, reason = faults[0]
        super().__init__(400, cause, f"{place or 'the body'}: {reason}", faults)


class Forbidden(Problem):
    """The client may not do what it asks for (403)."""

    def __init__(self, cause: str, detail: str, *faults: Fault) -> None:
        super().__init__(403, cause, detail, faults)


class NotFound(Problem):
    """The resource does not exist, or is another client's (404)."""

    def __init__(self, detail: str, cause: str = "RESOURCE_NOT_FOUND") -> None:
        super().__init__(404, cause, detail)


class TooManyRequests(Problem):
    """The client is over its rate limit (429), and should try again after `wait` seconds."""

    def __init__(self, wait: float, detail: str = "This client sends too many requests.") -> None:
        super().__init__(429, "NF_CONGESTION_RISK", detail, headers={"Retry-After": str(math.ceil(wait))})


class TimedOutRequest(Problem):
    """A write has timed out by its own headers (504, TS 29.500 clause 6.11.2). Nothing of it was applied."""

    def __init__(self) -> None:
        detail = (
            "By 3gpp-Sbi-Sender-Timestamp and 3gpp-Sbi-Max-Rsp-Time this request has timed out. It was not applied."
        )
        super().__init__(504, "TIMED_OUT_REQUEST", detail)


class Unavailable(Problem):
    """We cannot serve the request at present (503), and the client should try again in a second."""

    def __init__(self, detail: str) -> None:
        super().__init__(503, "NF_CONGESTION", detail, headers={"Retry-After": "1"})


class Overloaded(Unavailable):
    """A worker has too much in hand, and refuses a request to shed load."""


class StoreUnavailable(Unavailable):
    """The store is down, hung or full. `reason` is for the operator, never for a client."""

    def __init__(self, reason: str) -> None:
        super().__init__("The store cannot serve this request at present.")
        self.reason = reason


class StoreFull(StoreUnavailable):
    """The store refused a write because it is out of memory."""


class TooFewReplicas(StoreUnavailable):
    """Too few of the store's replicas confirmed a write, so a failover may undo it.

    The Redis primary did run the Lua script that makes the write, and `result` is what that script returned.
    """

    def __init__(self, reason: str, result: Any) -> None:
        super().__init__(reason)
        self.result = result


class Unreachable(PfdfError):
    """A request of ours got no usable answer."""

    @property
    def retry_after(self) -> float:
        """For how many seconds the peer asked to be left alone. An error raised `from` another takes this from it."""
        if isinstance(self.__cause__, Unreachable):
            return self.__cause__.retry_after
        return 0


class Rejected(Unreachable):
    """The peer answered a request of ours with an error, and took nothing of it.

    `status` and `cause` are from its answer, and `retry_after` is for how many seconds it asked us to wait.
    `repeated` says that an earlier try of the same request got no answer. The peer may still carry that one out.
    """

    def __init__(
        self, reason: str, status: int, cause: str | None = None, *, repeated: bool = False, retry_after: float = 0
    ) -> None:
        super().__init__(reason)
        self.status = status
        self.cause = cause
        self.repeated = repeated
        self._retry_after = retry_after

    @property
    def retry_after(self) -> float:
        return self._retry_after


class NoAnswer(Unreachable):
    """We do not know what became of a request of ours. It may have arrived, and may yet be carried out.

    `timed_out` says that we, or a proxy, gave up waiting. Deliveries then allow the peer more time.
    `tries` is how often the request was sent, as when a connection broke and another was tried.
    """

    def __init__(self, reason: str, *, timed_out: bool = False, tries: int = 1) -> None:
        super().__init__(reason)
        self.tries = tries
        self.timed_out = timed_out


def pointer(*path: str | int) -> str:
    """The JSON Pointer (RFC 6901) to a place in a body. `pointer("pfdDatas", "a/b")` is `/pfdDatas/a~1b`."""
    escaped_steps = (str(step).replace("~", "~0").replace("/", "~1") for step in path)
    return "".join(f"/{step}" for step in escaped_steps)
