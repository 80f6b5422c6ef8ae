"""Who may use the admin API, the console and the metrics."""

import re
from collections.abc import Callable
from hmac import compare_digest

from pfdf.errors import Forbidden
from pfdf.service import Service

_PROXIED = "forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip", "via"
_LOCAL = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)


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


def is_admin_token(service: Service, given: bytes) -> bool:
    token = service.settings.admin_token
    return token is not None and compare_digest(given, token.get_secret_value().encode())
