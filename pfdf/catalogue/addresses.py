"""Addresses, ports and protocols as people write them, and the flow descriptions that say just that."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_address, summarize_address_range
from typing import NamedTuple

from pfdf.domain.flows import PROTOCOLS, WITH_PORTS, FlowError, parse_network

_NETWORK = re.compile(r"[0-9.]+(/.*)?|[0-9a-fA-F]*:[0-9a-fA-F.]*:[0-9a-fA-F:.]*(/.*)?")
_RANGE = re.compile(r"(\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F:]+) ?[-\u2013] ?([0-9a-fA-F:.]+)")
_NUMBERS = re.compile(r"[0-9]+\.[0-9*x.-]*[0-9*x]", re.IGNORECASE)
_ANY = ("", "any", "all", "*", "ip")


class Scope(NamedTuple):
    """Empty stands for any."""

    protocols: tuple[int, ...] = ()
    ports: tuple[str, ...] = ()

    def rules(self, network: str) -> list[str]:
        """One for each port or range, since most UPFs refuse a list."""
        ports = [f" {each}" for each in self.ports] or [""]
        return [
            f"permit out {each} from {network}{port} to assigned" for each in self.protocols or ["ip"] for port in ports
        ]

    @property
    def suffix(self) -> str:
        """For the id of a PFD whose names hold only in this scope."""
        names = {number: name for name, number in reversed(PROTOCOLS.items())}
        return "".join(f"-{part}" for part in (*(names.get(each, each) for each in self.protocols), *self.ports))


EVERYWHERE = Scope()


def read_scope(protocols: str, ports: str) -> Scope:
    """Raises ValueError with the reason."""
    if re.search(r"\d,0\d\d\b", ports):
        raise ValueError(f"the port {ports[:40]!r} has a thousands separator: write it in plain digits")
    numbers = [] if protocols.lower() in _ANY else list(map(_protocol, _words(protocols.lower())))
    ranges = [] if ports.lower() in _ANY else list(map(_ports, _words(re.sub(r" ?[-\u2013] ?", "-", ports))))
    if ranges and (bare := set(numbers) - WITH_PORTS):
        raise ValueError(f"protocol {min(bare)} has no ports")
    return Scope(tuple(dict.fromkeys(numbers)), tuple(dict.fromkeys(ranges)))


def networks_of(text: str) -> list[str] | None:
    """For an address, a CIDR block, a range or `192.0.2.*`; None if the text looks like none of them."""
    if _NETWORK.fullmatch(text):
        width, address, prefix = parse_network(text)
        if address % (1 << (width - prefix)):
            raise FlowError(f"{text} has address bits beyond its prefix length: is the host meant, or the network?")
        return [text]
    if found := _RANGE.fullmatch(text):
        first, last = found.groups()
        return _between(
            first, f"{first.rpartition('.')[0]}.{last}" if last.isdecimal() and "." in first else last, text
        )
    if not _NUMBERS.fullmatch(text):
        return None
    fixed = re.fullmatch(r"((?:\d+\.){1,3})[*x](\.[*x])*", text, re.IGNORECASE)
    if not fixed or text.count(".") > 3:
        raise FlowError(f"{text[:80]!r} is not an address, a range, or an address that ends in stars")
    missing = 4 - fixed[1].count(".")
    first, last = (fixed[1] + ".".join([byte] * missing) for byte in ("0", "255"))
    return _between(first, last, text)


def _between(first: str, last: str, text: str) -> list[str]:
    try:
        blocks: list[IPv4Network | IPv6Network] = list(summarize_address_range(ip_address(first), ip_address(last)))
    except (ValueError, TypeError):
        raise FlowError(f"{text[:80]!r} is not a range of addresses from low to high") from None
    return [str(block.network_address if block.num_addresses == 1 else block) for block in blocks]


def _words(text: str) -> list[str]:
    return re.split(r"\s*[,;/+&]\s*|\s+(?:and\s+|or\s+)?", text.strip())


def _protocol(word: str) -> int:
    if word in PROTOCOLS or (word.isascii() and word.isdecimal() and len(word) < 4 and int(word) < 256):
        return PROTOCOLS.get(word) or int(word)
    raise ValueError(
        f"the protocol {word[:40]!r} is not tcp, udp or another protocol of IP; a service is named by its port"
    )


def _ports(word: str) -> str:
    found = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", word)
    if not (found and int(found[1]) <= int(found[2] or found[1]) < 65536):
        raise ValueError(f"the port {word[:40]!r} is not a number up to 65535, or a range such as 5060-5061")
    return "-".join(str(int(each)) for each in found.groups() if each)
