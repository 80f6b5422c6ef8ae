"""Flow descriptions: the IPFilterRule of RFC 6733 clause 4.3.1.

action dir proto from src [ports] to dst [ports] [options]
"""

import socket
from typing import NamedTuple

PROTOCOLS = {
    "icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "dccp": 33, "gre": 47, "esp": 50, "ah": 51,
    "icmpv6": 58, "ipv6-icmp": 58, "ospf": 89, "sctp": 132, "udplite": 136,
}  # fmt: skip
WITH_PORTS = {None, 6, 17, 33, 132, 136}
_TCP, _ICMP = {None, 6}, {None, 1, 58}
# Each option: the protocols it can match (None: all) and the words of its argument (None: it takes none).
_OPTIONS: dict[str, tuple[set[int | None] | None, set[str] | None]] = {
    "frag": (None, None),
    "established": (_TCP, None),
    "setup": (_TCP, None),
    "ipoptions": (None, {"ssrr", "lsrr", "rr", "ts"}),
    "tcpoptions": (_TCP, {"mss", "window", "sack", "ts", "cc"}),
    "tcpflags": (_TCP, {"fin", "syn", "rst", "psh", "ack", "urg"}),
    "icmptypes": (_ICMP, set()),
}

Ranges = tuple[tuple[int, int], ...]


class FlowError(ValueError):
    """The rule does not parse, or no packet can match it."""


class Network(NamedTuple):
    width: int  # 32 or 128
    address: int
    prefix: int


class FlowEndpoint(NamedTuple):
    network: Network | None  # None stands for `any` and `assigned`
    assigned: bool
    negated: bool
    ports: Ranges


class Flow(NamedTuple):
    action: str
    direction: str
    protocol: int | None  # None stands for `ip`
    source: FlowEndpoint
    destination: FlowEndpoint
    options: tuple[str, ...]


def parse_flow(rule: str) -> Flow:
    if not (rule.isascii() and rule.replace("\t", " ").isprintable()):
        raise FlowError("a rule is one line of printable ASCII")
    words = rule.split()[::-1]
    action = _keyword(words, "permit", "deny")
    direction = _keyword(words, "in", "out")
    protocol = _protocol(_next(words, "a protocol"))
    _keyword(words, "from")
    source = _endpoint(words)
    _keyword(words, "to")
    destination = _endpoint(words)
    options = _options(words, protocol)

    if source.network and destination.network and source.network.width != destination.network.width:
        raise FlowError("one address is IPv4 and the other IPv6, so nothing can match")
    has_ports = source.ports or destination.ports
    if has_ports and protocol not in WITH_PORTS:
        raise FlowError(f"protocol {protocol} has no ports")
    if "frag" in options and (has_ports or "tcpflags" in options):
        raise FlowError("'frag' cannot go with ports or TCP flags")
    return Flow(action, direction, protocol, source, destination, options)


def parse_network(text: str) -> Network:
    address, slash, prefix = text.partition("/")
    family, width = (socket.AF_INET6, 128) if ":" in address else (socket.AF_INET, 32)
    try:
        packed = socket.inet_pton(family, address)
    except (OSError, ValueError):
        raise FlowError(f"{_quoted(address)} is not an IP address") from None
    return Network(width, int.from_bytes(packed), _number(prefix, width, "prefix length") if slash else width)


def _next(words: list[str], expected: str) -> str:
    if not words:
        raise FlowError(f"the rule ends where {expected} should follow")
    return words.pop()


def _keyword(words: list[str], *choices: str) -> str:
    if words and words[-1] in choices:
        return words.pop()
    expected = " or ".join(map(repr, choices))
    raise FlowError(f"expected {expected}, found {_quoted(_next(words, expected))}")


def _protocol(word: str) -> int | None:
    if word == "ip":
        return None
    return PROTOCOLS.get(word) or _number(word, 255, "protocol")


def _endpoint(words: list[str]) -> FlowEndpoint:
    word = _next(words, "an address")
    if negated := word[0] == "!":
        word = word[1:] or _next(words, "an address")
        if word == "any":
            raise FlowError("nothing can match '!any'")
    network = None if word in ("any", "assigned") else parse_network(word)
    ports = _ranges(words.pop(), 65535, "port") if words and words[-1][0].isdigit() else ()
    return FlowEndpoint(network, word == "assigned", negated, ports)


def _options(words: list[str], protocol: int | None) -> tuple[str, ...]:
    options = []
    while words:
        option = words.pop()
        if option not in _OPTIONS:
            raise FlowError(f"{_quoted(option)} is not an option of an IPFilterRule")
        protocols, values = _OPTIONS[option]
        if protocols and protocol not in protocols:
            raise FlowError(f"'{option}' cannot match protocol {protocol}")
        if values is not None:
            argument = _next(words, f"the list of '{option}'")
            if not values:
                _ranges(argument, 255, "ICMP type")
            elif not {value.removeprefix("!") for value in argument.split(",")} <= values:
                raise FlowError(f"'{option}' takes a list of {', '.join(sorted(values))}")
        options.append(option)
    return tuple(options)


def _ranges(word: str, most: int, what: str) -> Ranges:
    ranges = []
    for item in word.split(","):
        first, dash, last = item.partition("-")
        low = _number(first, most, what)
        high = _number(last, most, what) if dash else low
        if low > high:
            raise FlowError(f"the {what} range {item} runs backwards")
        ranges.append((low, high))
    return tuple(ranges)


def _number(word: str, most: int, what: str) -> int:
    if word.isdecimal() and len(word) <= 5 and (number := int(word)) <= most:
        return number
    raise FlowError(f"the {what} {_quoted(word)} is not a number from 0 to {most}")


def _quoted(word: str) -> str:
    return repr(word[:60])
