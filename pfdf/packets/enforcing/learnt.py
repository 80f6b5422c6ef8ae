"""The addresses that DNS answers have given a name, and the kernel's maps of them.

With these maps the kernel can guess a connection's application from its very first packet, which a mark for routing
needs. Each IP version has two, which are tried in the order of `pfdf.packets.naming.judge`:

    map             has                              an element
    learnt_own_ip   each UE's own latest lookup      10.45.0.2 . 192.0.2.7 timeout 330s comment "a.com" : goto CHAIN
    learnt_ip       the latest lookup by anyone      192.0.2.7 timeout 330s comment "a.com" : goto CHAIN

CHAIN picks among the claims on that address: the applications that match the name, each for its ports (`claims.py`).

A DNS answer gets there in three steps:

1. `remember` adds it to the lookups, and marks its address as outdated.
2. `table` works out the elements that are wanted for each outdated address.
3. `table` compares those with the elements that are written. New ones are appended to the maps. We never change or
   delete a single element (`table.py` says why), so any other difference has all maps written anew.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from ipaddress import ip_address
from typing import NamedTuple

from pfdf.matching.patterns import PLAIN_NAME
from pfdf.packets.enforcing.address_maps import AddressMaps
from pfdf.packets.enforcing.claims import Claims
from pfdf.packets.enforcing.table import (
    DIRECTIONS,
    IP_VERSIONS,
    MAX_COMMENT_CHARACTERS,
    Direction,
    IpVersion,
    Item,
    Table,
    address_text,
    ip_version_of,
)
from pfdf.packets.naming.lookups import Lookups, Names, Remembered

MAX_LOOKUPS = 100_000
"""So many pairs of a UE and an address are remembered."""
_MAX_LOOKUPS_FOR_UNLISTED = MAX_LOOKUPS // 2
_LOOKUPS_CHECKED_IN_A_SECOND = 10_000  # This keeps the search for expired ones under 1 % of the time.
# The kernel drops an element this long after its lookup has expired. As a rule we have removed it by then, so the
# kernel's time-out matters only once this process is gone.
_GRACE_SECONDS = 30
_ANYONE = b""  # In place of a UE's address, for an element of the map that holds for all UEs.


class _Element(NamedTuple):
    """What one of the kernel's maps should say of an address."""

    claims: Claims
    """They are empty for a UE whose own lookup matches nothing, so that another's does not count for it."""
    names: Names
    until: float
    """When the kernel drops it, by the monotonic clock."""


_ElementsOfAddress = dict[bytes, _Element]
"""By the UE's address, or _ANYONE."""


class KernelElement(NamedTuple):
    """An element of one of these maps, as an earlier run left it."""

    addresses: list[str]
    """The UE's if it has one, and then the server's."""
    comment: str
    """The name that was looked up and its aliases, with spaces between them."""
    seconds_left: float


def map_names() -> list[str]:
    """The names of all maps of learnt addresses."""
    return [_map_name(ip, is_own) for ip in IP_VERSIONS.values() for is_own in (False, True)]


class LearntAddresses:
    """Keeps the lookups, and knows how the kernel's maps differ from them.

    `claims_of` gives the claims that a name and its aliases make on an address.
    """

    def __init__(self, address_maps: AddressMaps, claims_of: Callable[[Names, bytes], Claims]) -> None:
        self.lookups = Lookups()
        self._address_maps = address_maps
        self._claims_of = claims_of
        self._outdated_addresses: set[bytes] = set()  # Their entries in `_wanted` must be worked out again.
        # By the server's address: what the kernel's maps should have, and what `table` has given out for them.
        self._wanted: dict[bytes, _ElementsOfAddress] = {}
        self._written: dict[bytes, _ElementsOfAddress] = {}
        self._maps: Table = {}  # As they were when they were last written whole, without later additions.
        self._target_chains: Table = {}  # The chains to which the written elements lead, with the maps that those use.
        self._maps_version = 0  # A new version has the kernel's maps emptied and filled again.
        self._expiry_due_at = 0.0

    @property
    def count(self) -> int:
        """How many addresses have a name that an application matches."""
        return len(self._wanted)

    @property
    def has_news(self) -> bool:
        """Whether the kernel's maps may be outdated."""
        return bool(self._outdated_addresses)

    def remember(self, ue: bytes, names: Names, address: bytes, until: float) -> bool:
        """Take in a lookup. Return False if there is no room for it."""
        is_full = self.lookups.count >= MAX_LOOKUPS
        if is_full and not self.lookups.known_names(ue, address).own:  # A pair that is known needs no more room.
            return False
        self.lookups.remember(ue, names, address, until)
        self._outdated_addresses.add(address)
        return True

    def remember_unlisted(self, ue: bytes, names: Names, address: bytes, until: float) -> None:
        """Take in a lookup that no application matches. Most are such, so they get only a part of the room.

        It matters because it keeps another UE's lookup of that address from counting for this UE.
        """
        if self.lookups.count < _MAX_LOOKUPS_FOR_UNLISTED or address in self._wanted:
            self.remember(ue, names, address, until)

    def recall(self, element: KernelElement, now: float) -> None:
        """Take in what an earlier run had learnt."""
        names = tuple(element.comment.split())
        if not names:
            return
        addresses = [ip_address(text).packed for text in element.addresses]
        ue = addresses[0] if len(addresses) > 1 else _ANYONE
        until = now + element.seconds_left - _GRACE_SECONDS
        self.remember(ue, names, addresses[-1], until)

    def expire(self, now: float) -> None:
        """Forget the lookups whose time is over. The more there are to search, the less often this does so."""
        if now >= self._expiry_due_at:
            self._outdated_addresses.update(self.lookups.forget_expired(now))
            self._expiry_due_at = now + self.lookups.count / _LOOKUPS_CHECKED_IN_A_SECOND

    def names_changed(self, is_affected: Callable[[str], bool]) -> None:
        """Take note that the applications for some names may have changed."""
        for address in self.lookups.addresses():
            names = {name for lookup in self.lookups.latest_of_each_ue(address) for name in lookup.names}
            if any(map(is_affected, names)):
                self._outdated_addresses.add(address)

    def table(self, now: float, *, whole: bool) -> tuple[Table, Table]:
        """Return this part of the table, and the elements by which its maps merely grow since the last call.

        The maps are written anew only with `whole`, or if an element differs or is near its time-out in the kernel.
        """
        outdated_addresses = self._outdated_addresses
        self._outdated_addresses = set()
        for address in outdated_addresses:
            self._update_wanted(address)

        additions: Table = {}
        if whole or not self._maps or self._has_wrong_element(outdated_addresses) or self._has_expiring_element(now):
            self._rewrite_maps(now)
        else:
            maps = self._write_missing(outdated_addresses, now)
            additions = {name: item for name, item in maps.items() if item.lines}
        return self._target_chains | self._maps | _lookup_chains(), additions

    def _update_wanted(self, address: bytes) -> None:
        """Work out the elements for an address. It gets none unless some UE's lookup of it matches an application."""
        latest_lookups = self.lookups.latest_of_each_ue(address)
        distinct_names = {lookup.names for lookup in latest_lookups}
        claims_by_names = {names: self._claims_of(names, address) for names in distinct_names}
        self._wanted.pop(address, None)
        if not any(claims_by_names.values()):
            return

        def element(lookup: Remembered) -> _Element:
            return _Element(claims_by_names[lookup.names], lookup.names, lookup.until + _GRACE_SECONDS)

        elements: _ElementsOfAddress = {}
        for lookup in latest_lookups:
            # A UE that asked over the other IP version will connect from another address, which we do not know.
            is_same_ip_version = len(lookup.ue) == len(address)
            if is_same_ip_version:
                elements[lookup.ue] = element(lookup)
        latest_of_all = element(latest_lookups[-1])
        if latest_of_all.claims:
            elements[_ANYONE] = latest_of_all
        self._wanted[address] = elements

    def _has_wrong_element(self, addresses: Iterable[bytes]) -> bool:
        """Whether a written element of one of these addresses is no longer wanted, or should lead elsewhere."""
        for address in addresses:
            wanted = self._wanted.get(address, {})
            for ue, written in self._written.get(address, {}).items():
                if ue not in wanted or wanted[ue].claims != written.claims:
                    return True
        return False

    def _has_expiring_element(self, now: float) -> bool:
        """Whether the kernel will soon drop an element. A repeated lookup does not prolong one that is written."""
        soon = now + _GRACE_SECONDS / 2
        return any(element.until < soon for elements in self._written.values() for element in elements.values())

    def _rewrite_maps(self, now: float) -> None:
        """Start over, with maps that have exactly the wanted elements."""
        self._written = {}
        self._target_chains = {}
        self._maps_version += 1
        maps = self._write_missing(self._wanted, now)
        self._maps = {name: item._replace(version=self._maps_version) for name, item in maps.items()}

    def _write_missing(self, addresses: Iterable[bytes], now: float) -> Table:
        """Return maps with the elements that these addresses still lack. From now on those count as written."""
        lines: dict[str, list[str]] = {name: [] for name in map_names()}
        for address in addresses:
            for ue, element in self._wanted.get(address, {}).items():
                written = self._written.setdefault(address, {})
                if ue not in written:
                    written[ue] = element
                    name = _map_name(ip_version_of(address), is_own=ue != _ANYONE)
                    verdict = self._add_target(element.claims)
                    lines[name].append(_element_text(ue, address, element, verdict, now))
        return _maps_with(lines)

    def _add_target(self, claims: Claims) -> str:
        """Keep the chain that picks among these claims, and return the nft verdict that leads to it."""
        if not claims:
            return "return"  # This skips the map for all UEs.
        target = self._address_maps.target(claims)
        self._target_chains |= target.items
        return f"goto {target.name}"


def _maps_with(lines_by_map_name: dict[str, list[str]]) -> Table:
    maps = {}
    for ip in IP_VERSIONS.values():
        for is_own in (False, True):
            name = _map_name(ip, is_own)
            key_type = f"{ip.address_type} . {ip.address_type}" if is_own else ip.address_type
            maps[name] = Item("map", f"type {key_type} : verdict; flags timeout;", tuple(lines_by_map_name[name]))
    return maps


def _element_text(ue: bytes, address: bytes, element: _Element, verdict: str, now: float) -> str:
    key = address_text(address)
    if ue != _ANYONE:
        key = f"{address_text(ue)} . {key}"
    timeout = max(math.ceil(element.until - now), 1)
    return f"{key} timeout {timeout}s{_comment(element.names)} : {verdict}"


def _comment(names: Names) -> str:
    """A comment with as many of the names as fit, from which the next run learns them again."""
    text = ""
    for name in names:
        longer_text = f"{text} {name}".strip()
        if PLAIN_NAME.fullmatch(name) and len(longer_text) <= MAX_COMMENT_CHARACTERS:
            text = longer_text
    return f' comment "{text}"' if text else ""


def _map_name(ip: IpVersion, is_own: bool) -> str:
    return f"learnt_own_{ip.keyword}" if is_own else f"learnt_{ip.keyword}"


def _lookup_chains() -> Table:
    """The chains that look a packet up in the maps. One that they do not find goes on to the flow descriptions."""
    return {f"learnt_{direction.name}": Item("chain", "", tuple(_lookup_rules(direction))) for direction in DIRECTIONS}


def _lookup_rules(direction: Direction) -> Iterator[str]:
    for ip in IP_VERSIONS.values():
        ue = f"{ip.keyword} {direction.ue}addr"  # For the uplink, these are `ip saddr` and `ip daddr`.
        server = f"{ip.keyword} {direction.server}addr"
        yield f"{ue} . {server} vmap @{_map_name(ip, is_own=True)}"
        yield f"{server} vmap @{_map_name(ip, is_own=False)}"
