"""Matches much traffic against a catalogue that may change, as `pfdf classify` and `pfdf enforce` do.

One PFD can have thousands of entries, and trying them all for each packet would be slow. So the index here leads to
single entries, not to applications. A PFD is then cut down to the entries that the index names, and matched as usual.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

from pfdf.domain.flows import FlowError
from pfdf.matching.index import Index
from pfdf.matching.match import Match, Precedence, match_pfds, precedence
from pfdf.matching.pfds import LIST_NAMES, ListName, Pfd, Pfds, count_entries
from pfdf.matching.traffic import Traffic

Catalogue = Mapping[str, Pfds]
"""The PFDs of each application, by the application's id."""

_Lists = dict[ListName, list[str]]
"""Some entries of one PFD, by the list that has them."""

_MAX_TOLERATED_STALE_ENTRIES = 10_000  # So few cost too little to be worth building the index anew.


class _IndexedEntry(NamedTuple):
    """One entry of one PFD."""

    application_id: str
    pfd_id: str
    list_name: ListName
    text: str


class Matcher:
    """A catalogue with an index of its entries."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue: dict[str, Pfds] = {}
        self._entries: dict[str, set[_IndexedEntry]] = {}
        """The entries that each application has at present. The index, which only grows, has stale ones too."""
        self._entry_counts: dict[str, int] = {}
        self._index = Index[_IndexedEntry]()
        self._stale_count = 0
        for application_id, pfds in catalogue.items():
            self.set_application(application_id, pfds)

    def set_application(self, application_id: str, pfds: Pfds, entry_count: int | None = None) -> None:
        """Add an application, or replace its PFDs. Without PFDs, the application is removed.

        If `pfds` are only a part of the application, pass the `entry_count` of the whole.
        """
        old_entries = self._entries.pop(application_id, set())
        new_entries = _entries_of(application_id, pfds)
        self.catalogue.pop(application_id, None)
        self._entry_counts.pop(application_id, None)
        if new_entries:
            self.catalogue[application_id] = pfds
            self._entries[application_id] = new_entries
            self._entry_counts[application_id] = entry_count or count_entries(pfds)
        self._stale_count += len(old_entries - new_entries)
        if self._is_index_mostly_stale():
            self._rebuild_index()
        else:
            self._add_to_index(new_entries - old_entries)

    def matches(self, traffic: Traffic) -> list[tuple[str, Match]]:
        """Return the matches that depend on nothing unknown, each with its application's id.

        The first is that of the winner: the application that the traffic counts as.
        """
        matches = []
        for (application_id, pfd_id), candidate_lists in self._candidate_lists(traffic).items():
            pfd = self.catalogue[application_id][pfd_id]
            if any(name in pfd and name not in candidate_lists for name in LIST_NAMES):
                continue  # One of its lists has no entry that could match.
            shortened_pfd = cast(Pfd, {**pfd, **candidate_lists})
            for match in match_pfds({pfd_id: shortened_pfd}, traffic, self._entry_counts[application_id]):
                if not match.unknown:
                    matches.append((application_id, match))
        return sorted(matches, key=_winner_first)

    def _candidate_lists(self, traffic: Traffic) -> dict[tuple[str, str], _Lists]:
        """Return the present entries that the traffic could match, by application id and PFD id."""
        lists_by_pfd: dict[tuple[str, str], _Lists] = {}
        for entry in self._index.candidates(traffic):
            if entry in self._entries.get(entry.application_id, ()):
                lists = lists_by_pfd.setdefault((entry.application_id, entry.pfd_id), {})
                lists.setdefault(entry.list_name, []).append(entry.text)
        return lists_by_pfd

    def _is_index_mostly_stale(self) -> bool:
        if self._stale_count <= _MAX_TOLERATED_STALE_ENTRIES:
            return False
        return self._stale_count > sum(map(len, self._entries.values()))

    def _rebuild_index(self) -> None:
        self._index = Index()
        self._stale_count = 0
        for entries in self._entries.values():
            self._add_to_index(entries)

    def _add_to_index(self, entries: Iterable[_IndexedEntry]) -> None:
        for entry in entries:
            pfd_of_one_entry = cast(Pfd, {entry.list_name: [entry.text]})
            try:
                self._index.add(entry, {entry.pfd_id: pfd_of_one_entry})
            except (FlowError, OSError, ValueError):
                continue  # PFDs that were fetched from another PFDF may have a flow description that means nothing.


def _entries_of(application_id: str, pfds: Pfds) -> set[_IndexedEntry]:
    return {
        _IndexedEntry(application_id, pfd_id, list_name, text)
        for pfd_id, pfd in pfds.items()
        for list_name in LIST_NAMES
        for text in pfd.get(list_name, ())
    }


def _winner_first(application_match: tuple[str, Match]) -> Precedence:
    application_id, match = application_match
    return precedence(application_id, match.rank)
