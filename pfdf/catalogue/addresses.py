"""Reads IP addresses as people write them: alone, as a network, as a range, or ending in stars."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_address, summarize_address_range

from pfdf.domain.flows import FlowError, parse_network

# These three are loose on purpose. They tell what the writer meant, so that a mistyped address is reported as one
# and not taken for a domain name.
_LOOKS_LIKE_NETWORK = re.compile(r"[0-9.]+(/.*)?|[0-9a-fA-F]*:[0-9a-fA-F.]*:[0-9a-fA-F:.]*(/.*)?")
_LOOKS_LIKE_RANGE = re.compile(  # Word processors turn the hyphen into an en dash.
    r"(?P<first>\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F:]+) ?[-\u2013] ?(?P<last>[0-9a-fA-F:.]+)"
)
_LOOKS_LIKE_STARRED_ADDRESS = re.compile(r"[0-9]+\.[0-9*x.-]*[0-9*x]", re.IGNORECASE)

_STARRED_ADDRESS = re.compile(r"(?P<fixed>(?:\d+\.){1,3})[*x](\.[*x])*", re.IGNORECASE)
_IPV4_OCTETS = 4


def parse_networks(text: str) -> list[str] | None:
    """Return the networks that cover exactly an address, a CIDR block, a range, or an address such as `192.0.2.*`.

    Returns None if the text looks like none of these. Raises FlowError if it looks like one but is faulty.
    """
    if _LOOKS_LIKE_NETWORK.fullmatch(text):
        _check_network(text)
        return [text]
    if match := _LOOKS_LIKE_RANGE.fullmatch(text):
        return _networks_of_range(match["first"], match["last"], text)
    if _LOOKS_LIKE_STARRED_ADDRESS.fullmatch(text):
        return _networks_of_starred_address(text)
    return None


def _check_network(text: str) -> None:
    address_bits, address, prefix_length = parse_network(text)
    host_mask = (1 << (address_bits - prefix_length)) - 1
    if address & host_mask:
        raise FlowError(f"{text} has address bits beyond its prefix length: is the host meant, or the network?")


def _networks_of_range(first: str, last: str, as_written: str) -> list[str]:
    """Return the fewest networks that cover a range. Its end may be just the last octet, as in `192.0.2.1-9`."""
    if "." in first and last.isdecimal():
        leading_octets, _, _ = first.rpartition(".")
        last = f"{leading_octets}.{last}"
    try:
        networks: list[IPv4Network | IPv6Network] = list(summarize_address_range(ip_address(first), ip_address(last)))
    except (ValueError, TypeError):  # The TypeError is for an IPv4 address at one end and IPv6 at the other.
        raise FlowError(f"{as_written[:80]!r} is not a range of addresses from low to high") from None
    return [str(network.network_address if network.num_addresses == 1 else network) for network in networks]


def _networks_of_starred_address(text: str) -> list[str]:
    """Read `192.0.2.*`, `10.x.x.x` or `10.*`, in which every octet after the fixed ones may have any value."""
    match = _STARRED_ADDRESS.fullmatch(text)
    if not match or len(text.split(".")) > _IPV4_OCTETS:
        raise FlowError(f"{text[:80]!r} is not an address, a range, or an address that ends in stars")
    fixed_octets = match["fixed"].removesuffix(".").split(".")
    free_octet_count = _IPV4_OCTETS - len(fixed_octets)
    first = ".".join(fixed_octets + ["0"] * free_octet_count)
    last = ".".join(fixed_octets + ["255"] * free_octet_count)
    return _networks_of_range(first, last, text)
