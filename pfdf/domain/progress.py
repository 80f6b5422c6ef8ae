"""How far a subscriber has followed the change log, in the form that is saved and that any worker can read.

Applications are sent in passes. A pass goes through them in the order of their places, and a place is a hash of the
id. So a new version does not move an application, and new applications cannot keep a pass from ending.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from pfdf.domain.subscription import Subscription

LAST_PLACE = 2**63
MAX_MARKS = 32  # Bounds what is saved for a subscriber.


def place_of(application_id: str) -> int:
    """Where an application comes in each pass, from 1 to LAST_PLACE. Cursors are stored, so this must not change."""
    digest = blake2b(application_id.encode(), digest_size=8).digest()
    return int.from_bytes(digest) % LAST_PLACE + 1


class Mark(NamedTuple):
    """The places after the mark before, up to `last_place`, have been passed with all changes up to `revision`."""

    last_place: int
    revision: int


class Cursor(NamedTuple):
    """For each place, the revision up to which a subscriber has been sent the changes there.

    Between two passes that is one revision for all places. During a pass, each request leaves a mark.
    """

    revision: int = 0
    """The lowest of those revisions."""
    marks: tuple[Mark, ...] = ()
    """In the order of their places. Empty if `revision` holds for all."""
    bookmark: int = 0
    """The place after which the pass goes on."""

    def stretches(self) -> Iterator[tuple[int, Mark]]:
        """Each mark, after the place at which the one before it ends."""
        after_place = 0
        for mark in self.marks or [Mark(LAST_PLACE, self.revision)]:
            yield after_place, mark
            after_place = mark.last_place

    def revision_at(self, place: int) -> int:
        if not self.marks:
            return self.revision
        return self.marks[bisect_left(self.marks, place, key=attrgetter("last_place"))].revision

    def revision_for(self, application_id: str) -> int:
        return self.revision_at(place_of(application_id)) if self.marks else self.revision

    def is_due(self, subscription: Subscription, application_id: str, revision: int, *, live: bool) -> bool:
        """Whether an application that last changed at `revision` is still ahead. `live` is False for a removed one."""
        return subscription.is_due(application_id, revision, self.revision_for(application_id), live=live)

    def moved(self, after_place: int, last_place: int, revision: int) -> Cursor:
        """The cursor once the places after `after_place`, up to `last_place`, have been passed with `revision`."""
        if not self.marks and (after_place, last_place) == (0, LAST_PLACE):
            return Cursor(max(self.revision, revision))  # Most passes take one request.
        marks: list[Mark] = []
        for place in sorted({after_place, last_place, LAST_PLACE, *(mark.last_place for mark in self.marks)} - {0}):
            new_revision = self.revision_at(place)
            if after_place < place <= last_place:
                new_revision = max(new_revision, revision)
            if marks and marks[-1].revision == new_revision:
                marks.pop()
            marks.append(Mark(place, new_revision))
        while len(marks) > MAX_MARKS:
            _join_closest(marks, revision)
        if len(marks) == 1:
            return Cursor(marks[0].revision)
        return Cursor(min(mark.revision for mark in marks), tuple(marks), self.bookmark)

    def going_on_after(self, place: int) -> Cursor:
        """The cursor with its bookmark at a place. After the last place, a new pass begins."""
        return self._replace(bookmark=place % LAST_PLACE) if self.marks else self


def _join_closest(marks: list[Mark], head: int) -> None:
    """Make one of the two neighbours that differ least for their age, since deadlines ask about recent changes.

    The joined mark has the lower revision. So some changes may be sent twice, but none is left out.
    """
    losses = []
    for first, second in pairwise(marks):
        age = max(1, head - min(first.revision, second.revision))
        losses.append(abs(first.revision - second.revision) / age)
    index = losses.index(min(losses))
    first, second = marks[index : index + 2]
    marks[index : index + 2] = [Mark(second.last_place, min(first.revision, second.revision))]


class MissingApplication(NamedTuple):
    """An application that a subscriber lacks although the cursor may have passed it.

    The fields are stored as a list, so they keep their order.
    """

    cause: str = ""
    """Why it failed. Empty unless the failure is known to be this application's own."""
    taken_up_to: int = 0
    """The subscriber has its changes up to this revision."""
    oldest_change: int = 0
    """The revision of the oldest change that the subscriber lacks; 0 if that is unknown."""


@dataclass(frozen=True, slots=True)
class Progress:
    """What one subscriber has been sent, what it has not taken, and its last error."""

    cursor: Cursor = field(default_factory=Cursor)
    missing: Mapping[str, MissingApplication] = field(default_factory=dict)
    """By application id. There may be very many, so this has only those that were asked for."""
    missing_count: int = 0
    """How many there are in all."""
    oldest_missing_change: int = 0
    """The lowest `oldest_change` of them all; 0 if there is none."""
    trusted_after: int = 0
    """No delta may build on what was sent up to and including this revision."""
    failing_since: float | None = None
    """The time of day since which the subscriber has not answered, or has taken nothing."""
    last_taken_at: float | None = None
    """The time of day at which it last took something."""
    last_error: str | None = None
    last_cause: str | None = None
    """The `cause` in the problem details of its last answer, if that was an error."""

    def lacks_change(self, application_id: str, revision: int) -> bool:
        """Whether the subscriber has not been seen to take the change that an application had at `revision`."""
        if missing := self.missing.get(application_id):
            return revision > missing.taken_up_to
        return revision > self.cursor.revision_for(application_id)

    def cause_for(self, application_id: str) -> str | None:
        """The cause that the subscriber gave for this application, or else for its last request."""
        missing = self.missing.get(application_id)
        if missing and missing.cause:
            return missing.cause
        return self.last_cause

    def failed_applications(self) -> dict[str, str]:
        """The cause for each application of `missing` that has failed on its own account."""
        return {application_id: missing.cause for application_id, missing in self.missing.items() if missing.cause}
