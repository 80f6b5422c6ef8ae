"""What a subscriber's state machine asks for, and the outcomes that it is told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from pfdf.domain.delivery.change_log import LogEntry
from pfdf.domain.delivery.pending import Pending
from pfdf.domain.features import SmfFeature
from pfdf.domain.headers.oci import Oci
from pfdf.domain.progress import Cursor
from pfdf.domain.subscription import Subscription


@dataclass(slots=True, eq=False)
class Send:
    """The step of sending some applications, as they are now, in one request."""

    subscription: Subscription
    entries: Sequence[LogEntry]
    size: int
    """The bytes of all of them."""
    pending: Mapping[str, Pending]
    """Those of them that were pending."""
    head: int
    """The log's latest revision."""
    cursor: Cursor
    trusted_after: int
    """No delta may build on what was sent up to and including this revision."""
    timeout_factor: int
    """By how much the request's time-out is multiplied."""
    started_at: float
    last_place: int | None = None
    """How far the request takes the pass. None if it is for pending applications."""
    is_check: bool = False
    """It shows whether the subscriber still takes what it took before. The state must be saved before it leaves."""

    @property
    def may_have_deltas(self) -> bool:
        """Whether the subscriber takes deltas, and has been sent anything that one could build on."""
        sent_up_to = max((mark.revision for mark in self.cursor.marks), default=self.cursor.revision)
        return SmfFeature.PartialUpdate in self.subscription.features and sent_up_to > self.trusted_after

    @property
    def has_only_failed_applications(self) -> bool:
        return all(self.has_failed_before(entry.application_id) for entry in self.entries)

    def has_failed_before(self, application_id: str) -> bool:
        """Whether an application is pending for a failure of its own."""
        return application_id in self.pending and self.pending[application_id].failures > 0

    def delta_base(self, entry: LogEntry) -> int | None:
        """The revision after which to send only the PFDs that changed; None to send the application whole.

        A delta needs a version that we know the subscriber to have got from us.
        """
        if entry.application_id not in self.pending and self._has_sent_any(entry, after=self.trusted_after):
            return self.cursor.revision_at(entry.place)
        return None

    def may_pull_partially(self, entry: LogEntry) -> bool:
        """Whether a push may let the subscriber pull only what changed. It then says itself what it holds."""
        return self.last_place is not None and self._has_sent_any(entry, after=0)

    def _has_sent_any(self, entry: LogEntry, after: int) -> bool:
        after = max(after, self.subscription.revision)
        sent_up_to = self.cursor.revision_at(entry.place)
        return any(after < revision <= sent_up_to for revision in entry.revisions)


@dataclass(frozen=True, slots=True)
class Wait:
    """The step of waiting until a time, or until a request ends, or the log or the subscription changes."""

    until: float
    """Infinity if no time will bring anything to do."""


@dataclass(frozen=True, slots=True)
class GiveUp:
    """The step of removing the subscription, because its subscriber has been failing for too long, or disowns it."""

    failing_seconds: float
    is_disowned: bool = False


Step = Send | Wait | GiveUp


class Result(Enum):
    """How a request ended."""

    ACCEPTED = auto()
    """The subscriber took it, except for any applications that it reported as failed."""
    REFUSED = auto()
    """It took nothing, and the content may be the reason: a 400, 413 or 500, for example."""
    NO_ANSWER = auto()
    """We do not know. The subscriber may have applied it, or may do so later."""
    UNAVAILABLE = auto()
    """It took nothing, and its answer blames no content: a 404 or a 429, for example."""
    UNREACHABLE = auto()
    """The request never got there: the connection was refused, for example."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """All that the state machine learns of one request. It is plain data, so it keeps no request or body alive."""

    result: Result
    error: str | None = None
    """What went wrong, in words for the operator."""
    cause: str | None = None
    """The `cause` in the subscriber's problem details."""
    failures: Mapping[str, str] = field(default_factory=dict)
    """In an accepted request, the cause for each application that failed."""
    was_repeated: bool = False
    """A first try got no answer, and the HTTP client tried again."""
    tries: int = 1
    """How often the HTTP client sent it."""
    was_push: bool = False
    """The subscriber was told to fetch the applications. It may do so from a node that is out of date."""
    timed_out: bool = False
    """The request took too long: we or a proxy gave up waiting, or the subscriber dropped it for being late."""
    is_disowned: bool = False
    """The subscriber says that it has no such subscription."""
    is_shed: bool = False
    """The subscriber turned the request away because it is overloaded, and so is not failing.

    Other errors may have overload information too, such as an SCP's own when it cannot reach the subscriber.
    """
    overloads: Sequence[Oci] = ()
    """The overload control information in its answer."""
    retry_after: float = 0
    """For how many seconds the subscriber asked to be left alone."""

    @property
    def may_land_late(self) -> bool:
        """Whether the subscriber could still apply this request after a later one."""
        return self.result is Result.NO_ANSWER or self.was_repeated

    @property
    def asks_for_pause(self) -> bool:
        return self.is_shed or self.retry_after > 0
