"""Reads the ports and protocols that narrow a table's row or a provider's list, and writes flows with them."""

import re
from decimal import Decimal
from typing import NamedTuple

from pfdf.domain.flows import PROTOCOL_NUMBERS, PROTOCOLS_WITH_PORTS

_WORDS_FOR_ANY = ("", "any", "all", "*", "ip")
_SEPARATOR = re.compile(r"\s*[,;/+&]\s*|\s+(?:and\s+|or\s+)?")
_DASH = re.compile(r" ?[-\u2013] ?")
_PORT_OR_RANGE = re.compile(r"(?P<first>[0-9]{1,5})(?:-(?P<last>[0-9]{1,5}))?")
# `8,080` would otherwise be read as the ports 8 and 80, and `8.000` as the port 8.
_THOUSANDS_SEPARATOR = re.compile(r"\d,0\d\d\b|\b\d\d?\.\d{3}\b")
# `443,0` and `4,43E+02` are 443 where the comma is the decimal sign, and two numbers elsewhere.
_DECIMAL_COMMA = re.compile(r"\d,(?:0+(?![\d.])|\d+[eE])")
# Spreadsheets and scripts may write 443 as `443.0` or `4.43E+02`.
_DECIMAL_NUMBER = re.compile(r"(?<![\w.])[0-9]{1,5}(?:\.[0-9]{1,20})?(?:[eE]\+?0?[0-4])?(?![\w.])")
_MAX_PORT = 65535
_MAX_PROTOCOL_NUMBER = 255

# Reversed, so that the first name wins for a protocol that has two.
_PROTOCOL_NAMES = {number: name for name, number in reversed(PROTOCOL_NUMBERS.items())}


class PortScope(NamedTuple):
    """The IP protocols and the server's ports to which a filter is limited. An empty tuple stands for any."""

    protocols: tuple[int, ...] = ()
    ports: tuple[str, ...] = ()
    """Each is one port or a range, such as `443` or `5060-5061`."""

    def flow_descriptions(self, network: str) -> list[str]:
        """Describe the traffic from a network in this scope. Each port gets a flow, since most UPFs refuse a list."""
        protocols = self.protocols or ("ip",)
        servers = [f"{network} {port}" for port in self.ports] or [network]
        return [f"permit out {protocol} from {server} to assigned" for protocol in protocols for server in servers]

    @property
    def pfd_id_suffix(self) -> str:
        """The end of the id of a PFD whose names or URLs are limited to this scope, such as `-tcp-443`."""
        protocol_names = [_PROTOCOL_NAMES.get(number, str(number)) for number in self.protocols]
        return "".join(f"-{part}" for part in (*protocol_names, *self.ports))


UNLIMITED_SCOPE = PortScope()


def read_scope(protocols: str, ports: str) -> PortScope:
    """Read protocols such as `tcp/udp` and ports such as `80, 5060-5061`. Raises ValueError with the reason."""
    if _THOUSANDS_SEPARATOR.search(ports):
        raise ValueError(f"the port {ports[:40]!r} has a thousands separator: write it in plain digits")
    protocols = _with_plain_numbers("protocol", protocols)
    ports = _with_plain_numbers("port", ports)
    scope = PortScope(_read_protocols(protocols), _read_ports(ports))
    protocols_without_ports = set(scope.protocols) - PROTOCOLS_WITH_PORTS
    if scope.ports and protocols_without_ports:
        raise ValueError(f"protocol {min(protocols_without_ports)} has no ports")
    return scope


def _with_plain_numbers(what: str, text: str) -> str:
    """Write each whole number in plain digits, so that `80.0, 443.0` becomes `80, 443`. Raises ValueError."""
    if _DECIMAL_COMMA.search(text):
        advice = "write one in plain digits, or put a space after the comma between two"
        raise ValueError(f"the {what} {text[:40]!r} may be one number with a decimal comma, or two: {advice}")
    return _DECIMAL_NUMBER.sub(_in_plain_digits, text)


def _in_plain_digits(match: re.Match[str]) -> str:
    """Return a whole number's digits. One such as `443.5` stays as it is, to be refused later."""
    number = Decimal(match.group())
    return str(int(number)) if number == int(number) else match.group()


def _read_protocols(text: str) -> tuple[int, ...]:
    if text.lower() in _WORDS_FOR_ANY:
        return ()
    numbers = [_protocol_number(word) for word in _SEPARATOR.split(text.lower().strip())]
    return tuple(dict.fromkeys(numbers))


def _read_ports(text: str) -> tuple[str, ...]:
    if text.lower() in _WORDS_FOR_ANY:
        return ()
    with_plain_dashes = _DASH.sub("-", text)
    ports = [_port_or_range(word) for word in _SEPARATOR.split(with_plain_dashes.strip())]
    return tuple(dict.fromkeys(ports))


def _protocol_number(word: str) -> int:
    if word in PROTOCOL_NUMBERS:
        return PROTOCOL_NUMBERS[word]
    if re.fullmatch("[0-9]{1,3}", word) and int(word) <= _MAX_PROTOCOL_NUMBER:
        return int(word)
    raise ValueError(
        f"the protocol {word[:40]!r} is not tcp, udp or another protocol of IP; a service is named by its port"
    )


def _port_or_range(word: str) -> str:
    """Check a port or a range of ports, and return it without leading zeros."""
    if match := _PORT_OR_RANGE.fullmatch(word):
        first = int(match["first"])
        last = int(match["last"] or first)
        if first <= last <= _MAX_PORT:
            return f"{first}-{last}" if match["last"] else str(first)
    raise ValueError(f"the port {word[:40]!r} is not a number up to {_MAX_PORT}, or a range such as 5060-5061")
