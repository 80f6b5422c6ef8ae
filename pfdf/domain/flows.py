"""Parses flow descriptions, which are IPFilterRules (RFC 6733 clause 4.3.1).

    action dir proto from src [ports] to dst [ports] [options]
    permit out 6 from 192.0.2.0/24 443 to assigned

A rule that no packet can match is refused like one that does not parse, because either can stop a UPF.

Every rule of every write is parsed, so the parser is kept light: each `_take_...` function pops what it reads from a
plain list of the rule's remaining words, which is in reverse order.
"""

import socket
from typing import NamedTuple

PROTOCOL_NUMBERS = {
    "icmp": 1,
    "igmp": 2,
    "tcp": 6,
    "udp": 17,
    "dccp": 33,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "icmpv6": 58,
    "ipv6-icmp": 58,
    "ospf": 89,
    "sctp": 132,
    "udplite": 136,
}
"""IANA's number for each protocol that a rule may give by name."""


def _protocols_or_ip(*names: str) -> set[int | None]:
    """The numbers of these protocols, and None. That stands for `ip`, which includes them."""
    return {None, *(PROTOCOL_NUMBERS[name] for name in names)}


PROTOCOLS_WITH_PORTS = _protocols_or_ip("tcp", "udp", "dccp", "sctp", "udplite")
"""The values of `Flow.protocol` with which a rule may have ports."""

_MAX_PROTOCOL = 255
_MAX_ICMP_TYPE = 255
_MAX_PORT = 65535
_MAX_DIGITS = 5  # As many as a port has. Longer numbers are not even converted.
_MAX_QUOTED_CHARACTERS = 60  # How much of a faulty word an error repeats.


class _OptionSyntax(NamedTuple):
    """Where an option at the end of a rule may be used, and what follows it."""

    protocols: set[int | None] | None = None
    """The protocols that it can match; None if all."""
    flags: set[str] | None = None
    """If a list of flags follows it, those that the list may have. Each may be negated with `!`."""
    takes_icmp_types: bool = False


_TCP = _protocols_or_ip("tcp")
_ICMP = _protocols_or_ip("icmp", "icmpv6")
_OPTIONS = {
    "frag": _OptionSyntax(),
    "established": _OptionSyntax(_TCP),
    "setup": _OptionSyntax(_TCP),
    "ipoptions": _OptionSyntax(flags={"ssrr", "lsrr", "rr", "ts"}),
    "tcpoptions": _OptionSyntax(_TCP, flags={"mss", "window", "sack", "ts", "cc"}),
    "tcpflags": _OptionSyntax(_TCP, flags={"fin", "syn", "rst", "psh", "ack", "urg"}),
    "icmptypes": _OptionSyntax(_ICMP, takes_icmp_types=True),
}

Ranges = tuple[tuple[int, int], ...]
"""The first and the last number of each range. `80,8000-8080` is `((80, 80), (8000, 8080))`."""


class FlowError(ValueError):
    """The rule does not parse, or no packet can match it."""


class Network(NamedTuple):
    """An IPv4 or IPv6 network as integers, which are much quicker to make and compare than `ipaddress` objects."""

    address_bits: int
    """The number of bits in an address: 32 or 128."""
    address: int
    """The address as it was written. Bits beyond the prefix may be set."""
    prefix_length: int
    """The number of leading bits that must match."""


class FlowEndpoint(NamedTuple):
    """The source or the destination of a rule."""

    network: Network | None
    """None for `any` and for `assigned`."""
    assigned: bool
    """Whether the address is `assigned`, which means the UE's own."""
    negated: bool
    """Whether a `!` makes it match all other addresses. The ports are not negated."""
    ports: Ranges
    """Empty for any port."""


class Flow(NamedTuple):
    """A parsed flow description."""

    action: str
    """`permit` or `deny`."""
    direction: str
    """`in` is from the UE, and `out` is toward it."""
    protocol: int | None
    """None for `ip`, which matches every protocol."""
    source: FlowEndpoint
    destination: FlowEndpoint
    options: tuple[str, ...]
    """The names of the options. Their lists are checked, but not kept."""


def parse_flow(rule: str) -> Flow:
    """Parse a flow description, or raise a FlowError that says what is wrong with it."""
    if not (rule.isascii() and rule.replace("\t", " ").isprintable()):
        raise FlowError("a rule is one line of printable ASCII")
    words = rule.split()
    words.reverse()

    action = _take_keyword(words, "permit", "deny")
    direction = _take_keyword(words, "in", "out")
    protocol = _take_protocol(words)
    _take_keyword(words, "from")
    source = _take_endpoint(words)
    _take_keyword(words, "to")
    destination = _take_endpoint(words)
    options = _take_options(words, protocol)

    if source.network and destination.network and source.network.address_bits != destination.network.address_bits:
        raise FlowError("one address is IPv4 and the other IPv6, so nothing can match")
    has_ports = bool(source.ports or destination.ports)
    if has_ports and protocol not in PROTOCOLS_WITH_PORTS:
        raise FlowError(f"protocol {protocol} has no ports")
    if "frag" in options and (has_ports or "tcpflags" in options):
        raise FlowError("'frag' cannot go with ports or TCP flags")
    return Flow(action, direction, protocol, source, destination, options)


def parse_network(text: str) -> Network:
    """Parse an address with or without a prefix length, such as `192.0.2.0/24` or `2001:db8::1`, or raise FlowError."""
    address, slash, prefix_text = text.partition("/")
    if ":" in address:
        family = socket.AF_INET6
        address_bits = 128
    else:
        family = socket.AF_INET
        address_bits = 32
    try:
        packed = socket.inet_pton(family, address)
    except (OSError, ValueError):
        raise FlowError(f"{_quoted(address)} is not an IP address") from None
    prefix_length = _parse_number(prefix_text, address_bits, "prefix length") if slash else address_bits
    return Network(address_bits, int.from_bytes(packed), prefix_length)


def _take_word(words: list[str], expected: str) -> str:
    """Take the next word. `expected` describes it for the error, should there be none."""
    if not words:
        raise FlowError(f"the rule ends where {expected} should follow")
    return words.pop()


def _take_keyword(words: list[str], *choices: str) -> str:
    if words and words[-1] in choices:
        return words.pop()
    expected = " or ".join(map(repr, choices))
    wrong_word = _take_word(words, expected)
    raise FlowError(f"expected {expected}, found {_quoted(wrong_word)}")


def _take_protocol(words: list[str]) -> int | None:
    word = _take_word(words, "a protocol")
    if word == "ip":
        return None
    if word in PROTOCOL_NUMBERS:
        return PROTOCOL_NUMBERS[word]
    return _parse_number(word, _MAX_PROTOCOL, "protocol")


def _take_endpoint(words: list[str]) -> FlowEndpoint:
    address = _take_word(words, "an address")
    negated = address[0] == "!"
    if negated:
        address = address[1:] or _take_word(words, "an address")  # A space may follow the `!`.
        if address == "any":
            raise FlowError("nothing can match '!any'")
    network = None if address in ("any", "assigned") else parse_network(address)

    ports: Ranges = ()
    if words and words[-1][0].isdigit():
        ports = _parse_ranges(words.pop(), _MAX_PORT, "port")
    return FlowEndpoint(network, address == "assigned", negated, ports)


def _take_options(words: list[str], protocol: int | None) -> tuple[str, ...]:
    """Take the rest of the rule, and return the names of its options."""
    options = []
    while words:
        option = words.pop()
        if option not in _OPTIONS:
            raise FlowError(f"{_quoted(option)} is not an option of an IPFilterRule")
        syntax = _OPTIONS[option]
        if syntax.protocols and protocol not in syntax.protocols:
            raise FlowError(f"'{option}' cannot match protocol {protocol}")

        if syntax.takes_icmp_types:
            icmp_types = _take_word(words, f"the list of '{option}'")
            _parse_ranges(icmp_types, _MAX_ICMP_TYPE, "ICMP type")
        elif syntax.flags:
            flags = _take_word(words, f"the list of '{option}'").split(",")
            if any(flag.removeprefix("!") not in syntax.flags for flag in flags):
                raise FlowError(f"'{option}' takes a list of {', '.join(sorted(syntax.flags))}")
        options.append(option)
    return tuple(options)


def _parse_ranges(word: str, maximum: int, noun: str) -> Ranges:
    """Parse a list such as `80,8000-8080`. `noun` is what an error calls its numbers."""
    ranges = []
    for item in word.split(","):
        first_text, dash, last_text = item.partition("-")
        first = _parse_number(first_text, maximum, noun)
        last = _parse_number(last_text, maximum, noun) if dash else first
        if first > last:
            raise FlowError(f"the {noun} range {item} runs backwards")
        ranges.append((first, last))
    return tuple(ranges)


def _parse_number(word: str, maximum: int, noun: str) -> int:
    """Parse a number from 0 to `maximum`. `noun` is what an error calls it."""
    if word.isdecimal() and len(word) <= _MAX_DIGITS:
        number = int(word)
        if number <= maximum:
            return number
    raise FlowError(f"the {noun} {_quoted(word)} is not a number from 0 to {maximum}")


def _quoted(word: str) -> str:
    return repr(word[:_MAX_QUOTED_CHARACTERS])
