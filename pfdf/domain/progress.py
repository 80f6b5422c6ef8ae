"""How far a subscriber has followed the change log, in the form that is saved and that any worker can read.

A subscriber is an SMF or the UDR, which pfdf keeps up to date alike. The change log lists the applications by the
revision of their last change. A revision is the number of a write to the store, and rises with each.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from pfdf.domain.subscription import Subscription


class LogPosition(NamedTuple):
    """A place in the change log, which is ordered by revision and then by application id."""

    revision: int
    application_id: str


class Cursor(NamedTuple):
    """The part of the change log that a subscriber has been through.

    A backlog is sent in order, in as many requests as it takes. `bookmark` moves with each of them, and `revision`
    only with the last. Both are needed because the log keeps just the last change of an application: one that
    changes again moves to the end, and the bookmark may pass its old place without sending it.
    """

    revision: int = 0
    """The log's latest revision when the subscriber last had no backlog.

    Deltas, which hold only the PFDs that changed, have the changes after this revision.
    """
    bookmark: LogPosition | None = None
    """The last change that was sent of the present backlog."""
    accepted_revision: int = 0
    """The latest revision that the subscriber has accepted of the present backlog. Failures move only the bookmark."""

    def is_due(self, subscription: Subscription, application_id: str, revision: int, *, live: bool) -> bool:
        """Whether an application that last changed at `revision` is still ahead. `live` is False for a removed one."""
        start = subscription.start(application_id)
        if start is None:
            return False
        if self.bookmark and (revision, application_id) <= self.bookmark:
            return False
        if live and self.is_replaying(subscription):
            return True
        return revision > max(start, self.revision)

    def is_replaying(self, subscription: Subscription) -> bool:
        """Whether the subscriber has asked for all existing PFDs, with `immRep`, and has yet to get them."""
        return self.revision < (subscription.replay or 0)

    def first_unsent_revision(self, application_id: str) -> int:
        """The revision at and after which no change of an application can have been delivered."""
        if self.bookmark is None:
            return self.revision + 1
        is_passed = application_id <= self.bookmark.application_id
        after_bookmark = self.bookmark.revision + 1 if is_passed else self.bookmark.revision
        return max(self.revision + 1, min(after_bookmark, self.accepted_revision + 1))


class MissingApplication(NamedTuple):
    """An application that the cursor has passed, but that the subscriber has not taken."""

    cause: str = ""
    """Why it failed. Empty unless the failure is known to be this application's own."""
    since_revision: int = 0
    """The subscriber lacks the application's changes at this revision and after it."""


@dataclass(frozen=True, slots=True)
class Progress:
    """What one subscriber has been sent, what it has not taken, and its last error."""

    cursor: Cursor = field(default_factory=Cursor)
    missing: dict[str, MissingApplication] = field(default_factory=dict)
    """By application id."""
    replay: int | None = None
    """The subscription's `replay` when this was saved. A newer `immRep` starts the backlog again."""
    trusted_after: int = 0
    """No delta may build on what was sent up to and including this revision."""
    failing_since: float | None = None
    """The time of day since which the subscriber has not answered, or has taken nothing."""
    last_error: str | None = None
    last_cause: str | None = None
    """The `cause` in the problem details of its last answer, if that was an error."""

    def lacks_change(self, application_id: str, revision: int) -> bool:
        """Whether the subscriber is known to lack the change that an application had at `revision`."""
        missing = self.missing.get(application_id)
        if missing and revision >= missing.since_revision:
            return True
        return revision >= self.cursor.first_unsent_revision(application_id)

    def cause_for(self, application_id: str) -> str | None:
        """The cause that the subscriber gave for this application, or else for its last request."""
        missing = self.missing.get(application_id)
        if missing and missing.cause:
            return missing.cause
        return self.last_cause

    def failed_applications(self) -> dict[str, str]:
        """The cause for each application that has failed on its own account."""
        return {application_id: missing.cause for application_id, missing in self.missing.items() if missing.cause}
