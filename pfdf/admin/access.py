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

_PROXIED = "forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip", "via"
_LOCAL = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_guesses = Allowances(cost=6, allowance=120)  # In each worker: twenty at once, then ten a minute.
_known_wrong = deque[int](maxlen=100)


def needs_token(service: Service, header: Callable[[str], str | None]) -> bool:
    """Without a token configured, it refuses all but local requests.

    Those must name a local host too, or a web page could reach us through a name of its own that points here.
    What a proxy on this host passes on is not local.
    """
    if service.settings.admin_token:
        return True
    if not (service.loopback and _LOCAL.fullmatch(header("host") or "") and not any(map(header, _PROXIED))):
        raise Forbidden("ADMIN_TOKEN_NOT_SET", "Administration is local only until PFDF_ADMIN_TOKEN is set.")
    return False


def is_admin_token(service: Service, given: bytes, address: str = "") -> bool:
    """After too many wrong ones from an address, even the right one is refused for a while: or guessing could go on."""
    token, guesser, now = service.settings.admin_token, _network_of(address), time.monotonic()
    if token is None or not given or hash(given) in _known_wrong.copy():  # A client with an old token is not guessing.
        return False
    if wait := _guesses.wait(guesser, now):
        raise TooManyRequests(wait, "Too many wrong admin tokens have come from this address.")
    if not (right := compare_digest(given, token.get_secret_value().encode())):
        _guesses.spend(guesser, now)
        _known_wrong.append(hash(given))
    return right


def _network_of(address: str) -> str:
    """One host has all addresses of an IPv6 /64."""
    return (
        str(ip_network((address.partition("%")[0], 64), strict=False))
        if ":" in address and "." not in address
        else address
    )
