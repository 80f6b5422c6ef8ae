"""Adds up what each application and each UE has carried. It does no I/O.

The kernel counts a connection's first packets for its guess. When the verdict is another, all that the connection has
carried until then is moved here, so the counts that we report differ from the kernel's own.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import TTLCache

from pfdf.packets.enforcing.counters import Amount, UeCounter
from pfdf.packets.enforcing.layout import MAX_UE_COUNTERS, UE_COUNTER_SECONDS, UNRECOGNISED, chain_of, counter_name
from pfdf.packets.enforcing.table import DIRECTIONS, IP_VERSIONS, Direction, address_text

_MAX_UE_TALLIES = MAX_UE_COUNTERS * len(IP_VERSIONS) * len(DIRECTIONS)
_UE_TALLY_SECONDS = UE_COUNTER_SECONDS + 60  # A tally must outlive its counter, or that would be counted again.
_MAX_NAMES = 10_000  # A UE can make up any number of names. At this many, the rarer half is forgotten.
_SHOWN_NAMES = 10


class Counts(NamedTuple):
    """What an application has carried."""

    packets_up: int = 0
    bytes_up: int = 0
    packets_down: int = 0
    bytes_down: int = 0


class UeKey(NamedTuple):
    """One series of --per-ue."""

    application_id: str
    ue: str
    direction: str


class NameCount(NamedTuple):
    """A name that no application matches, and how many connections have had it."""

    name: str
    connections: int


@dataclass(frozen=True)
class Totals:
    """All counts at one moment."""

    applications: Mapping[str, Counts] = field(default_factory=dict)
    ue_bytes: Mapping[UeKey, int] = field(default_factory=dict)
    unrecognised: Counts = field(default_factory=Counts)
    frequent_names: list[NameCount] = field(default_factory=list)


class _Tally:
    """A total that follows a counter of the kernel's, with corrections. It never falls, as Prometheus requires."""

    __slots__ = ("correction", "last_reading", "total")

    def __init__(self) -> None:
        self.total = 0
        self.correction = 0
        """What is yet to be added. If it is negative, it is set off against what the counter gains."""
        self.last_reading = 0

    def update(self, reading: int | None) -> int:
        """Take in the counter's present value, and return the total.

        None means that it was not listed. That is no reset: the kernel may skip an element while others expire.
        """
        if reading is None:
            reading = self.last_reading
        was_reset = reading < self.last_reading
        gain = self.correction + reading - (0 if was_reset else self.last_reading)
        self.last_reading = reading
        self.total += max(gain, 0)
        self.correction = min(gain, 0)
        return self.total


class _CounterTallies:
    """The tallies for one named counter."""

    def __init__(self) -> None:
        self.packets = _Tally()
        self.bytes = _Tally()


class Ledger:
    """Keeps the tallies. An application's id is None for traffic that is not recognised."""

    def __init__(self, *, counts_each_ue: bool) -> None:
        self._counts_each_ue = counts_each_ue
        self._by_counter: dict[str, _CounterTallies] = {}
        self._by_ue: TTLCache[UeKey, _Tally] = TTLCache(_MAX_UE_TALLIES, _UE_TALLY_SECONDS)
        self._names = Counter[str]()

    def move(self, ue: bytes, direction: Direction, amount: Amount, guess: str | None, verdict: str | None) -> None:
        """Move traffic from the application for which the kernel has counted it to the right one."""
        for application_id, sign in ((guess, -1), (verdict, 1)):
            tallies = self._tallies(_counter_name(application_id, direction))
            tallies.packets.correction += sign * amount.packets
            tallies.bytes.correction += sign * amount.bytes
            if self._counts_each_ue and application_id is not None:
                self._ue_tally(UeKey(application_id, address_text(ue), direction.name)).correction += (
                    sign * amount.bytes
                )

    def note_unrecognised(self, name: str) -> None:
        """Count a connection whose name no application matches."""
        self._names[name] += 1
        if len(self._names) > _MAX_NAMES:
            self._names = Counter(dict(self._names.most_common(_MAX_NAMES // 2)))

    def forget(self, application_id: str) -> None:
        """Drop the counts of an application that has been removed."""
        for direction in DIRECTIONS:
            self._by_counter.pop(_counter_name(application_id, direction), None)

    def totals(
        self,
        application_ids: Iterable[str],
        readings: Mapping[str, Amount],
        ue_readings: Iterable[UeCounter],
        ids_by_number: Mapping[int, str],
    ) -> Totals:
        """Take in the kernel's counters, and return the totals."""
        applications = {application_id: self._counts(application_id, readings) for application_id in application_ids}
        bytes_by_ue = {
            UeKey(ids_by_number[number], address_text(ue), direction.name): amount.bytes
            for ue, number, direction, amount in ue_readings
            if number in ids_by_number
        }
        for key, reading in bytes_by_ue.items():
            tally = self._by_ue.get(key)
            if tally is None or tally.last_reading != reading:
                self._ue_tally(key)
        ue_bytes = {}
        for key, tally in list(self._by_ue.items()):
            if key.application_id not in applications:
                self._by_ue.pop(key, None)
            elif total := tally.update(bytes_by_ue.get(key)):
                ue_bytes[key] = total
        names = [NameCount(*pair) for pair in self._names.most_common(_SHOWN_NAMES)]
        return Totals(applications, ue_bytes, self._counts(None, readings), names)

    def _counts(self, application_id: str | None, readings: Mapping[str, Amount]) -> Counts:
        values = []
        for direction in DIRECTIONS:
            name = _counter_name(application_id, direction)
            reading = readings.get(name, Amount())
            tallies = self._tallies(name)
            values += [tallies.packets.update(reading.packets), tallies.bytes.update(reading.bytes)]
        return Counts(*values)

    def _tallies(self, name: str) -> _CounterTallies:
        if name not in self._by_counter:
            self._by_counter[name] = _CounterTallies()
        return self._by_counter[name]

    def _ue_tally(self, key: UeKey) -> _Tally:
        """Return a UE's tally, and start its time in the cache anew."""
        tally = self._by_ue.get(key) or _Tally()
        self._by_ue[key] = tally
        return tally


def _counter_name(application_id: str | None, direction: Direction) -> str:
    return counter_name(UNRECOGNISED if application_id is None else chain_of(application_id), direction)
