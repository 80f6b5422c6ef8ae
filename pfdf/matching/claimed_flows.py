"""Turns a flow description into spans of the server's addresses and ports, which can be sorted and compared.

All addresses lie on one line of numbers, with those of IPv6 after those of IPv4. A rule gives one ClaimedFlow for each
of its ranges of ports. `permit out 6 from 10.0.0.0/24 80,443 to assigned` gives two:

    addresses (10.0.0.0, 10.0.1.0)   ports (80, 81)     protocol 6
    addresses (10.0.0.0, 10.0.1.0)   ports (443, 444)   protocol 6

A negated network gives twice as many: for the addresses before it, and for those after it.
"""

from functools import lru_cache
from typing import NamedTuple

from pfdf.domain.flows import PROTOCOLS_WITH_PORTS, FlowEndpoint, Network, parse_flow
from pfdf.matching.flow_ends import IPV4_BITS, IPV6_BITS, PORT_COUNT, server_end
from pfdf.matching.spans import Span, spans_meet

_IPV6_START = 1 << IPV4_BITS
_ALL_ADDRESSES = (0, _IPV6_START + (1 << IPV6_BITS))
_ALL_PORTS = (0, PORT_COUNT)


class ClaimedFlow(NamedTuple):
    """The traffic of one span of addresses at one span of ports: a flow description, or a part of one."""

    addresses: Span[int]
    ports: Span[int]
    protocol: int | None
    """None stands for all protocols."""
    entry: str
    """The flow description that it comes from."""

    def meets(self, other: "ClaimedFlow") -> bool:
        """Whether some packet belongs to both."""
        shared_protocol = other.protocol if self.protocol is None else self.protocol
        if other.protocol not in (None, shared_protocol):
            return False
        # A rule for a protocol without ports has all ports here. It shares nothing with a rule that asks for some.
        if shared_protocol not in PROTOCOLS_WITH_PORTS and self.ports != other.ports:
            return False
        return spans_meet(self.addresses, other.addresses) and spans_meet(self.ports, other.ports)


ALL_FLOWS = ClaimedFlow(_ALL_ADDRESSES, _ALL_PORTS, protocol=None, entry="")
"""What a PFD without flow descriptions allows."""


@lru_cache(maxsize=1 << 17)
def claimed_flows(rule: str) -> tuple[ClaimedFlow, ...]:
    """Return what a flow description claims. A `deny` rule claims nothing."""
    flow = parse_flow(rule)
    if flow.action != "permit":
        return ()
    server = server_end(flow)
    port_spans = [(low, high + 1) for low, high in server.ports] or [_ALL_PORTS]
    return tuple(
        ClaimedFlow(addresses, ports, flow.protocol, rule)
        for addresses in _address_spans(server)
        for ports in port_spans
    )


def network_span(network: Network) -> Span[int]:
    """Return the span of a network's addresses. Bits of its address beyond the prefix are ignored."""
    size = 1 << (network.address_bits - network.prefix_length)
    family_start = 0 if network.address_bits == IPV4_BITS else _IPV6_START
    start = family_start + network.address // size * size
    return start, start + size


def _address_spans(server: FlowEndpoint) -> list[Span[int]]:
    if server.network is None:
        return [_ALL_ADDRESSES]
    if not server.negated:
        return [network_span(server.network)]
    network_start, network_end = network_span(server.network)
    family_start, family_end = network_span(Network(server.network.address_bits, 0, 0))
    around = [(family_start, network_start), (network_end, family_end)]
    return [(start, end) for start, end in around if start < end]
