"""Remembers which name each UE has looked up for each server address."""

from collections.abc import Sequence
from typing import NamedTuple

Names = tuple[str, ...]
"""The name that was asked for, and then its aliases (CNAME targets) in order."""


class Lookup(NamedTuple):
    """What one DNS answer says."""

    names: Names
    addresses: Sequence[bytes]
    """Each has 4 or 16 bytes."""
    ttl: int
    """For how many seconds the answer is valid."""


class Remembered(NamedTuple):
    """One UE's lookup of a name that led to some address."""

    ue: bytes
    names: Names
    until: float


class KnownNames(NamedTuple):
    """The lookups that led to one server's address, as one UE sees them. In each list, the latest comes first."""

    own: Sequence[Names] = ()
    others: Sequence[Names] = ()


class Lookups:
    """The recent lookups of all UEs, by the server's address.

    A popular address is looked up under many names by many UEs, so only each UE's latest few names for it are kept.
    """

    _NAMES_FOR_EACH_UE = 4
    _MAX_OTHER_UES = 8  # whose lookups `known_names` gives

    def __init__(self) -> None:
        # By address and then by UE. The UE that looked the address up last comes last, and its latest lookup first.
        self._by_address: dict[bytes, dict[bytes, list[Remembered]]] = {}
        self.count = 0
        """How many pairs of a UE and an address have a lookup."""

    def remember(self, ue: bytes, names: Names, address: bytes, until: float) -> None:
        """Note that a UE was given an address for these names. It counts until that time; see `forget_expired`."""
        by_ue = self._by_address.setdefault(address, {})
        earlier = by_ue.pop(ue, None)
        if earlier is None:
            self.count += 1
        other_names = [lookup for lookup in earlier or () if lookup.names != names]
        by_ue[ue] = [Remembered(ue, names, until), *other_names][: self._NAMES_FOR_EACH_UE]

    def known_names(self, ue: bytes, address: bytes) -> KnownNames:
        """What this UE and the others have looked up for an address."""
        by_ue = self._by_address.get(address)
        if not by_ue:
            return KnownNames()
        own = [lookup.names for lookup in by_ue.get(ue, ())]
        others: list[Names] = []
        for other_ue in reversed(by_ue):
            if len(others) >= self._MAX_OTHER_UES:
                break
            if other_ue != ue:
                others.append(by_ue[other_ue][0].names)
        return KnownNames(own, others)

    def addresses(self) -> list[bytes]:
        """All addresses that have a lookup."""
        return list(self._by_address)

    def latest_of_each_ue(self, address: bytes) -> list[Remembered]:
        """Each UE's latest lookup of an address. The latest of all comes last."""
        return [lookups[0] for lookups in self._by_address.get(address, {}).values()]

    def forget_expired(self, now: float) -> list[bytes]:
        """Forget the lookups whose time is over, and return the addresses that had any."""
        changed_addresses = []
        for address, by_ue in list(self._by_address.items()):
            expired_ues = [ue for ue, lookups in by_ue.items() if any(lookup.until <= now for lookup in lookups)]
            for ue in expired_ues:
                by_ue[ue] = [lookup for lookup in by_ue[ue] if lookup.until > now]
                if not by_ue[ue]:
                    del by_ue[ue]
                    self.count -= 1
            if expired_ues:
                changed_addresses.append(address)
            if not by_ue:
                del self._by_address[address]
        return changed_addresses
