"""What a handler gets and returns, and the table that binds handlers to operations.

A handler looks like this:

    @handles("smf", "GET", "/applications/{appId}")
    def fetch_one(call: Call, app_id: str, supported_features: str | None = None) -> Reply[smf.PfdDataForApp]:
        ...
        return Reply(200, body)
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Generic, NamedTuple, Never

from typing_extensions import TypeVar  # Before Python 3.13, that of `typing` takes no default.

from pfdf.domain.headers.request import RequestHeaders
from pfdf.domain.links import escape
from pfdf.domain.subscription import Subscription
from pfdf.errors import Fault, Forbidden
from pfdf.service import Service

_MAX_CONSUMER_CHARACTERS = 128  # The name is stored, and a client may put anything in its User-Agent.


@dataclass(frozen=True)
class Call:
    """The context of one request: who sent it, and the parts of pfdf that serve it."""

    service: Service
    root: str
    """The apiRoot, such as `https://pfdf.example`, under which links lie."""
    user_agent: str
    caller: str | None
    """The subject of the access token; None if the API needs no token."""
    headers: RequestHeaders = field(default_factory=RequestHeaders)
    """What the request says in the headers of TS 29.500."""

    def link(self, api: str, *segments: str) -> str:
        """The absolute URI of a resource of the API `af` or `smf`, from the unescaped segments of its path."""
        path = "".join(f"/{escape(segment)}" for segment in segments)
        return self.root + self.service.release.root(api) + path

    @property
    def consumer(self) -> str | None:
        """The SMF that calls; None if we cannot tell.

        Its token says who it is, or else a User-Agent that starts `SMF-<instance>` (TS 29.500 clause 5.2.2.2).
        """
        if self.caller:
            return self.caller
        first_word, _, _ = self.user_agent.partition(" ")
        nf_type, _, instance = first_word.partition("-")
        if nf_type == "SMF" and instance:
            return instance[:_MAX_CONSUMER_CHARACTERS]
        return None

    def author(self, af_id: str) -> str:
        """Who makes a write to this AF's resources: the token's subject, or without tokens the AF itself."""
        return self.caller or af_id

    @cached_property
    def subscriptions(self) -> list[Subscription]:
        """The subscriptions of all SMFs, as they were when this request first asked for them.

        They come from the mirror, this worker's copy in memory of all records.
        """
        mirror, _ = self.service.mirror_sync.current()
        with mirror.lock:
            return list(mirror.subscriptions.values())

    def check_application_ids(self, af: str, places: Mapping[str, str]) -> None:
        """Raise Forbidden unless both the AF and the token's subject may provision these applications.

        `places` has, for each external id, the JSON Pointer to where the request names it. The operator may confine an
        AF to ids that match certain patterns.
        """
        for af_id in (af, self.author(af)):
            af_settings = self.service.settings.afs.get(af_id)
            if af_settings is None or af_settings.applications is None:
                continue
            for external_id, place in places.items():
                if not any(fnmatchcase(external_id, pattern) for pattern in af_settings.applications):
                    reason = "This AF may not provision that application id."
                    raise Forbidden("ACCESS_TOKEN_CLAIM_MISMATCH", reason, Fault(place, reason))


Body_co = TypeVar("Body_co", covariant=True, default=object)


class Reply(NamedTuple, Generic[Body_co]):
    """A handler's answer. With a model, as in `Reply[af.PfdData]`, mypy checks the body. A bare `Reply` takes any."""

    status: int
    body: Body_co | bytes | None = None
    """It is sent as JSON. Bytes are JSON already, and None sends no body."""
    headers: Mapping[str, str] = {}


NO_CONTENT: Reply[Never] = Reply(204)


class Handler(NamedTuple):
    """The function that serves an operation."""

    function: Callable[..., Reply]
    writes: bool
    """Whether the operation is a write. Writes have a rate limit of their own, and refuse unknown query parameters."""


F = TypeVar("F", bound=Callable[..., Reply])

HANDLERS: dict[tuple[str, str, str], Handler] = {}
"""All handlers, by API, method and path."""


def handles(api: str, method: str, path: str, *, only_reads: bool = False) -> Callable[[F], F]:
    """Register the decorated function as the handler of an operation.

    `api` is `af`, `smf`, `nwdaf` or `admin`, and `path` is spelt as in its OpenAPI document. Operation ids are not
    used, because older releases lack or repeat them. Any method but GET counts as a write, unless it `only_reads`.

    The handler gets a Call. Then it gets, by name, those of the operation's parameters that it declares, in snake case,
    and the request's `body`.
    """

    def register(function: F) -> F:
        HANDLERS[api, method, path] = Handler(function, writes=method != "GET" and not only_reads)
        return function

    return register
