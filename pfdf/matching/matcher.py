"""Matches much traffic against a catalogue, and looks only at the entries that could fit."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from pfdf.domain.flows import FlowError
from pfdf.domain.pfds import FILTERS
from pfdf.matching.index import Index
from pfdf.matching.match import Match, match_pfds, precedence
from pfdf.matching.traffic import Traffic

Catalogue = Mapping[str, Mapping[str, Any]]
"""For each application, its PFDs by id."""


class _Entry(NamedTuple):
    application: str
    pfd_id: str
    member: str
    text: str


class Matcher:
    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue: dict[str, Mapping[str, Any]] = {}
        self._entries: dict[str, set[_Entry]] = {}
        self._index, self._outdated = Index[_Entry](), 0
        for key, pfds in catalogue.items():
            self.hold(key, pfds)

    def hold(self, key: str, pfds: Mapping[str, Any]) -> None:
        """Without PFDs, the application is gone."""
        old = self._entries.pop(key, set())
        new = {_Entry(key, i, name, text) for i, pfd in pfds.items() for name in FILTERS for text in pfd.get(name, ())}
        self.catalogue.pop(key, None)
        if new:
            self.catalogue[key], self._entries[key] = pfds, new
        added, self._outdated = new - old, self._outdated + len(old - new)
        if self._outdated > 10_000 and self._outdated > sum(map(len, self._entries.values())):  # An index only grows.
            added, self._index, self._outdated = set().union(*self._entries.values()), Index(), 0
        for entry in added:
            with suppress(FlowError, OSError, ValueError):  # Another PFDF may hold a flow that means nothing.
                self._index.add(entry, {"": {entry.member: [entry.text]}})

    def matches(self, traffic: Traffic) -> list[tuple[str, Match]]:
        """Those that are certain, the winner first."""
        fitting: dict[tuple[str, str], dict[str, list[str]]] = {}
        for entry in self._index.candidates(traffic):
            if entry in self._entries.get(entry.application, ()):
                fitting.setdefault(entry[:2], {}).setdefault(entry.member, []).append(entry.text)
        found = []
        for (key, pfd_id), lists in fitting.items():
            pfd = self.catalogue[key][pfd_id]
            if all(name in lists for name in FILTERS if name in pfd):
                found += [(key, each) for each in match_pfds({pfd_id: {**pfd, **lists}}, traffic) if not each.unknown]
        return sorted(found, key=lambda each: precedence(each[0], each[1].rank))
