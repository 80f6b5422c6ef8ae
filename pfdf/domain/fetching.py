"""The members of a Fetch answer (TS 29.551 clause 4.2.2). The handlers and the fast lane both follow these."""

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
    """How PFDs are shown to one SMF."""

    hidden: frozenset[str]
    """The members of a PFD that it does not get."""
    features: SmfFeature | None = None
    """None if it did not negotiate."""

    def entry(self, application: Application, delta: Delta, caching_time: int | None, now: int) -> smf.PfdDataForApp:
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
        """For a partial pull; None if unchanged. An application that never was gets the store's `head` as its time."""
        if not (delta := application.pulled(held)):
            return None
        revision = application.revision if application.revisions else head
        return {**self.entry(application, delta, caching_time, now), "pfdTimestamp": timestamp(revision)}

    def annotate(self, entry: smf.PfdDataForApp, revision: int, caching_time: int | None, now: int) -> None:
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


@lru_cache(maxsize=64)
def expiry(caching_time: int, now: int) -> str:
    return timestamp((now + caching_time) * 1000).replace(".000", "")


def no_such_application() -> NotFound:
    return NotFound("No PFDs are provisioned for this application.")


def spellings(values: Iterable[str]) -> list[str]:
    """Every id that `meant` may ask about."""
    return [key for value in values for key in ([value, *value.split(",")] if "," in value else [value])]


def meant(values: Sequence[str], exists: Callable[[str], bool]) -> list[str]:
    """The ids in the order asked, each once.

    Many clients escape the commas between ids too, so a value with commas that names nothing is a list.
    """
    if "," not in "".join(values):
        return list(dict.fromkeys(values))
    ids = (key for value in values for key in (value.split(",") if "," in value and not exists(value) else [value]))
    return list(dict.fromkeys(ids))
