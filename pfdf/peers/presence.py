"""Which nodes are there for the NRF or CAPIF to point at. The last one to stop withdraws the entry."""

import socket
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from pfdf.errors import Unreachable
from pfdf.service import Service
from pfdf.store.leases import holders


class Endpoint(NamedTuple):
    scheme: str
    kind: str  # ipv4, ipv6 or fqdn
    host: str
    port: int
    prefix: str


def presence_duty(service: Service, peer: str) -> str:
    """A duty that only this node's workers compete for. Its lease shows that the node lives."""
    return f"present for {peer} as {service.own_root} from {socket.gethostname()} {service.settings.bind}"


def present_roots(service: Service, peer: str) -> list[str]:
    start = f"present for {peer} as "
    return sorted({duty.removeprefix(start).split()[0] for duty in holders(service.store) if duty.startswith(start)})


def endpoints(service: Service, peer: str) -> list[Endpoint]:
    return [_endpoint(root) for root in present_roots(service, peer) or [service.own_root]]


def _endpoint(root: str) -> Endpoint:
    parts = urlsplit(root)
    host, port = parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
    try:
        if "." not in host and ":" not in host:  # 3GPP's Fqdn must have a dot.
            host = socket.gethostbyname(host)
        address = ip_address(host)
    except OSError as error:
        raise Unreachable(f"our own name {host} does not resolve") from error
    except ValueError:
        return Endpoint(parts.scheme, "fqdn", host, port, parts.path)
    return Endpoint(parts.scheme, f"ipv{address.version}", str(address), port, parts.path)
