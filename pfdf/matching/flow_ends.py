"""Tells the server's end of a flow description from the UE's end, and compares an end with an address or a port."""

from ipaddress import IPv4Address, IPv6Address

from pfdf.domain.flows import Flow, FlowEndpoint, Network

IPV4_BITS = 32
IPV6_BITS = 128
PORT_COUNT = 65536

# An IPv4-mapped address is ::ffff:0:0/96, followed by the IPv4 address (RFC 4291 clause 2.5.5.2).
_MAPPED_PREFIX = 0xFFFF
_MAPPED_PREFIX_BITS = IPV6_BITS - IPV4_BITS
_IPV4_MASK = (1 << IPV4_BITS) - 1


def ends_of(flow: Flow) -> tuple[FlowEndpoint, FlowEndpoint]:
    """Return the server's end and the UE's end, with IPv4-mapped networks turned into IPv4.

    The standard has the server first in an `out` rule, and last in an `in` rule. People write it either way, so the
    direction decides only if neither end looks more like a server's.
    """
    source_likeness = _likeness_to_a_server(flow.source)
    destination_likeness = _likeness_to_a_server(flow.destination)
    if source_likeness == destination_likeness:
        source_is_server = flow.direction == "out"
    else:
        source_is_server = source_likeness > destination_likeness
    source = _unmapped_end(flow.source)
    destination = _unmapped_end(flow.destination)
    return (source, destination) if source_is_server else (destination, source)


def server_end(flow: Flow) -> FlowEndpoint:
    server, _ = ends_of(flow)
    return server


def allows_address(end: FlowEndpoint, address: IPv4Address | IPv6Address) -> bool:
    """Whether an address fits an end. A negated network allows only addresses of its own family."""
    network = end.network
    if network is None:
        return True
    if address.max_prefixlen != network.address_bits:
        return False
    host_bits = network.address_bits - network.prefix_length
    is_in_network = int(address) >> host_bits == network.address >> host_bits
    return not is_in_network if end.negated else is_in_network


def lists_port(end: FlowEndpoint, port: int) -> bool:
    """Whether a port is in one of the ranges that an end names. A range includes both its bounds."""
    return any(low <= port <= high for low, high in end.ports)


def unmapped(network: Network) -> Network:
    """Turn an IPv4-mapped network, such as `::ffff:10.1.2.0/120`, into IPv4. Return any other as it is."""
    is_mapped = (
        network.address_bits == IPV6_BITS
        and network.address >> IPV4_BITS == _MAPPED_PREFIX
        and network.prefix_length >= _MAPPED_PREFIX_BITS
    )
    if not is_mapped:
        return network
    return Network(IPV4_BITS, network.address & _IPV4_MASK, network.prefix_length - _MAPPED_PREFIX_BITS)


def _likeness_to_a_server(end: FlowEndpoint) -> tuple[bool, bool, bool]:
    """Return the signs of a server's end, the strongest first, so that two ends can be compared by them."""
    narrows_the_addresses = end.network is not None and end.network.prefix_length > 0
    is_not_the_ues_address = not end.assigned
    names_ports = bool(end.ports)
    return is_not_the_ues_address, narrows_the_addresses, names_ports


def _unmapped_end(end: FlowEndpoint) -> FlowEndpoint:
    if end.network and end.network.address_bits == IPV6_BITS:
        return end._replace(network=unmapped(end.network))
    return end
