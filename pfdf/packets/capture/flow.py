"""A flow of a capture: its ends, how much it carried, and what names its server.

A capture may show one packet several times, as in its tunnel on N3 and again on N6. So packets are counted by stream,
and a flow adds up those of its streams that are not copies of another (see `copies.py`):

    CapturedFlow   10.45.0.2:50000 with 192.0.2.7:443, over TCP
      Stream         uplink, from the Viewpoint "eth0, in one tunnel"
      Stream         uplink, from the Viewpoint "eth1": a copy of the first
      Stream         downlink, from ...

`table.py` makes these objects, and fills them in as it reads packets.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from pfdf.matching.traffic import Traffic
from pfdf.packets.naming.dns import DnsStream
from pfdf.packets.naming.lookups import KnownNames
from pfdf.packets.naming.opening import Opening
from pfdf.packets.naming.packet import Packet

_PRIVATE_NETWORKS = [
    ip_network(network) for network in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7")
]


@lru_cache(maxsize=4096)  # A UE's address is in many flows.
def _is_private(packed_address: bytes) -> bool:
    address = ip_address(packed_address)
    return any(address in network for network in _PRIVATE_NETWORKS)


class End(NamedTuple):
    """One end of a flow. The address has 4 or 16 bytes. Some protocols have no ports."""

    address: bytes
    port: int | None

    def is_private(self) -> bool:
        """Whether the address is of a kind that UEs are given, and that servers on the internet do not have."""
        return _is_private(self.address)


@dataclass(eq=False)
class Viewpoint:
    """A place at which a capture sees packets: one device in one direction, inside some number of tunnels.

    There is only one object for each place, so that they compare quickly, by identity.
    """

    device_number: int
    tunnel_depth: int = 0

    @cached_property
    def inside_tunnel(self) -> "Viewpoint":
        """The place of the packets that a tunnel at this place carries."""
        return Viewpoint(self.device_number, self.tunnel_depth + 1)


@dataclass(slots=True, eq=False)
class CapturedFlow:
    """One connection, or else all packets of one protocol between two ends. It has both directions."""

    number: int
    """How many flows began before it."""
    first_sender: End
    first_receiver: End
    protocol: int

    # The sums over both directions. They are set when the whole capture has been read.
    packets: int = 0
    bytes: int = 0

    # What names its server
    opening: Opening = field(default_factory=Opening)
    """Reads the first packets, and has the names that they state."""
    looked_up_end: End | None = None
    """The end whose address a DNS answer has given, if any has."""
    known_names: KnownNames = field(default_factory=KnownNames)
    """The names that were looked up for that address."""

    # What is still to be done with its packets
    wants_packets: bool = True
    """Whether its next packet must be read for names, and not only counted."""
    wants_lookup: bool = True
    """Whether to search the DNS answers at its next packet: at first, and again once one has named an end of it."""
    dns_stream: DnsStream | None = None
    """Collects the server's messages, if this flow is itself DNS over TCP."""

    # What tells when a new connection begins between the same ends, and with it a new flow
    first_syn: Packet | None = None
    """A later SYN is compared with it, since one that is only sent again begins nothing."""
    is_closed: bool = False
    """Whether it has had a FIN or a reset."""
    next_opening: Opening | None = None
    """Reads late QUIC handshake packets. If they state another name, it becomes the new flow's `opening`."""

    def other_end(self, end: End) -> End:
        return self.first_receiver if end == self.first_sender else self.first_sender

    def called_end(self) -> End | None:
        """The end that was sent a SYN, a hello or a request, or else the one whose address was looked up."""
        if self.opening.client:
            return self.other_end(End(*self.opening.client))
        return self.looked_up_end

    def possible_servers(self) -> list[End]:
        """The ends that may be the server, the likelier first. A capture does not say which end is the UE.

        The server is the end that was called, or the only public one. If a host on the internet connects to a UE, these
        differ, and both count. Without either sign, both ends count, and the one with the lower port comes first.
        """
        ends = [self.first_receiver, self.first_sender]
        servers = []
        if called_end := self.called_end():
            servers.append(called_end)
        public_ends = [end for end in ends if not end.is_private()]
        if len(public_ends) == 1 and public_ends[0] not in servers:
            servers.append(public_ends[0])
        if servers:
            return servers
        return sorted(ends, key=lambda end: end.port or 0)

    def as_traffic(self, server: End) -> Traffic:
        """The flow's addresses, ports and protocol as a matcher takes them, if this end is the server."""
        ue = self.other_end(server)
        return Traffic(
            address=ip_address(server.address),
            port=server.port,
            protocol=self.protocol,
            ue_address=ip_address(ue.address),
            ue_port=ue.port,
        )


@dataclass(slots=True, eq=False)
class Stream:
    """The packets of one direction of a flow, as they were seen from one viewpoint."""

    flow: CapturedFlow
    viewpoint: Viewpoint
    source: End
    destination: End
    packets: int = 0
    bytes: int = 0
    copies: "list[Stream] | None" = None
    """This stream and all others that have the same packets, or None if no other has. They share the one list."""
    is_repetition: bool = False
    """Whether its flow gets the same packets from another stream, so that these need not be read for names."""
