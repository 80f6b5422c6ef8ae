"""From PFDs and DNS answers to the table that they call for. It does no input or output."""

import math
from collections.abc import Iterable, Mapping
from ipaddress import ip_address
from operator import itemgetter
from typing import Any

from pfdf.matching.index import Index
from pfdf.matching.matcher import Matcher
from pfdf.matching.patterns import PLAIN_NAME
from pfdf.matching.traffic import Traffic
from pfdf.packets.lookups import Lookup
from pfdf.packets.ruleset import MAX_COMMENT, Layout, Table, address_text
from pfdf.packets.verdicts import WIDTHS, Enforceable, Profile, enforceable, intervals, named_claims, ranked

MAX_LEARNT, _NAMES = 100_000, 8  # addresses; lookups that are kept for one
MAX_TTL = 7 * 86_400
GRACE = 30
"""Seconds by which the kernel's time-out of a learnt address is later than ours. It matters only once we are gone."""

Address = tuple[int, int]
"""Its width, and its number."""


class Rules:
    def __init__(self, layout: Layout, *, learns: bool, floor: float) -> None:
        self._layout, self._learns, self._floor = layout, learns, floor
        self.applications: dict[str, Enforceable] = {}
        self._names, self._own, self._flows = Matcher({}), Table(), layout.flows(dict.fromkeys(WIDTHS, ()))
        self._lookups: dict[Address, dict[tuple[str, ...], float]] = {}
        self._verdicts: dict[Address, tuple[Profile, str]] = {}
        """For each learnt address, the claims on it, and the names behind those."""
        self._written: dict[Address, tuple[Profile, float]] = {}
        self._maps, self._rewrites = Table(), 0

    def change(self, changes: Mapping[str, Mapping[str, Any]]) -> None:
        """Applications with their PFDs; none for one that is gone."""
        touched, flows_differ = Index[str](), False
        for key, pfds in changes.items():
            new, old = enforceable(key, pfds, learns=self._learns), self.applications.pop(key, None)
            flows_differ |= new.flows != (old.flows if old else {})
            for each in filter(None, (new, old) if self._lookups else ()):
                touched.add(key, each.names)
            self._names.set_application(key, new.names)
            own = self._layout.application(key)
            if pfds:
                self.applications[key] = new
                self._own.update(own)
            for name in () if pfds else own:
                self._own.pop(name, None)
        if flows_differ:
            blocks = sorted(
                (each for one in self.applications.values() for each in one.flows.items()), key=itemgetter(0)
            )
            self._flows = self._layout.flows({width: intervals(blocks, width) for width in WIDTHS})
        for address, lookups in list(self._lookups.items()):
            if any(True for names in lookups for name in names for _ in touched.candidates(Traffic(name))):
                self._judge(address)

    def learn(self, lookup: Lookup, now: float) -> bool:
        """False if there is no room for it."""
        return self.recall(lookup.names, lookup.addresses, now + max(min(lookup.ttl, MAX_TTL), self._floor))

    def recall(self, names: tuple[str, ...], addresses: Iterable[str], until: float) -> bool:
        for parsed in map(ip_address, addresses) if any(map(self._names.matches, map(Traffic, names))) else ():
            if (address := (parsed.max_prefixlen, int(parsed))) not in self._lookups and len(
                self._lookups
            ) >= MAX_LEARNT:
                return False
            lookups = self._lookups.setdefault(address, {})
            is_new, lookups[names] = names not in lookups, max(until, lookups.get(names, 0))
            if len(lookups) > _NAMES:
                del lookups[min(lookups, key=lookups.__getitem__)]
            if is_new:
                self._judge(address)
        return True

    def expire(self, now: float) -> None:
        for address, lookups in list(self._lookups.items()):
            if min(lookups.values()) <= now:
                self._lookups[address] = {names: until for names, until in lookups.items() if until > now}
                self._judge(address)

    @property
    def learnt(self) -> int:
        return len(self._verdicts)

    def table(self, now: float, *, whole: bool = False) -> tuple[Table, Table]:
        """What the kernel should hold, and the elements by which its maps of learnt addresses merely grow.

        Those maps are written anew only if an element differs, or is near its time-out, or with `whole`.
        """
        verdicts = self._verdicts
        rewrite = (
            whole
            or not self._maps
            or any(
                verdicts.get(address, ((),))[0] != profile or until < now + GRACE / 2
                for address, (profile, until) in self._written.items()
            )
        )
        self._written = {} if rewrite else self._written
        fresh, maps = [address for address in verdicts if address not in self._written], Table()
        for width in WIDTHS:
            maps |= self._layout.learnt(width, [self._element(each, now) for each in fresh if each[0] == width])
        if rewrite:
            self._rewrites += 1
            self._maps = {name: item._replace(version=self._rewrites) for name, item in maps.items()}
        table = self._layout.frame() | self._own | self._flows | self._maps
        for profile in {profile for profile, _ in verdicts.values()}:
            table |= self._layout.target(profile)[1]
        return table, {} if rewrite else {name: item for name, item in maps.items() if item.lines}

    def _element(self, address: Address, now: float) -> str:
        """It jumps, so that traffic which no name's PFD claims goes on to the flows. The comment outlives a restart."""
        (profile, names), until = self._verdicts[address], max(self._lookups[address].values()) + GRACE
        self._written[address] = profile, until
        timeout, target = max(math.ceil(until - now), 1), self._layout.target(profile)[0]
        return f'{address_text(*address)} timeout {timeout}s comment "{names}" : jump {target}'

    def _judge(self, address: Address) -> None:
        """An alias counts only if the names before it match nothing: a CDN's name says less than its customer's."""
        profile, names = Profile(), list[str]()
        for chain in self._lookups[address]:
            for name in chain:
                if found := self._names.matches(Traffic(name)):
                    names += (
                        [name] if PLAIN_NAME.fullmatch(name) and len(" ".join([*names, name])) <= MAX_COMMENT else []
                    )
                    for key, match in found:
                        blocks = self.applications[key].flows_of_names[match.pfd_id]
                        profile = ranked(profile, named_claims(blocks, match.rank, *address))
                    break
        self._verdicts.pop(address, None)
        if profile:
            self._verdicts[address] = profile, " ".join(names)
        if not self._lookups[address]:
            del self._lookups[address]
