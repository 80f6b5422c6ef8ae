"""Tells which nodes are alive, so that our entry at a registry (the NRF or CAPIF) can point at all of them.

For each registry it holds a lease, a time-limited claim in the store, whose name contains the node's API root. The
lease lapses when the node dies. `web/background.py` keeps it renewed, by running a background task under the name from
`presence_task_name`.
"""

import socket
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from pfdf.errors import Unreachable
from pfdf.service import Service
from pfdf.store.leases import current_leases


class NodeEndpoint(NamedTuple):
    """A node's API root, taken apart as the registries want it.

    The store keeps these as JSON arrays, so the order of the fields must not change.
    """

    scheme: str
    host_kind: str
    """One of "ipv4", "ipv6" and "fqdn"."""
    host: str
    port: int
    api_prefix: str
    """The path of the API root, which may be empty."""


def presence_task_name(service: Service, registry: str) -> str:
    """Name the background task whose lease shows that this node is alive. Only this node's workers compete for it.

    `live_api_roots` reads the API root back from the name, as the first word after the prefix. The host name and
    the listening address tell apart nodes that share an API root.
    """
    return f"{_lease_prefix(registry)}{service.own_root} from {socket.gethostname()} {service.settings.bind}"


def live_api_roots(service: Service, registry: str) -> list[str]:
    """List the API roots of the nodes that are alive and announce themselves at a registry. Nodes may share one."""
    prefix = _lease_prefix(registry)
    api_roots = set()
    for lease_name in current_leases(service.store):
        if lease_name.startswith(prefix):
            api_root, *_ = lease_name.removeprefix(prefix).split()
            api_roots.add(api_root)
    return sorted(api_roots)


def live_endpoints(service: Service, registry: str) -> list[NodeEndpoint]:
    """List the endpoints to announce at a registry. While no node has its lease yet, that is this node's own."""
    api_roots = live_api_roots(service, registry) or [service.own_root]
    return [endpoint_of(api_root) for api_root in api_roots]


def _lease_prefix(registry: str) -> str:
    return f"present for {registry} as "


def endpoint_of(api_root: str) -> NodeEndpoint:
    """Take an API root apart. Raises Unreachable if its host is a name without a dot that does not resolve."""
    parts = urlsplit(api_root)
    host = parts.hostname or ""
    default_port = 443 if parts.scheme == "https" else 80
    port = parts.port or default_port

    if "." not in host and ":" not in host:  # 3GPP's Fqdn must have a dot, so such a name goes as its address.
        try:
            host = socket.gethostbyname(host)
        except OSError as error:
            raise Unreachable(f"our own name {host} does not resolve") from error
        except UnicodeError:  # It is no name that DNS can carry, so it is announced as it is.
            pass
    try:
        address = ip_address(host)
    except ValueError:
        return NodeEndpoint(parts.scheme, "fqdn", host, port, parts.path)
    return NodeEndpoint(parts.scheme, f"ipv{address.version}", str(address), port, parts.path)
