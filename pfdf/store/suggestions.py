"""Writes the PFDs that an NWDAF suggests (TS 29.522 clause 4.4.6). They stand beside an AF's own in an application."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

from pfdf.domain.application import Application, Stamp
from pfdf.domain.suggestions import apply_suggestions
from pfdf.generated import nwdaf
from pfdf.store import records
from pfdf.store.change import Change
from pfdf.store.store import Store


def suggest(
    store: Store, determinations: Sequence[nwdaf.PfdDeterminationInfo], min_confidence: int, stamp: Stamp
) -> None:
    """Merge the suggestions of one notification into the applications that it names, in one write."""

    def merge_suggestions(application: Application) -> Application:
        suggestions: list[nwdaf.SuggestedPfdInfo] = []
        for determination in determinations:
            if determination["appId"] == application.id:
                suggestions += determination["suggPfdInfoList"]
        suggested_pfds = apply_suggestions(application.suggested, suggestions, min_confidence)
        return application.suggest(suggested_pfds, stamp)

    application_ids = {determination["appId"] for determination in determinations}
    _edit_applications(store, application_ids, merge_suggestions)


def withdraw_suggestions(store: Store, application_ids: Collection[str], stamp: Stamp) -> None:
    """Remove all suggested PFDs from these applications."""
    _edit_applications(store, application_ids, lambda application: application.suggest({}, stamp))


def _edit_applications(
    store: Store, application_ids: Collection[str], edit: Callable[[Application], Application]
) -> None:
    """Store what `edit` makes of each application, unless it returns the very same object."""
    if not application_ids:
        return
    names = [records.APPLICATION + application_id for application_id in application_ids]

    def decide(change: Change) -> None:
        for old in change.read(*names):
            new = edit(old)
            if new is not old:
                change.put(new, keep_history=True)

    store.write(decide, acknowledged=True)
