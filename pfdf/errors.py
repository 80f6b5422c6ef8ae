"""Every error that pfdf raises on purpose."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class PfdfError(Exception):
    """Its text is one line, fit to show to whoever caused it."""


class SetupError(PfdfError):
    """A setting, a file or the machine keeps a command from running."""


class FaultyFiles(PfdfError):
    """Each line names a file, a line in it, and what is wrong there."""

    def __init__(self, lines: Sequence[str]) -> None:
        super().__init__(f"the files have {len(lines)} fault{'s' * (len(lines) > 1)}; nothing was changed")
        self.lines = lines


class Fault(NamedTuple):
    """One faulty place in a request: a JSON Pointer, `query <name>` or `header <name>`."""

    place: str
    reason: str


class Problem(PfdfError):
    """A request fails. `pfdf.web.problems` sends it as problem details (TS 29.500 clause 5.2.7)."""

    def __init__(
        self,
        status: int,
        cause: str,
        detail: str,
        faults: Sequence[Fault] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.status, self.cause, self.faults, self.headers = status, cause, faults, headers or {}


class BadRequest(Problem):
    def __init__(self, cause: str, *faults: Fault) -> None:
        place, reason = faults[0]
        super().__init__(400, cause, f"{place or 'the body'}: {reason}", faults)


class Forbidden(Problem):
    def __init__(self, cause: str, detail: str, *faults: Fault) -> None:
        super().__init__(403, cause, detail, faults)


class NotFound(Problem):
    def __init__(self, detail: str, cause: str = "RESOURCE_NOT_FOUND") -> None:
        super().__init__(404, cause, detail)


class TooManyRequests(Problem):
    def __init__(self, wait: float, detail: str = "This client sends too many requests.") -> None:
        super().__init__(429, "NF_CONGESTION_RISK", detail, headers={"Retry-After": str(math.ceil(wait))})


class Unavailable(Problem):
    def __init__(self, detail: str) -> None:
        super().__init__(503, "NF_CONGESTION", detail, headers={"Retry-After": "1"})


class StoreUnavailable(Unavailable):
    """The store is down, hung or full. `reason` is for the operator, never for a client."""

    def __init__(self, reason: str) -> None:
        super().__init__("The store cannot serve this request at present.")
        self.reason = reason


class StoreFull(StoreUnavailable):
    """It refused a write for want of memory."""


class TooFewReplicas(StoreUnavailable):
    """The primary ran a script, with this result, but a failover may undo it."""

    def __init__(self, reason: str, result: Any) -> None:
        super().__init__(reason)
        self.result = result


class Unreachable(PfdfError):
    """A request of ours got no usable answer."""

    @property
    def retry_after(self) -> float:
        """For how many seconds the peer asked to be left alone."""
        return self.__cause__.retry_after if isinstance(self.__cause__, Unreachable) else 0


class Rejected(Unreachable):
    """The peer answered, and took nothing. If the request was `repeated`, its first try may still be carried out."""

    def __init__(
        self, reason: str, status: int, cause: str | None = None, *, repeated: bool = False, retry_after: float = 0
    ) -> None:
        super().__init__(reason)
        self.status, self.cause, self.repeated, self._retry_after = status, cause, repeated, retry_after

    @property
    def retry_after(self) -> float:
        return self._retry_after


class NoAnswer(Unreachable):
    """The request may have arrived, and may yet be carried out."""

    def __init__(self, reason: str, *, timed_out: bool = False) -> None:
        super().__init__(reason)
        self.timed_out = timed_out


def pointer(*path: str | int) -> str:
    """The JSON Pointer (RFC 6901) to a place in a body."""
    return "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in path)
