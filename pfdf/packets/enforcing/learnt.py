"""The addresses that DNS answers have given a name, and the kernel's maps of them.

With these maps the kernel can guess a connection's application from its very first packet, which a mark for routing
needs. They follow the order of `pfdf.packets.naming.judge`: one map has each UE's own latest lookup of an address, and
another the latest by anyone.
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
_GRACE_SECONDS = 30  # The kernel's time-out of an element is this much later than ours. It matters once we are gone.
_ANYONE = b""  # It stands in place of a UE's address.


class _Element(NamedTuple):
    """What one of the kernel's maps should say of an address."""

    claims: Claims
    """They are empty for a UE whose own lookup matches nothing, so that another's does not count for it."""
    names: Names
    until: float


_ElementsOfAddress = dict[bytes, _Element]
"""By the UE's address, or _ANYONE."""


class KernelElement(NamedTuple):
    """An element of one of these maps, as an earlier run left it."""

    addresses: list[str]
    """The UE's if it has one, and then the server's."""
    comment: str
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
        self._wanted: dict[bytes, _ElementsOfAddress] = {}
        self._written: dict[bytes, _ElementsOfAddress] = {}
        self._outdated_addresses: set[bytes] = set()
        self._maps: Table = {}  # As they were when they were last written whole.
        self._targets: Table = {}  # The chains to which their elements lead.
        self._version = 0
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
        if self.lookups.count >= MAX_LOOKUPS and not self.lookups.known_names(ue, address).own:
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
        *ue, address = (ip_address(text).packed for text in element.addresses)
        names = tuple(element.comment.split())
        if names:
            self.remember(ue[0] if ue else _ANYONE, names, address, now + element.seconds_left - _GRACE_SECONDS)

    def expire(self, now: float) -> None:
        """Forget the lookups whose time is over."""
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
        if whole or not self._maps or self._has_stale_element(outdated_addresses, now):
            self._written = {}
            self._targets = {}
            self._version += 1
            maps = self._write_missing(self._wanted, now)
            self._maps = {name: item._replace(version=self._version) for name, item in maps.items()}
        else:
            maps = self._write_missing(outdated_addresses, now)
            additions = {name: item for name, item in maps.items() if item.lines}
        return {**self._targets, **self._maps, **_chains()}, additions

    def _update_wanted(self, address: bytes) -> None:
        latest_lookups = self.lookups.latest_of_each_ue(address)
        claims = {names: self._claims_of(names, address) for names in {lookup.names for lookup in latest_lookups}}
        self._wanted.pop(address, None)
        if not any(claims.values()):
            return

        def element(lookup: Remembered) -> _Element:
            return _Element(claims[lookup.names], lookup.names, lookup.until + _GRACE_SECONDS)

        # A UE that asks over one IP version and connects over the other has another address then.
        elements = {lookup.ue: element(lookup) for lookup in latest_lookups if len(lookup.ue) == len(address)}
        if claims[latest_lookups[-1].names]:
            elements[_ANYONE] = element(latest_lookups[-1])
        self._wanted[address] = elements

    def _has_stale_element(self, outdated_addresses: Iterable[bytes], now: float) -> bool:
        for address in outdated_addresses:
            wanted = self._wanted.get(address, {})
            for ue, written in self._written.get(address, {}).items():
                if ue not in wanted or wanted[ue].claims != written.claims:
                    return True
        soon = now + _GRACE_SECONDS / 2
        return any(element.until < soon for elements in self._written.values() for element in elements.values())

    def _write_missing(self, addresses: Iterable[bytes], now: float) -> Table:
        """Note the elements of these addresses as written, and return maps with those that were not yet."""
        lines: dict[str, list[str]] = {name: [] for name in map_names()}
        for address in addresses:
            for ue, element in self._wanted.get(address, {}).items():
                written = self._written.setdefault(address, {})
                if ue not in written:
                    written[ue] = element
                    name = _map_name(ip_version_of(address), is_own=ue != _ANYONE)
                    lines[name].append(self._element_text(ue, address, element, now))

        maps = {}
        for ip in IP_VERSIONS.values():
            for is_own, key_type in ((False, ip.address_type), (True, f"{ip.address_type} . {ip.address_type}")):
                name = _map_name(ip, is_own)
                maps[name] = Item("map", f"type {key_type} : verdict; flags timeout;", tuple(lines[name]))
        return maps

    def _element_text(self, ue: bytes, address: bytes, element: _Element, now: float) -> str:
        verdict = "return"
        if element.claims:
            target = self._address_maps.target(element.claims)
            self._targets |= target.items
            verdict = f"goto {target.name}"
        key = " . ".join(address_text(part) for part in (ue, address) if part)
        timeout = max(math.ceil(element.until - now), 1)
        comment = _comment(element.names)
        return f"{key} timeout {timeout}s{comment} : {verdict}"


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


def _chains() -> Table:
    """A packet that these chains do not send to a guess goes back, and on to the flow descriptions."""
    return {
        f"learnt_{direction.name}": Item("chain", "", tuple(_lookup_rules(direction.ue, direction.server)))
        for direction in DIRECTIONS
    }


def _lookup_rules(ue_letter: str, server_letter: str) -> Iterator[str]:
    for ip in IP_VERSIONS.values():
        server = f"{ip.keyword} {server_letter}addr"
        yield f"{ip.keyword} {ue_letter}addr . {server} vmap @{_map_name(ip, is_own=True)}"
        yield f"{server} vmap @{_map_name(ip, is_own=False)}"
