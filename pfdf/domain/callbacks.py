"""Which addresses a callback may lead to. Callback URIs come from outside, so they could aim us at anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from urllib.parse import urlsplit

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_NEVER = [
    ip_network(network)
    for network in (
        *("169.254.0.0/16", "fe80::/10"),  # link-local, where most clouds serve metadata
        *("100.100.100.200", "168.63.129.16", "192.0.0.192"),  # the metadata of Alibaba, Azure and Oracle
        *("fd00:ec2::/32", "fd20:ce::254", "fd00:c1::a9fe:a9fe"),  # that of AWS, Google and Oracle over IPv6
        *("0.0.0.0/8", "::", "224.0.0.0/3", "ff00::/8"),  # no single host
    )
]
_CARRY_IPV4 = [ip_network(network) for network in ("::ffff:0:0/96", "64:ff9b::/96", "::/96")]
_NOT_PUBLIC = [ip_network(network) for network in ("fec0::/10", "64:ff9b:1::/48")]


@dataclass(frozen=True)
class CallbackRule:
    allowed: Sequence[Network] = ()
    """If any, the only networks to call."""
    denied: Sequence[Network] = ()
    private: bool = False
    """Whether, with no `allowed` list, private and loopback addresses may be called."""

    def objection(self, text: str) -> str | None:
        """Why the address may not be called; None if it may."""
        address = ip_address(text)
        forms = {address, _inner(address)}
        if _within(forms, _NEVER):
            return "a link-local, metadata or multicast address"
        if _within(forms, self.denied) or (self.allowed and not _within(forms, self.allowed)):
            return "outside the networks allowed for callbacks"
        public = _inner(address).is_global and not _within(forms, _NOT_PUBLIC)
        return None if public or self.private or self.allowed else "a private or loopback address"


def _inner(address: Address) -> Address:
    """The IPv4 address that an IPv6 address stands for, if it does."""
    if isinstance(address, IPv4Address) or address.is_loopback:
        return address
    if _within({address}, _CARRY_IPV4):
        return IPv4Address(address.packed[-4:])
    return address.sixtofour or (address.teredo[1] if address.teredo else address)


def _within(addresses: set[Address], networks: Sequence[Network]) -> bool:
    return any(address in network for address in addresses for network in networks)


def without_secrets(uri: str) -> str:
    """A callback URI as operators are shown it: without its user and its query, which may hold secrets."""
    parts = urlsplit(uri)
    host_and_port = parts.netloc.rpartition("@")[2]
    return f"{parts.scheme}://{host_and_port}{parts.path}"
