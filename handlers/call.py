"""What a handler gets and gives, and the table that binds handlers to operations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from pfdf.domain.subscription import Subscription
from pfdf.errors import Fault, Forbidden
from pfdf.links import escape
from pfdf.service import Service


@dataclass(frozen=True)
class Call:
    service: Service
    root: str
    """The apiRoot, under which links lie."""
    user_agent: str
    caller: str | None
    """The subject of the access token, where the API needs one."""

    def link(self, api: str, *segments: str) -> str:
        return self.root + self.service.release.root(api) + "".join(f"/{escape(segment)}" for segment in segments)

    @property
    def consumer(self) -> str | None:
        """The SMF that calls, by its token, or else if it says so as TS 29.500 clause 5.2.2.2 asks."""
        kind, _, instance = self.user_agent.partition(" ")[0].partition("-")
        return self.caller or (instance[:128] if kind == "SMF" and instance else None)

    @cached_property
    def subscriptions(self) -> list[Subscription]:
        mirror, _ = self.service.mirror_sync.current()
        with mirror.lock:
            return list(mirror.subscriptions.values())

    def check_application_ids(self, af: str, places: Mapping[str, str]) -> None:
        """Refuses a write that names, at one of these places, an id which the AF or the token's owner may not use."""
        for name in (af, self.caller or af):
            patterns = own.applications if (own := self.service.settings.afs.get(name)) else None
            for key, place in places.items() if patterns is not None else ():
                if not any(fnmatchcase(key, pattern) for pattern in patterns or ()):
                    reason = "This AF may not provision that application id."
                    raise Forbidden("ACCESS_TOKEN_CLAIM_MISMATCH", reason, Fault(place, reason))


class Reply(NamedTuple):
    status: int
    body: Any = None
    headers: Mapping[str, str] = {}


NO_CONTENT = Reply(204)


class Handler(NamedTuple):
    function: Callable[..., Reply]
    writes: bool


F = TypeVar("F", bound=Callable[..., Reply])
HANDLERS: dict[tuple[str, str, str], Handler] = {}


def handles(api: str, method: str, path: str, *, only_reads: bool = False) -> Callable[[F], F]:
    """Binds by method and path, because older releases lack or repeat operation ids.

    The handler gets a Call, then by name the operation's parameters in snake case and its `body`.
    """

    def register(function: F) -> F:
        HANDLERS[api, method, path] = Handler(function, writes=method != "GET" and not only_reads)
        return function

    return register
