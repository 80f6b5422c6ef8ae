"""Follows each connection through its first packets, stores its verdict, and keeps that current when PFDs change.

A connection is **opening** while we read its first packets, and **judged** once its verdict is in connection tracking.
We remember the names of judged ones, so that we can judge them again. Both tables are bounded. A connection that gets
no verdict goes on under the kernel's guess.
"""

from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Literal, NamedTuple

from pfdf.matching.traffic import Traffic
from pfdf.packets.enforcing.conntrack import ConnectionKey, Conntrack, Tracked, all_connections
from pfdf.packets.enforcing.counts import Ledger
from pfdf.packets.enforcing.layout import COPIED_PACKETS
from pfdf.packets.enforcing.rules import Rules
from pfdf.packets.enforcing.table import DIRECTIONS
from pfdf.packets.naming.findings import Evidence
from pfdf.packets.naming.judge import best_name, claimants
from pfdf.packets.naming.lookups import KnownNames
from pfdf.packets.naming.opening import Opening
from pfdf.packets.naming.packet import Packet

_MAX_OPENING = 5_000  # Each may hold some 30 kB of a handshake.
_MAX_JUDGED = 200_000  # Each takes under 1 kB as a rule, and a few kB at most.
_KEPT_CERTIFICATE_NAMES = 4
_NO_VERDICT = 0  # No application has this number, so a connection that is given it goes back to the kernel's guess.
_OPENING_SECONDS = 10  # One that has not stated a name by then is not expected to.
# Copies that were made before a verdict still arrive after it. For this long they are ignored unchecked.
_LATE_COPY_SECONDS = 0.1

MissReason = Literal["too_many", "mark_in_use", "not_storable"]
MISS_REASONS: tuple[MissReason, ...] = ("too_many", "mark_in_use", "not_storable")
"""Why a connection may get no verdict.

Too many were opening at once; another program uses our bits of its mark; it began before the table was there, or its
application has no number.
"""


@dataclass(slots=True)
class _OpeningConnection:
    """A connection whose first packets we are reading."""

    began_at: float
    opening: Opening = field(default_factory=Opening)
    packet_count: int = 0


class _JudgedConnection(NamedTuple):
    """What a connection was judged by. Its DNS names stay as they were, even when their time is over."""

    evidence: Evidence
    known_names: KnownNames
    judged_at: float
    is_missed: bool = False
    """Whether its verdict could not be stored."""


class Connections:
    """The UEs' TCP and UDP connections."""

    def __init__(self, rules: Rules, conntrack: Conntrack, ledger: Ledger) -> None:
        self._rules = rules
        self._conntrack = conntrack
        self._ledger = ledger
        self._opening: OrderedDict[ConnectionKey, _OpeningConnection] = OrderedDict()
        self._judged: OrderedDict[ConnectionKey, _JudgedConnection] = OrderedDict()
        self.verdict_count = 0
        self.missed = Counter[MissReason]()

    @property
    def judged_count(self) -> int:
        """How many judged connections we remember. Some may have ended since the last sweep."""
        return len(self._judged)

    def read(self, key: ConnectionKey, packet: Packet, guessed_number: int, now: float) -> None:
        """Take in one of a connection's first packets, and the number of the application that the kernel guessed."""
        if key in self._judged:
            if not self._is_reused(key, packet, now):
                return
            del self._judged[key]

        connection = self._opening.get(key)
        if connection is None or (packet.opens_connection and connection.packet_count > 1):
            connection = self._begin(key, now)
        connection.packet_count += 1
        connection.opening.read(packet)
        if self._can_be_judged(connection):
            self._give_verdict(key, connection.opening.evidence, guessed_number, now)

    def sweep(self, changed_ids: Collection[str], now: float) -> Iterator[None]:
        """Forget the connections that have ended, and judge the others again if these applications have changed.

        It yields after each connection, so that new ones need not wait for it.
        """
        open_keys = set()
        for tracked in all_connections():
            if tracked.has_verdict:
                key = tracked.key_if_ue_began
                if key not in self._judged and tracked.key_if_server_began in self._judged:
                    key = tracked.key_if_server_began
                open_keys.add(key)
                if changed_ids:
                    self._judge_again(key, tracked, changed_ids)
            yield
        ended = [key for key, judged in self._judged.items() if judged.judged_at < now and key not in open_keys]
        for key in ended:
            del self._judged[key]

    def _is_reused(self, key: ConnectionKey, packet: Packet, now: float) -> bool:
        """Whether a packet is of a new connection on the ports of one that we have judged."""
        judged = self._judged[key]
        if judged.is_missed:
            return packet.opens_connection
        if not packet.opens_connection and now < judged.judged_at + _LATE_COPY_SECONDS:
            return False
        try:
            return not self._conntrack.get(key).has_verdict
        except FileNotFoundError:
            return packet.opens_connection

    def _begin(self, key: ConnectionKey, now: float) -> _OpeningConnection:
        self._opening.pop(key, None)
        if len(self._opening) >= _MAX_OPENING:
            _, oldest = self._opening.popitem(last=False)
            if now < oldest.began_at + _OPENING_SECONDS:
                self.missed["too_many"] += 1
        connection = _OpeningConnection(now)
        self._opening[key] = connection
        return connection

    def _can_be_judged(self, connection: _OpeningConnection) -> bool:
        opening = connection.opening
        if opening.is_complete or connection.packet_count >= COPIED_PACKETS:
            return True
        if opening.evidence.requests:  # Plain HTTP has no certificate.
            return True
        return bool(opening.evidence.server_names) and not self._rules.needs_certificates

    def _give_verdict(self, key: ConnectionKey, evidence: Evidence, guessed_number: int, now: float) -> None:
        try:
            tracked = self._conntrack.get(key)
        except FileNotFoundError:
            # Its first packet has yet to leave, or was dropped. The next packet, if there is one, tries again.
            return
        del self._opening[key]
        if tracked.has_verdict:
            return  # It is from before a restart, and keeps that verdict.

        judged = _JudgedConnection(self._names_to_keep(evidence), self._known_names(key), now)
        application_id = self._winner(key, judged.evidence, judged.known_names)
        number = self._number_of(application_id)
        if tracked.mark & self._rules.policy.connection_mark_mask:
            self._give_up(key, "mark_in_use", now)
            return
        stored = None if number is None else self._store(key, number)
        if stored is None:
            self._give_up(key, "not_storable", now)
            return

        self._remember(key, judged)
        self.verdict_count += 1
        self._count_first_packets(key, stored, guessed_number, application_id)
        if application_id is None and (name := best_name(evidence, judged.known_names)):
            self._ledger.note_unrecognised(name)

    def _names_to_keep(self, evidence: Evidence) -> Evidence:
        """The few names that are worth keeping. A UE can send many long URLs, and a certificate hundreds of names."""

        def matches_nothing(name: str) -> bool:
            return not self._rules.matcher.matches(Traffic(name))

        alternative_names = sorted(evidence.alternative_names, key=matches_nothing)
        return Evidence(
            server_names=evidence.server_names[:1],
            requests=tuple(Traffic(request.host) for request in evidence.requests[:1]),
            common_names=evidence.common_names[:1],
            alternative_names=tuple(alternative_names[:_KEPT_CERTIFICATE_NAMES]),
        )

    def _give_up(self, key: ConnectionKey, reason: MissReason, now: float) -> None:
        """Count a connection as missed. It is remembered, so that its next packets do not count it again."""
        self.missed[reason] += 1
        self._remember(key, _JudgedConnection(Evidence(), KnownNames(), now, is_missed=True))

    def _remember(self, key: ConnectionKey, judged: _JudgedConnection) -> None:
        if len(self._judged) >= _MAX_JUDGED:
            self._judged.popitem(last=False)
        self._judged[key] = judged

    def _count_first_packets(
        self, key: ConnectionKey, tracked: Tracked, guessed_number: int, application_id: str | None
    ) -> None:
        guessed_id = self._rules.numbers.ids.get(guessed_number)
        if guessed_id != application_id:
            for direction, amount in zip(DIRECTIONS, tracked.amounts(key), strict=True):
                self._ledger.move(key.ue, direction, amount, guessed_id, application_id)

    def _judge_again(self, key: ConnectionKey, tracked: Tracked, changed_ids: Collection[str]) -> None:
        present_number = tracked.mark & self._rules.policy.connection_mark_mask
        judged = self._judged.get(key)
        if judged:
            number = self._number_of(self._winner(key, judged.evidence, judged.known_names)) or _NO_VERDICT
        elif self._is_outdated(tracked, present_number, changed_ids):
            number = _NO_VERDICT
        else:
            return
        if number != present_number:
            self._store(key, number)

    def _is_outdated(self, tracked: Tracked, number: int, changed_ids: Collection[str]) -> bool:
        """Whether a change undoes the verdict of a connection whose name we no longer know, as after a restart."""
        if number != self._rules.numbers.unrecognised:
            application_id = self._rules.numbers.ids.get(number)
            return application_id is None or application_id in changed_ids
        # A new flow description may have come for it. We do not know either which of its ends is the UE.
        keys = (tracked.key_if_ue_began, tracked.key_if_server_began)
        return any(self._winner(key, Evidence(), KnownNames()) in changed_ids for key in keys)

    def _known_names(self, key: ConnectionKey) -> KnownNames:
        return self._rules.learnt.lookups.known_names(key.ue, key.server)

    def _winner(self, key: ConnectionKey, evidence: Evidence, known_names: KnownNames) -> str | None:
        place = Traffic(
            address=ip_address(key.server),
            port=key.server_port,
            protocol=key.protocol,
            ue_address=ip_address(key.ue),
            ue_port=key.ue_port,
        )
        application_ids = claimants(self._rules.matcher, place, evidence, known_names)
        return application_ids[0] if application_ids else None

    def _number_of(self, application_id: str | None) -> int | None:
        numbers = self._rules.numbers
        return numbers.unrecognised if application_id is None else numbers.by_id.get(application_id)

    def _store(self, key: ConnectionKey, number: int) -> Tracked | None:
        """Store a verdict. None means that the connection has just ended, or began before labels were in use."""
        try:
            return self._conntrack.store_verdict(key, number)
        except OSError:
            return None
