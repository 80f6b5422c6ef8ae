"""Describes what is known of some traffic, and reads that from what an operator types."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import SplitResult, urlsplit

from pfdf.domain.flows import PROTOCOL_NUMBERS
from pfdf.matching.flow_ends import PORT_COUNT
from pfdf.matching.names import MAX_QUOTED_CHARACTERS, wire_name, wire_path

_DEFAULT_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443, "ftp": 21, "rtsp": 554}  # All of these run on TCP.
_WITH_PROTOCOL_NAME = re.compile(
    rf"(?P<server>[^/]+|\[.*\](?::\d+)?)/(?P<protocol>{'|'.join(PROTOCOL_NUMBERS)})", re.IGNORECASE
)
_WITH_NUMBER = re.compile(r"(?P<server>[^/]+)/(?P<number>[0-9]+)")
_MAX_TARGET_CHARACTERS = 4096  # This bounds the time that matching one target can take.
_MAX_PROTOCOL_NUMBER = 255


class Traffic(NamedTuple):
    """What is known of the traffic between a UE and a server. A field that is None is not known.

    A PFD that depends on `host`, `url`, `address`, `port` or `protocol` is at best a possible match while that field is
    not known.

    The other fields can only rule a match out. `dn_protocol` and `ue_address` are ignored unless they are known.
    `ue_port` counts only together with `ue_address`: a rule that names ports of the UE then fails without it.
    """

    host: str | None = None
    url: str | None = None
    address: IPv4Address | IPv6Address | None = None
    """The server's address."""
    port: int | None = None
    """The server's port."""
    protocol: int | None = None
    """The IP protocol's number, such as 6 for TCP."""
    dn_protocol: str | None = None
    """Where the host name was seen, as a value of `dnProtocol`, such as `TLS_SNI`."""
    ue_address: IPv4Address | IPv6Address | None = None
    """The UE's address."""
    ue_port: int | None = None
    """The UE's port."""

    def filled_from(self, other: "Traffic") -> "Traffic":
        """Return a copy in which each field that is not known has the value that it has in `other`."""
        return Traffic._make([fallback if own is None else own for own, fallback in zip(self, other, strict=True)])


def parse_traffic(target: str) -> Traffic:
    """Read a URL, a host name or an address, followed after spaces by any of an address, a port and a protocol.

    Examples are `https://a.com/v`, `192.0.2.7:443/tcp` and `a.com 192.0.2.7 443 udp`. A number can be labelled, as in
    `192.0.2.7 proto=50` or `https://a.com port=8443`. Raises ValueError with a reason for the user.
    """
    if not target.strip() or len(target) > _MAX_TARGET_CHARACTERS:
        raise ValueError(f"give a URL, a host name or an address, of at most {_MAX_TARGET_CHARACTERS} characters")
    # Names of protocols go last, so that `tcp 192.0.2.7` is not taken for a host that is called `tcp`.
    first_word, *further_words = sorted(target.split(), key=_is_protocol_name)
    traffic = _parse_server(first_word)
    for word in further_words:
        traffic = _with_detail(traffic, word)
    return traffic


def _with_detail(traffic: Traffic, word: str) -> Traffic:
    """Return the traffic with what one further word says of it. That replaces what was known before.

    - `port=443` is a port, and `proto=50` is a protocol. Only a number may follow the `=`.
    - A bare number is the port if none is known yet, and otherwise the protocol. A URL's default port counts as known.
    - A name such as `udp` is a protocol.
    - Any other word must be an address, perhaps with `:port` and `/protocol`.
    """
    label, _, number = word.partition("=")
    if label == "port" and _is_port(number):
        return traffic._replace(port=int(number))
    if label == "proto" and number.isdecimal():
        return traffic._replace(protocol=_protocol_number(number))

    if traffic.port is None and _is_port(word):
        return traffic._replace(port=int(word))
    if word.isdecimal() or _is_protocol_name(word):
        return traffic._replace(protocol=_protocol_number(word))

    server = _parse_server(word)
    if server.address is None or server.url:
        raise ValueError(f"{word[:MAX_QUOTED_CHARACTERS]!r} is not an address, a port or a protocol")
    return server.filled_from(traffic)


def _parse_server(word: str) -> Traffic:
    """Read a word that names a server: an address, a host name or a URL, perhaps with `:port` and `/protocol`."""
    if address := _parse_address(word):
        return Traffic(address=address)
    if match := _WITH_PROTOCOL_NAME.fullmatch(word):
        return _parse_server(match["server"])._replace(protocol=_protocol_number(match["protocol"]))
    if match := _WITH_NUMBER.fullmatch(word):
        # The number is a prefix length in `192.0.2.0/24`, a protocol in `192.0.2.7:53/17`, and a path in `a.com/17`.
        if _parse_address(match["server"]):
            raise ValueError(f"{word[:MAX_QUOTED_CHARACTERS]!r} is a network: give one address in it")
        server = _parse_server(match["server"])
        if server.address is not None and server.port is not None:
            return server._replace(protocol=_protocol_number(match["number"]))
        # Otherwise the number is a path, so the word is read below like any other URL.
    if "://" in word:
        return _parse_url(word)
    if "/" in word:
        return _parse_url(f"https://{word}")
    return _parse_url(f"//{word}")


def _parse_url(url: str) -> Traffic:
    """Read a URL. `//a.com:443` and `tcp://a.com:443` name only a server, so they leave the traffic's URL unknown."""
    parts = urlsplit(url)
    if not parts.hostname:
        raise ValueError(f"{url[:MAX_QUOTED_CHARACTERS]!r} has no host")
    address = _parse_address(parts.hostname)
    host = None if address else wire_name(parts.hostname)
    if host and host.rpartition(".")[2].isdecimal():
        raise ValueError(f"{host!r} is not an IP address")
    if parts.scheme in PROTOCOL_NUMBERS or not parts.scheme:
        return Traffic(host=host, address=address, port=parts.port, protocol=PROTOCOL_NUMBERS.get(parts.scheme))
    default_port = _DEFAULT_PORTS.get(parts.scheme)
    return Traffic(
        host=host,
        url=_normal_url(parts, host, address),
        address=address,
        port=parts.port or default_port,
        protocol=PROTOCOL_NUMBERS["tcp"] if default_port else None,
    )


def _normal_url(parts: SplitResult, host: str | None, address: IPv4Address | IPv6Address | None) -> str:
    """Return a URL as it is compared: without a user, a default port or a fragment. It has a host or an address."""
    if host:
        authority = host
    elif isinstance(address, IPv6Address):
        authority = f"[{address}]"
    else:
        authority = str(address)
    if parts.port not in (None, _DEFAULT_PORTS.get(parts.scheme)):
        authority += f":{parts.port}"
    path = parts.path or "/"
    if parts.query:
        path += f"?{parts.query}"
    return f"{parts.scheme}://{authority}{wire_path(path)}"


def _parse_address(text: str) -> IPv4Address | IPv6Address | None:
    """Return the IP address that a text is, if any. An IPv4-mapped one counts as its IPv4 address."""
    if not text[:1].isdecimal() and ":" not in text:
        return None  # This spares most host names the cost of an exception.
    with suppress(ValueError):
        address = ip_address(text)
        if isinstance(address, IPv6Address) and address.ipv4_mapped:
            return address.ipv4_mapped
        return address
    return None


def _is_port(word: str) -> bool:
    return word.isdecimal() and int(word) < PORT_COUNT


def _is_protocol_name(word: str) -> bool:
    return word.lower() in PROTOCOL_NUMBERS


def _protocol_number(word: str) -> int:
    """Return the number of a protocol that is given by name or by number. Raises ValueError above 255.

    The message speaks of a "first port" because a second port ends up here: in `a.com:443 8443`, the port is known
    already, so 8443 is read as a protocol.
    """
    number = int(word) if word.isdecimal() else PROTOCOL_NUMBERS[word.lower()]
    if number > _MAX_PROTOCOL_NUMBER:
        raise ValueError(f"{word[:MAX_QUOTED_CHARACTERS]} is neither a first port nor a protocol")
    return number
