"""An application's PFDs, and what changed in them since a revision."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pfdf.domain.revisions import NEXT
from pfdf.generated import smf

MAX_REVISIONS = 32  # A peer that is further behind on one application gets the whole list.


class Owner(NamedTuple):
    af: str
    transaction: str
    external_id: str
    allowed_delay: int | None = None


class Stamp(NamedTuple):
    """Who makes a change, and the revision before which removals may be forgotten."""

    author: str
    horizon: int = 0


class Delta(NamedTuple):
    """`pfds` is empty for a removed application."""

    pfds: list[smf.PfdContent]
    partial: bool = False


@dataclass(frozen=True, slots=True)
class Application:
    """One without PFDs is the tombstone of a removed application, or one that never was."""

    id: str
    pfds: Mapping[str, smf.PfdContent] = field(default_factory=dict)
    touched: Mapping[str, int] = field(default_factory=dict)
    """The revision that last changed each PFD. Ids that `pfds` lacks are tombstones."""
    revisions: tuple[int, ...] = ()
    """The latest revisions that changed any PFD, oldest first. A delta can start from these."""
    owner: Owner | None = None
    author: str = ""
    edited: int = NEXT

    @property
    def revision(self) -> int:
        return self.revisions[-1]

    @property
    def provisioned(self) -> dict[str, smf.PfdContent]:
        """The AF's own PFDs."""
        return {key: pfd for key, pfd in self.pfds.items() if "sourceNfType" not in pfd}

    @property
    def suggested(self) -> dict[str, smf.PfdContent]:
        """The PFDs that came from an NWDAF."""
        return {key: pfd for key, pfd in self.pfds.items() if "sourceNfType" in pfd}

    def provision(self, pfds: Mapping[str, smf.PfdContent], owner: Owner | None, stamp: Stamp) -> Application:
        """With the AF's PFDs replaced. This same object, if that changes nothing."""
        return self._with({**self.suggested, **pfds}, owner, stamp)

    def suggest(self, pfds: Mapping[str, smf.PfdContent], stamp: Stamp) -> Application:
        """With the NWDAF's PFDs replaced. Where ids collide, the AF's PFD stays."""
        return self._with({**pfds, **self.provisioned}, self.owner, stamp)

    def restated(self) -> Application:
        """The same content as a new revision, from which no earlier one gets a delta."""
        return replace(self, touched=dict.fromkeys(self.pfds, NEXT), revisions=(NEXT,))

    def whole(self) -> Delta:
        return Delta(list(self.pfds.values()))

    def since(self, revision: int) -> Delta:
        """Every PFD touched after `revision`.

        That is right for a peer at any state from then until now, so a delivery may be repeated.
        """
        touched = [key for key, at in self.touched.items() if at > revision]
        if not touched or revision < self.revisions[0] or self.pfds.keys() <= set(touched):
            return self.whole()
        return Delta([self.pfds.get(key) or {"pfdId": key} for key in touched], partial=True)

    def pulled(self, held: int | None) -> Delta | None:
        """What a peer needs that says it holds the revision `held`; None if nothing."""
        if held is None or held not in self.revisions:
            return self.whole()
        return None if held == self.revision else self.since(held)

    def _with(self, pfds: Mapping[str, smf.PfdContent], owner: Owner | None, stamp: Stamp) -> Application:
        if pfds == self.pfds:
            return self if owner == self.owner else replace(self, owner=owner, author=stamp.author, edited=NEXT)
        if not (pfds and self.pfds):
            return Application(self.id, pfds, dict.fromkeys(pfds, NEXT), (NEXT,), owner, stamp.author)
        # A revision was current until its successor came; it is kept while that is recent.
        successions = zip(self.revisions, self.revisions[1:], strict=False)
        recent = [revision for revision, successor in successions if successor >= stamp.horizon]
        revisions = (*recent, self.revision, NEXT)[-MAX_REVISIONS:]
        touched = {key: at for key, at in self.touched.items() if key in pfds or at > revisions[0]}
        touched |= {key: NEXT for key in (*self.pfds, *pfds) if self.pfds.get(key) != pfds.get(key)}
        return Application(self.id, pfds, touched, revisions, owner, stamp.author)
