"""Pairs the DNS answers that go to phones with the queries that phones sent. An answer without one is ignored."""

from typing import NamedTuple

import dns.exception
import dns.message
from cachetools import TTLCache
from dns.rdataclass import IN
from dns.rdatatype import AAAA, A

_PENDING, _PATIENCE = 100_000, 30  # queries; seconds


class Lookup(NamedTuple):
    names: tuple[str, ...]
    """The name that was asked for, and then its aliases."""
    addresses: list[str]
    ttl: int


class Lookups:
    def __init__(self) -> None:
        self._asked: TTLCache[tuple[bytes, ...], bytes] = TTLCache(_PENDING, _PATIENCE)

    def query(self, packet: bytes) -> None:
        phone, resolver, udp = _split(packet)
        if len(udp) > 20:
            self._asked[phone, udp[:2], resolver, udp[8:10]] = udp[8:520]

    def answer(self, packet: bytes) -> Lookup | None:
        resolver, phone, udp = _split(packet)
        if not (asked := self._asked.get(key := (phone, udp[2:4], resolver, udp[8:10]))):
            return None
        try:
            answer = dns.message.from_wire(udp[8:], ignore_trailing=True)
            query = dns.message.from_wire(asked, question_only=True)
            if not (isinstance(answer, dns.message.QueryMessage) and query.is_response(answer)):
                return None
            self._asked.pop(key, None)
            chain = answer.resolve_chaining()
        except (dns.exception.DNSException, ValueError):
            return None
        if not chain.answer or chain.answer.rdclass != IN or chain.answer.rdtype not in (A, AAAA):
            return None
        names = [*(each.name for each in chain.cnames), chain.canonical_name]
        texts = tuple(name.to_text(omit_final_dot=True).lower() for name in names)
        if any("\\" in text for text in texts):  # A label with a dot in it must not pass for two.
            return None
        return Lookup(texts, [each.address for each in chain.answer], chain.minimum_ttl)


def _split(packet: bytes) -> tuple[bytes, bytes, bytes]:
    """The source, the destination, and the UDP datagram."""
    if packet[0] >> 4 == 4:
        return packet[12:16], packet[16:20], packet[(packet[0] & 15) * 4 :]
    return packet[8:24], packet[24:40], packet[40:] if packet[6] == 17 else b""
