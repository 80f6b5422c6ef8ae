"""Pairs the DNS answers that go to UEs with the queries that those UEs sent. An answer without one is ignored."""

from typing import NamedTuple

from cachetools import TTLCache

from pfdf.packets.naming.dns import answers_query, read_answer
from pfdf.packets.naming.lookups import Lookup
from pfdf.packets.naming.packet import Packet

_MAX_OPEN_QUERIES = 100_000
_QUERY_SECONDS = 30  # No client waits longer for an answer.
_KEPT_QUERY_BYTES = 512  # The header and the question fit in these.
_ID_BYTES = 2


class _QueryKey(NamedTuple):
    """What an answer has in common with its query."""

    ue: bytes
    ue_port: int
    resolver: bytes
    id: bytes


class DnsWatch:
    """Sees the DNS packets between UEs and the resolvers."""

    def __init__(self) -> None:
        self._queries: TTLCache[_QueryKey, bytes] = TTLCache(_MAX_OPEN_QUERIES, _QUERY_SECONDS)

    def query(self, packet: Packet) -> None:
        """Take in a packet from a UE."""
        key = _QueryKey(packet.source, packet.source_port, packet.destination, packet.payload[:_ID_BYTES])
        self._queries[key] = packet.payload[:_KEPT_QUERY_BYTES]

    def answer(self, packet: Packet) -> Lookup | None:
        """Take in a packet to a UE. Return what it says, if it answers that UE's query with addresses."""
        key = _QueryKey(packet.destination, packet.destination_port, packet.source, packet.payload[:_ID_BYTES])
        query = self._queries.get(key)
        if query is None or not answers_query(packet.payload, query):
            return None
        self._queries.pop(key, None)
        return read_answer(packet.payload)
