"""Writes the PFDs that came from an NWDAF."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

from pfdf.domain.application import Application, Stamp
from pfdf.domain.suggestions import revised
from pfdf.generated import nwdaf
from pfdf.store import records
from pfdf.store.change import Change
from pfdf.store.store import Store


def suggest(store: Store, found: Sequence[nwdaf.PfdDeterminationInfo], min_confidence: int, stamp: Stamp) -> None:
    def edit(application: Application) -> Application:
        suggestions = (each for info in found if info["appId"] == application.id for each in info["suggPfdInfoList"])
        return application.suggest(revised(application.suggested, suggestions, min_confidence), stamp)

    _edit(store, {info["appId"] for info in found}, edit)


def withdraw(store: Store, application_ids: Collection[str], stamp: Stamp) -> None:
    _edit(store, application_ids, lambda application: application.suggest({}, stamp))


def _edit(store: Store, application_ids: Collection[str], edit: Callable[[Application], Application]) -> None:
    def decide(change: Change) -> None:
        for old in change.read(*(records.APPLICATION + key for key in application_ids)):
            if (new := edit(old)) is not old:
                change.put(new, remember=True)

    if application_ids:
        store.write(decide, acknowledged=True)
