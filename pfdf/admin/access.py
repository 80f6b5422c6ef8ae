"""Who may use the admin API, the console and the metrics."""

import re
import time
from collections import deque
from collections.abc import Callable
from hmac import compare_digest
from ipaddress import ip_network

from pfdf.domain.allowance import Allowances
from pfdf.errors import Forbidden, TooManyRequests
from pfdf.service import Service

_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip", "via")
_LOCAL_HOST = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_IPV6_HOST_PREFIX = 64  # One host has all addresses of such a network.

# Each worker lets an address guess twenty times at once, and then once in six seconds.
_guesses = Allowances(cost_seconds=6, allowance_seconds=120)
# The hashes of the last wrong tokens. A client that keeps sending an outdated token is not guessing.
_known_wrong_tokens = deque[int](maxlen=100)


def needs_token(service: Service, header: Callable[[str], str | None]) -> bool:
    """Whether a request must show the admin token. `header` gives the request's headers by name.

    With no token configured, a local request needs none, and any other raises Forbidden.
    """
    if service.settings.admin_token:
        return True
    if not _is_local(service, header):
        raise Forbidden("ADMIN_TOKEN_NOT_SET", "Administration is local only until PFDF_ADMIN_TOKEN is set.")
    return False


def is_admin_token(service: Service, given: bytes, address: str = "") -> bool:
    """Whether the token that a client at `address` has given is the right one.

    After too many wrong ones from an address, this raises TooManyRequests even for the right one. Otherwise the
    guessing could simply go on.
    """
    admin_token = service.settings.admin_token
    if admin_token is None or not given:
        return False
    if hash(given) in _known_wrong_tokens.copy():  # A copy, because other threads may add to it.
        return False

    client = _client_of(address)
    now = time.monotonic()
    if seconds_to_wait := _guesses.seconds_to_wait(client, now):
        raise TooManyRequests(seconds_to_wait, "Too many wrong admin tokens have come from this address.")
    if compare_digest(given, admin_token.get_secret_value().encode()):
        return True
    _guesses.spend(client, now)
    _known_wrong_tokens.append(hash(given))
    return False


def _is_local(service: Service, header: Callable[[str], str | None]) -> bool:
    """Whether a request comes from this host.

    It must also name a local host, or a web page could reach us through a name of its own that points here.
    What a proxy on this host passes on is not local.
    """
    names_local_host = _LOCAL_HOST.fullmatch(header("host") or "") is not None
    is_proxied = any(header(name) for name in _PROXY_HEADERS)
    return service.loopback and names_local_host and not is_proxied


def _client_of(address: str) -> str:
    """What to count an address's guesses against: an IPv4 address itself, or the network of an IPv6 one."""
    is_ipv6 = ":" in address and "." not in address
    if not is_ipv6:
        return address
    without_zone = address.partition("%")[0]
    return str(ip_network((without_zone, _IPV6_HOST_PREFIX), strict=False))
