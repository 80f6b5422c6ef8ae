"""What is known of some traffic, as an operator types it."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from pfdf.domain.flows import PROTOCOLS
from pfdf.matching.names import wire_name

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
        if word.lower() in PROTOCOLS:
            traffic = traffic._replace(protocol=PROTOCOLS[word.lower()])
        elif found := re.fullmatch(r"proto=([0-9]{1,3})", word):
            traffic = traffic._replace(protocol=int(found[1]))
        elif word.isdecimal() and int(word) < 65536:
            traffic = traffic._replace(port=int(word))
        elif (more := _place(word)).address is not None and not more.url:
            traffic = Traffic(*(old if new is None else new for old, new in zip(traffic, more, strict=True)))
        else:
            raise ValueError(f"{word[:80]!r} is not an address, a port or a protocol")
    return traffic


def _place(text: str) -> Traffic:
    if address := _address(text):
        return Traffic(address=address)
    if found := _PROTOCOL_AT_THE_END.fullmatch(text):
        return _place(found[1])._replace(protocol=PROTOCOLS[found[2].lower()])
    if "://" not in text:
        text = f"https://{text}" if "/" in text else f"//{text}"
    parts = urlsplit(text)
    if not parts.hostname:
        raise ValueError(f"{text[:80]!r} has no host")
    address = _address(parts.hostname)
    host = None if address else wire_name(parts.hostname)
    if parts.scheme in PROTOCOLS or not parts.scheme:
        return Traffic(host, None, address, parts.port, PROTOCOLS.get(parts.scheme))
    usual = _WEB_PORTS.get(parts.scheme)
    authority = host or (f"[{address}]" if isinstance(address, IPv6Address) else str(address))
    authority += "" if parts.port in (None, usual) else f":{parts.port}"
    url = f"{parts.scheme}://{authority}{parts.path or '/'}" + (f"?{parts.query}" if parts.query else "")
    return Traffic(host, url, address, parts.port or usual, PROTOCOLS["tcp"] if usual else None)


def _address(text: str) -> IPv4Address | IPv6Address | None:
    if text[:1].isdecimal() or ":" in text:
        with suppress(ValueError):
            return ip_address(text)
    return None
