"""What is known of some traffic, as an operator types it."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from pfdf.domain.flows import PROTOCOLS
from pfdf.matching.names import wire_name, wire_path

_WEB_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443, "ftp": 21, "rtsp": 554}
_PROTOCOL_AT_THE_END = re.compile(rf"([^/]+|\[.*\](?::\d+)?)/({'|'.join(PROTOCOLS)})", re.IGNORECASE)
_MAX_TARGET = 4096


class Traffic(NamedTuple):
    """None is what we were not told."""

    host: str | None = None
    url: str | None = None
    address: IPv4Address | IPv6Address | None = None
    port: int | None = None
    protocol: int | None = None
    named_by: str | None = None
    """Where the host name was seen, as a `dnProtocol`. This and the rest are not looked at if they are None."""
    phone: IPv4Address | IPv6Address | None = None
    phone_port: int | None = None

    def filled_from(self, other: "Traffic") -> "Traffic":
        known: Any = {name: value for name, value in self._asdict().items() if value is not None}
        return other._replace(**known)


def parse_traffic(target: str) -> Traffic:
    """A URL, a host name or an address; after spaces, any of an address, a port and a protocol.

    Raises ValueError with the reason.
    """
    if not target.strip() or len(target) > _MAX_TARGET:
        raise ValueError(f"give a URL, a host name or an address, of at most {_MAX_TARGET} characters")
    words = target.split()
    protocols = [word for word in words if word.lower() in PROTOCOLS] if len(words) > 1 else []
    first, *rest = [word for word in words if word not in protocols] + protocols
    traffic = _place(first)
    for word in rest:
        if word.isdecimal() and traffic.port is None and int(word) < 65536:
            traffic = traffic._replace(port=int(word))
        elif word.lower() in PROTOCOLS or word.removeprefix("proto=").isdecimal():
            traffic = traffic._replace(protocol=_protocol(word.removeprefix("proto=")))
        elif word.startswith("port=") and word[5:].isdecimal() and int(word[5:]) < 65536:
            traffic = traffic._replace(port=int(word[5:]))
        elif (more := _place(word)).address is not None and not more.url:
            traffic = more.filled_from(traffic)
        else:
            raise ValueError(f"{word[:80]!r} is not an address, a port or a protocol")
    return traffic


def _place(text: str) -> Traffic:
    if address := _address(text):
        return Traffic(address=address)
    if found := _PROTOCOL_AT_THE_END.fullmatch(text):
        return _place(found[1])._replace(protocol=_protocol(found[2]))
    if found := re.fullmatch(r"([^/]+)/([0-9]+)", text):
        if _address(found[1]):
            raise ValueError(f"{text[:80]!r} is a network: give one address in it")
        if (place := _place(found[1])).address and place.port is not None:
            return place._replace(protocol=_protocol(found[2]))
    if "://" not in text:
        text = f"https://{text}" if "/" in text else f"//{text}"
    parts = urlsplit(text)
    if not parts.hostname:
        raise ValueError(f"{text[:80]!r} has no host")
    address = _address(parts.hostname)
    host = None if address else wire_name(parts.hostname)
    if host and host.rpartition(".")[2].isdecimal():
        raise ValueError(f"{host!r} is not an IP address")
    if parts.scheme in PROTOCOLS or not parts.scheme:
        return Traffic(host, None, address, parts.port, PROTOCOLS.get(parts.scheme))
    usual = _WEB_PORTS.get(parts.scheme)
    authority = host or (f"[{address}]" if isinstance(address, IPv6Address) else str(address))
    authority += "" if parts.port in (None, usual) else f":{parts.port}"
    url = f"{parts.scheme}://{authority}" + wire_path((parts.path or "/") + (f"?{parts.query}" if parts.query else ""))
    return Traffic(host, url, address, parts.port or usual, PROTOCOLS["tcp"] if usual else None)


def _protocol(word: str) -> int:
    number = int(word) if word.isdecimal() else PROTOCOLS[word.lower()]
    if number > 255:
        raise ValueError(f"{word[:80]} is neither a first port nor a protocol")
    return number


def _address(text: str) -> IPv4Address | IPv6Address | None:
    if text[:1].isdecimal() or ":" in text:
        with suppress(ValueError):
            address = ip_address(text)
            return getattr(address, "ipv4_mapped", None) or address
    return None
