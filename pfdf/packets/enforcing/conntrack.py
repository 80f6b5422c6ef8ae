"""Reads and changes the kernel's connection tracking (linux/netfilter/nfnetlink_conntrack.h)."""

import sys
from collections.abc import Iterator
from select import select
from typing import NamedTuple

from pfdf.packets.enforcing import netlink
from pfdf.packets.enforcing.counters import Amount
from pfdf.packets.enforcing.layout import VERDICT_LABEL
from pfdf.packets.enforcing.table import ip_version_of

_CHANGE = 0x100
_GET = 0x101

# The types of attributes. A connection has an original direction, which is that of its first packet, and a reply.
_ORIGINAL = 1
_REPLY = 2
_MARK = 8
_ORIGINAL_COUNTERS = 9
_REPLY_COUNTERS = 10
_MARK_MASK = 21
_LABELS = 22
_LABELS_MASK = 23
# Within a direction
_ADDRESSES = 1
_TRANSPORT = 2
_SOURCE_BY_SIZE = {4: 1, 16: 3}  # The destination's type is one more.
_PROTOCOL = 1
_SOURCE_PORT = 2
_DESTINATION_PORT = 3
# Within the counters
_PACKETS = 1
_BYTES = 2

_VERDICT_LABEL = (1 << VERDICT_LABEL).to_bytes(16, sys.byteorder)


class ConnectionKey(NamedTuple):
    """What tells one TCP or UDP connection from all others."""

    ue: bytes
    ue_port: int
    server: bytes
    server_port: int
    protocol: int


class Tracked:
    """What the kernel knows of one connection."""

    def __init__(self, attributes: netlink.Attributes) -> None:
        self._attributes = attributes
        self.mark = int.from_bytes(attributes.get(_MARK, b""))
        labels = int.from_bytes(attributes.get(_LABELS, b""), sys.byteorder)
        self.has_verdict = bool(labels >> VERDICT_LABEL & 1)

    @property
    def key_if_ue_began(self) -> ConnectionKey:
        """Its key, if the UE has sent its first packet. That is the usual case."""
        return _parse_direction(self._attributes[_ORIGINAL])

    @property
    def key_if_server_began(self) -> ConnectionKey:
        """Its key otherwise."""
        return _parse_direction(self._attributes[_REPLY])

    def amounts(self, key: ConnectionKey) -> tuple[Amount, Amount]:
        """All that it has carried so far: uplink, and then downlink."""
        original = _parse_counters(self._attributes.get(_ORIGINAL_COUNTERS, b""))
        reply = _parse_counters(self._attributes.get(_REPLY_COUNTERS, b""))
        return (original, reply) if self.key_if_ue_began == key else (reply, original)


class Conntrack:
    """A socket for requests about single connections. Each raises FileNotFoundError if the kernel has no such one."""

    def __init__(self, mark_mask: int) -> None:
        self._socket = netlink.open_socket()
        self._mark_mask = mark_mask

    def get(self, key: ConnectionKey) -> Tracked:
        """Look a connection up."""
        self._socket.send(_request(_GET, key))
        return self._receive_connection()

    def store_verdict(self, key: ConnectionKey, number: int) -> Tracked:
        """Put an application's number into our bits of the mark. Return the connection as it is just afterwards."""
        verdict = (
            netlink.attribute(_MARK, number.to_bytes(4))
            + netlink.attribute(_MARK_MASK, self._mark_mask.to_bytes(4))
            + netlink.attribute(_LABELS, _VERDICT_LABEL)
            + netlink.attribute(_LABELS_MASK, _VERDICT_LABEL)
        )
        # In one call, so that hardly a packet passes between the change and the reading of the counters.
        self._socket.send(_request(_CHANGE, key, verdict) + _request(_GET, key))
        try:
            return self._receive_connection()  # The change has no answer, unless it fails.
        except OSError:
            self._discard_other_answers()
            raise

    def close(self) -> None:
        self._socket.close()

    def _receive_connection(self) -> Tracked:
        (message,) = netlink.parse_messages(self._socket.recv(netlink.MAX_DATAGRAM_BYTES))
        return Tracked(message.attributes)

    def _discard_other_answers(self) -> None:
        """The kernel answers before `send` returns, so whatever belongs to the last request is here by now."""
        while select([self._socket], [], [], 0)[0]:
            self._socket.recv(netlink.MAX_DATAGRAM_BYTES)


def all_connections() -> Iterator[Tracked]:
    """Yield every connection of this network namespace, ours or not."""
    return map(Tracked, netlink.dump(netlink.request(_GET, b"", flags=netlink.DUMP)))


def _request(kind: int, key: ConnectionKey, other_attributes: bytes = b"") -> bytes:
    """A request about one connection. The kernel finds it by either of its directions, so the uplink will do."""
    source_type = _SOURCE_BY_SIZE[len(key.ue)]
    addresses = netlink.nested(
        _ADDRESSES, netlink.attribute(source_type, key.ue), netlink.attribute(source_type + 1, key.server)
    )
    transport = netlink.nested(
        _TRANSPORT,
        netlink.attribute(_PROTOCOL, bytes([key.protocol])),
        netlink.attribute(_SOURCE_PORT, key.ue_port.to_bytes(2)),
        netlink.attribute(_DESTINATION_PORT, key.server_port.to_bytes(2)),
    )
    uplink = netlink.nested(_ORIGINAL, addresses, transport)
    return netlink.request(kind, uplink + other_attributes, family=ip_version_of(key.ue).family)


def _parse_direction(data: bytes) -> ConnectionKey:
    """The key of a connection whose uplink this direction is."""
    parts = netlink.parse_attributes(data)
    source, destination = netlink.parse_attributes(parts[_ADDRESSES]).values()
    transport = netlink.parse_attributes(parts[_TRANSPORT])
    source_port = int.from_bytes(transport.get(_SOURCE_PORT, b""))
    destination_port = int.from_bytes(transport.get(_DESTINATION_PORT, b""))
    return ConnectionKey(source, source_port, destination, destination_port, transport[_PROTOCOL][0])


def _parse_counters(data: bytes) -> Amount:
    counters = netlink.parse_attributes(data)
    return Amount(int.from_bytes(counters.get(_PACKETS, b"")), int.from_bytes(counters.get(_BYTES, b"")))
