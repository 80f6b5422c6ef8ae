"""A flow of a capture: its ends, how much it carried, and what names its server."""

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
        return Viewpoint(self.device_number, self.tunnel_depth + 1)


@dataclass(slots=True, eq=False)
class CapturedFlow:
    """One connection, or else all packets of one protocol between two ends. It has both directions."""

    number: int
    """How many flows began before it."""
    first_sender: End
    first_receiver: End
    protocol: int
    packets: int = 0
    """This and `bytes` are set when the whole capture has been read."""
    bytes: int = 0

    opening: Opening = field(default_factory=Opening)
    known_names: KnownNames = field(default_factory=KnownNames)
    """The DNS answers that had given the address of `looked_up_end`."""
    looked_up_end: End | None = None
    dns_stream: DnsStream | None = None
    """Only for DNS over TCP."""

    wants_packets: bool = True
    """Whether its next packet must be read for names, and not only counted."""
    wants_lookup: bool = True
    """Whether a DNS answer may have come for it since its last packet."""
    first_syn: Packet | None = None
    is_closed: bool = False
    """Whether it has had a FIN or a reset."""
    next_opening: Opening | None = None
    """Reads late QUIC handshake packets, which may be those of a new connection."""

    def other_end(self, end: End) -> End:
        return self.first_receiver if end == self.first_sender else self.first_sender

    def called_end(self) -> End | None:
        """The end that was sent a SYN, a hello or a request, or else the one whose address was looked up."""
        if self.opening.client:
            return self.other_end(End(*self.opening.client))
        return self.looked_up_end

    def possible_servers(self) -> list[End]:
        """The ends that may be the server, the likelier first. A capture does not say which end is the UE.

        If a host on the internet connects to a UE, both count: the UE was called, and the host alone is public.
        """
        ends = [self.first_receiver, self.first_sender]
        servers = []
        if called_end := self.called_end():
            servers.append(called_end)
        public_ends = [end for end in ends if not end.is_private()]
        if len(public_ends) == 1 and public_ends != servers:
            servers += public_ends
        return servers or sorted(ends, key=lambda end: end.port or 0)

    def place(self, server: End) -> Traffic:
        """The flow's addresses, ports and protocol, if this end is the server."""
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
    """All streams that have the same packets, with this one. They share the list."""
    is_repetition: bool = False
    """Whether its flow gets the same packets from another stream, so that these need not be read for names."""
