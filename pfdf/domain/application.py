"""An application's PFDs, and what changed in them since a revision.

Each PFD carries the revision that last changed it, and a removed PFD leaves its id behind as a tombstone. From those
follows the delta for an SMF that has an earlier revision. `pfdf.domain.revisions` says what a revision is.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

from pfdf.domain.revisions import NEXT_REVISION
from pfdf.generated import smf

MAX_REVISIONS = 32  # Bounds an application's record. An SMF that is further behind on it gets all of its PFDs.


class Owner(NamedTuple):
    """The AF's transaction that an application belongs to. It is stored as a list, so the fields keep their order."""

    af: str
    """The AF's `scsAsId`."""
    transaction: str
    """The transaction's id."""
    external_id: str
    """The AF's name for the application."""
    allowed_delay: int | None = None
    """Within how many seconds the AF wants the SMFs to have a change, if it has said so."""


class Stamp(NamedTuple):
    """What a write needs besides its content: who makes it, and how much of the past it may forget."""

    author: str
    forget_before: int = 0
    """Revisions that were replaced before this one may be forgotten, and with them the tombstones of PFDs."""


class Delta(NamedTuple):
    """The PFDs that bring an SMF up to date on one application."""

    pfds: list[smf.PfdContent]
    """Empty if the application is removed."""
    partial: bool = False
    """If True, `pfds` has only those that changed, and a removed one as its `pfdId` alone. Otherwise it has all."""


@dataclass(frozen=True, slots=True)
class Application:
    """An application with its PFDs, its owner and its latest revisions.

    One without PFDs is either the tombstone of a removed application or, if it has no revisions, one that never was.
    """

    id: str
    """The id that SMFs use."""
    pfds: Mapping[str, smf.PfdContent] = field(default_factory=dict)
    """The AF's PFDs and the NWDAF's, by PFD id."""
    touched: Mapping[str, int] = field(default_factory=dict)
    """For each PFD id, the revision that last changed that PFD. Ids that `pfds` lacks are tombstones."""
    revisions: tuple[int, ...] = ()
    """The latest revisions that changed any PFD, oldest first. A delta can start from these."""
    owner: Owner | None = None
    """None if no AF provisions the application."""
    author: str = ""
    """Who made the last edit."""
    edited: int = NEXT_REVISION
    """The revision of the last edit. Unlike `revision`, it also moves when only the owner changes."""

    @property
    def revision(self) -> int:
        """The revision that last changed any PFD. An application that never was has none, and raises IndexError."""
        return self.revisions[-1]

    @property
    def provisioned(self) -> dict[str, smf.PfdContent]:
        """The AF's own PFDs."""
        return {pfd_id: pfd for pfd_id, pfd in self.pfds.items() if "sourceNfType" not in pfd}

    @property
    def suggested(self) -> dict[str, smf.PfdContent]:
        """The PFDs that came from an NWDAF."""
        return {pfd_id: pfd for pfd_id, pfd in self.pfds.items() if "sourceNfType" in pfd}

    def provision(self, pfds: Mapping[str, smf.PfdContent], owner: Owner | None, stamp: Stamp) -> Application:
        """Return the application with the AF's PFDs replaced, or this same object if that changes nothing."""
        return self._edit({**self.suggested, **pfds}, owner, stamp)

    def suggest(self, pfds: Mapping[str, smf.PfdContent], stamp: Stamp) -> Application:
        """Return the application with the NWDAF's PFDs replaced, or this same object if that changes nothing.

        Where ids collide, the AF's PFD stays.
        """
        return self._edit({**pfds, **self.provisioned}, self.owner, stamp)

    def restated(self) -> Application:
        """Return the same content as a new revision with no past, so that every SMF gets all of its PFDs again."""
        return replace(self, touched=dict.fromkeys(self.pfds, NEXT_REVISION), revisions=(NEXT_REVISION,))

    def whole(self) -> Delta:
        """All PFDs, to replace whatever an SMF has."""
        return Delta(list(self.pfds.values()))

    def since(self, revision: int) -> Delta:
        """Every PFD that changed after `revision`, or all PFDs if a partial list is unknown or saves nothing.

        That is right for an SMF at any state from then until now, so a delivery may be repeated.
        """
        changed_ids = [pfd_id for pfd_id, changed_at in self.touched.items() if changed_at > revision]
        if not changed_ids:  # An empty list would read as a removal.
            return self.whole()
        if revision < self.revisions[0]:  # Tombstones that old are forgotten.
            return self.whole()
        if self.pfds.keys() <= set(changed_ids):  # No PFD has stayed as it was.
            return self.whole()
        return Delta([self.pfds.get(pfd_id) or {"pfdId": pfd_id} for pfd_id in changed_ids], partial=True)

    def pulled(self, held: int | None) -> Delta | None:
        """What a partial pull returns to an SMF that says it has the revision `held`; None if it is up to date."""
        if held is None or held not in self.revisions:
            return self.whole()
        if held == self.revision:
            return None
        return self.since(held)

    def _edit(self, pfds: Mapping[str, smf.PfdContent], owner: Owner | None, stamp: Stamp) -> Application:
        """Return the application with exactly these PFDs and this owner."""
        if pfds == self.pfds:
            if owner == self.owner:
                return self
            return replace(self, owner=owner, author=stamp.author, edited=NEXT_REVISION)

        if not pfds or not self.pfds:
            # No delta leads across a removal or a creation, so the past is dropped.
            return Application(self.id, pfds, dict.fromkeys(pfds, NEXT_REVISION), (NEXT_REVISION,), owner, stamp.author)

        # An SMF may have fetched a revision until its successor came, so the successor's age is what counts.
        recent = [revision for revision, successor in pairwise(self.revisions) if successor >= stamp.forget_before]
        revisions = (*recent, self.revision, NEXT_REVISION)[-MAX_REVISIONS:]

        # A tombstone is needed only while a delta can start before it.
        touched = {
            pfd_id: changed_at
            for pfd_id, changed_at in self.touched.items()
            if pfd_id in pfds or changed_at > revisions[0]
        }
        for pfd_id in (*self.pfds, *pfds):
            if self.pfds.get(pfd_id) != pfds.get(pfd_id):
                touched[pfd_id] = NEXT_REVISION
        return Application(self.id, pfds, touched, revisions, owner, stamp.author)
