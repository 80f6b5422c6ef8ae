"""Which addresses a callback may lead to, and how its URI is shown.

SMFs and AFs choose their callback URIs, so without a rule they could aim our requests at anything that we can reach.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from urllib.parse import urlsplit

IpAddress = IPv4Address | IPv6Address
IpNetwork = IPv4Network | IPv6Network

_NEVER_CALLED = [
    # Link-local addresses, where most clouds serve a machine's metadata and credentials
    ip_network("169.254.0.0/16"),
    ip_network("fe80::/10"),
    # The metadata services that lie elsewhere
    ip_network("100.100.100.200"),  # Alibaba
    ip_network("168.63.129.16"),  # Azure
    ip_network("192.0.0.192"),  # Oracle
    ip_network("fd00:ec2::/32"),  # AWS
    ip_network("fd20:ce::254"),  # Google
    ip_network("fd00:c1::a9fe:a9fe"),  # Oracle
    # Addresses of no single host: unspecified, multicast, reserved and broadcast
    ip_network("0.0.0.0/8"),
    ip_network("::"),
    ip_network("224.0.0.0/3"),
    ip_network("ff00::/8"),
]
_ENDING_IN_IPV4 = [
    ip_network("::ffff:0:0/96"),  # IPv4-mapped
    ip_network("64:ff9b::/96"),  # NAT64
    ip_network("::/96"),  # IPv4-compatible
]
# These are not public, although `is_global` may say so.
_ALSO_PRIVATE = [
    ip_network("fec0::/10"),  # site-local
    ip_network("64:ff9b:1::/48"),  # NAT64 for local use
]


@dataclass(frozen=True)
class CallbackRule:
    """The operator's rule for the addresses at which one kind of party, such as SMFs or AFs, may be called."""

    allowed: Sequence[IpNetwork] = ()
    """If there are any, the only networks that may be called."""
    denied: Sequence[IpNetwork] = ()
    """Networks that may not be called, even if they are also allowed."""
    private: bool = False
    """Whether, with no `allowed` list, private and loopback addresses may be called."""

    def objection(self, address_text: str) -> str | None:
        """Why an IP address may not be called; None if it may."""
        address = ip_address(address_text)
        final_address = _unwrap_ipv4(address)
        both_forms = {address, final_address}
        if _any_within(both_forms, _NEVER_CALLED):
            return "a link-local, metadata or multicast address"

        is_denied = _any_within(both_forms, self.denied)
        is_allowed = _any_within(both_forms, self.allowed)
        if is_denied or (self.allowed and not is_allowed):
            return "outside the networks allowed for callbacks"

        is_public = final_address.is_global and not _any_within(both_forms, _ALSO_PRIVATE)
        if is_allowed or is_public or self.private:
            return None
        return "a private or loopback address"


def _unwrap_ipv4(address: IpAddress) -> IpAddress:
    """The IPv4 address that an IPv6 address stands for. Any other address is returned as it is."""
    if isinstance(address, IPv4Address):
        return address
    if address.is_loopback:  # ::1 lies within ::/96, but does not stand for 0.0.0.1.
        return address
    if _any_within({address}, _ENDING_IN_IPV4):
        return IPv4Address(address.packed[-4:])
    if address.sixtofour:
        return address.sixtofour
    if address.teredo:
        _server, client = address.teredo
        return client
    return address


def _any_within(addresses: set[IpAddress], networks: Sequence[IpNetwork]) -> bool:
    return any(address in network for address in addresses for network in networks)


def without_secrets(uri: str) -> str:
    """A callback URI as operators are shown it: without its user and its query, which may hold secrets."""
    parts = urlsplit(uri)
    _, _, host_and_port = parts.netloc.rpartition("@")
    return f"{parts.scheme}://{host_and_port}{parts.path}"
