"""Which applications a Fetch asks for, and what its answer says of each (TS 29.551 clause 4.2.2)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from pfdf.domain.application import Application, Delta
from pfdf.domain.features import SmfFeature, mask
from pfdf.domain.pfds import without
from pfdf.domain.revisions import timestamp
from pfdf.errors import NotFound
from pfdf.generated import smf


@dataclass(frozen=True, slots=True)
class View:
    """How applications are shown to an SMF, given the features that it has negotiated.

    In each method, `caching_time` is for how many seconds the SMF may keep the PFDs, or None if the operator has set no
    such time. `now` is in seconds since 1970.
    """

    hidden: frozenset[str]
    """The members of a PFD that the SMF does not get."""
    features: SmfFeature | None = None
    """None if the SMF did not negotiate, or if the release's answer has no member for the result."""

    def entry(self, application: Application, delta: Delta, caching_time: int | None, now: int) -> smf.PfdDataForApp:
        """The application's entry in an answer, with the PFDs in `delta`. A removed application has only its id."""
        entry: smf.PfdDataForApp = {"applicationId": application.id}
        if delta.pfds:
            entry["pfds"] = [without(pfd, self.hidden) for pfd in delta.pfds]
            self.annotate(entry, application.revision, caching_time, now)
        if delta.partial:
            entry["partialFlag"] = True
        return entry

    def pulled(
        self, application: Application, held: int | None, head: int, caching_time: int | None, now: int
    ) -> smf.PfdDataForApp | None:
        """The entry in a partial pull's answer, for an SMF that has the revision `held`; None if it is up to date.

        `head` is the store's latest revision. It is the `pfdTimestamp` of an application that never was.
        """
        delta = application.pulled(held)
        if delta is None:
            return None
        entry = self.entry(application, delta, caching_time, now)
        revision = application.revision if application.revisions else head
        entry["pfdTimestamp"] = timestamp(revision)
        return entry

    def annotate(self, entry: smf.PfdDataForApp, revision: int, caching_time: int | None, now: int) -> None:
        """Add to an entry the members that follow its PFDs: the caching time, the timestamp and the features."""
        features = self.features or SmfFeature(0)
        if caching_time is not None:
            if SmfFeature.CachingTimer in features:
                entry["cachingTimer"] = caching_time
            else:
                entry["cachingTime"] = expiry(caching_time, now)
        if SmfFeature.PartialPull in features:
            entry["pfdTimestamp"] = timestamp(revision)
        if self.features is not None:
            entry["supportedFeatures"] = mask(features)


@lru_cache(maxsize=64)  # All Fetches within one second ask for the same few dates.
def expiry(caching_time: int, now: int) -> str:
    """The `cachingTime` for an SMF: the date, in whole seconds, that lies `caching_time` seconds after `now`."""
    expiry_ms = (now + caching_time) * 1000
    return timestamp(expiry_ms).replace(".000", "")


def no_such_application() -> NotFound:
    """The error for a Fetch of one application that has no PFDs. It makes the SMF delete those that it has."""
    return NotFound("No PFDs are provisioned for this application.")


def spellings(values: Iterable[str]) -> list[str]:
    """Every application id that a query's values could stand for: each value, and its parts if it has commas.

    Look these up first, and then let `meant` choose among them.
    """
    candidate_ids = []
    for value in values:
        candidate_ids.append(value)
        if "," in value:
            candidate_ids.extend(value.split(","))
    return candidate_ids


def meant(values: Sequence[str], exists: Callable[[str], bool]) -> list[str]:
    """The application ids that a query's values stand for, in the order asked, each once.

    A comma within a value was escaped, so it should be part of an id. But many clients also escape the commas between
    ids. So such a value is one id if that application `exists`, and otherwise a list.
    """
    if "," not in "".join(values):  # The usual case, which this spares a loop.
        return list(dict.fromkeys(values))

    application_ids = []
    for value in values:
        if "," in value and not exists(value):
            application_ids.extend(value.split(","))
        else:
            application_ids.append(value)
    return list(dict.fromkeys(application_ids))
