"""Reads 3gpp-Sbi-Oci, by which a peer says that it is overloaded (TS 29.500 clauses 5.2.3.2.9 and 6.4.3).

The header is a list of overload control information (OCI). Here is one OCI, which is one line in the header:

    Timestamp: "Tue, 04 Feb 2020 08:49:37 GMT"; Period-of-Validity: 75s; Overload-Reduction-Metric: 50%;
    NF-Instance: 54804518-4191-46b3-955c-ac631f953ed8

What follows the metric is the scope, which says to which requests the OCI applies.
"""

import re
from typing import NamedTuple
from urllib.parse import urlsplit

from pfdf.domain.headers.binding import BETWEEN_COMMAS, BETWEEN_SEMICOLONS, bound_entities
from pfdf.domain.headers.timing import parse_http_date

FULL_REDUCTION = 100
"""The metric that asks for no requests at all."""

_MAX_HEADER_CHARACTERS = 8000  # This is room for the eleven OCIs that an SMF may send, and bounds the work on it.
_VALIDITY = re.compile(r"([0-9]+)s")
_METRIC = re.compile(r"([0-9]{1,2}|100)%")
_QUOTED = re.compile(r'"([^"]*)"')
_DEFAULT_PORTS = {"http": 80, "https": 443}

_CALLBACK_URI = "callback-uri"
# The parameters of a scope that name an NF or a service, each with the parameter of a binding that names the same.
_BINDING_PARAMETERS = {
    "nf-instance": "nfinst",
    "nf-inst": "nfinst",
    "nf-set": "nfset",
    "nf-service-instance": "nfservinst",
    "nf-service-set": "nfserviceset",
    "service-name": "servname",
}
# A scope has one of these, and may have others that narrow it.
_MAIN_PARAMETERS = (
    "nf-instance",
    "nf-set",
    "nf-service-instance",
    "nf-service-set",
    _CALLBACK_URI,
    "scp-fqdn",
    "sepp-fqdn",
)
# With these, an SMF speaks of requests for its PDU sessions, and not of notifications (clause 6.4.3.4.5.2.2).
_SESSION_PARAMETERS = ("s-nssai", "dnn")


class Scope(NamedTuple):
    """The requests to which an OCI applies."""

    parameters: frozenset[tuple[str, str]]
    """Pairs of a name in lower case and a value, such as `("nf-set", "set1.smfset.5gc.mnc012.mcc345")`."""

    def covers(self, notification_uri: str, routing_binding: str | None) -> bool:
        """Whether a notification is in this scope, given that the OCI came in the answer to it.

        Whoever answered is the subscriber, or a proxy on the way to it. So a scope counts unless it is known to be
        about something else. For example, any NF set counts if the subscriber's binding names none.
        """
        bound = bound_entities(routing_binding)
        for name, value in self.parameters:
            if name in _SESSION_PARAMETERS:
                return False
            if name == _CALLBACK_URI and not any(_is_below(notification_uri, uri) for uri in _QUOTED.findall(value)):
                return False
            bound_value = bound.get(_BINDING_PARAMETERS.get(name, ""))
            if bound_value and bound_value.lower() != value.lower():
                return False
        return True


class Oci(NamedTuple):
    """One peer's statement that it is overloaded, or that it no longer is."""

    timestamp: float
    """When the peer made it, by the peer's clock. It serves only to tell which of two is newer."""
    validity_seconds: float
    """For how long it holds, counted from its arrival."""
    metric: int
    """By how many percent we are to reduce our requests. 0 means that the overload is over."""
    scope: Scope


def read_oci(header: str | None) -> list[Oci]:
    """The well-formed OCIs of a header. Any others are left out."""
    if header is None or len(header) > _MAX_HEADER_CHARACTERS:
        return []
    parsed = map(_parse_oci, BETWEEN_COMMAS.findall(header))
    return [oci for oci in parsed if oci is not None]


def _parse_oci(text: str) -> Oci | None:
    parameters: dict[str, str] = {}
    for parameter in BETWEEN_SEMICOLONS.findall(text):
        name, _, value = parameter.partition(":")
        parameters[name.strip().lower()] = value.strip()

    timestamp = parse_http_date(parameters.pop("timestamp", "").strip('"'))
    validity = _VALIDITY.fullmatch(parameters.pop("period-of-validity", ""))
    metric = _METRIC.fullmatch(parameters.pop("overload-reduction-metric", ""))
    has_scope = any(parameters.get(name) for name in _MAIN_PARAMETERS)
    if timestamp is None or validity is None or metric is None or not has_scope:
        return None
    # `float` takes any number of digits, where `int` would raise. A huge number becomes infinity.
    return Oci(timestamp, float(validity[1]), int(metric[1]), Scope(frozenset(parameters.items())))


def _is_below(uri: str, prefix: str) -> bool:
    """Whether a URI has the scheme and authority of `prefix`, and its path begins with all the segments of that."""
    try:
        if _origin(uri) != _origin(prefix):
            return False
    except ValueError:  # The host or the port is malformed.
        return False
    prefix_path = urlsplit(prefix).path.removesuffix("/")
    return f"{urlsplit(uri).path}/".startswith(f"{prefix_path}/")


def _origin(uri: str) -> str:
    parts = urlsplit(uri)
    return f"{parts.scheme}://{parts.hostname}:{parts.port or _DEFAULT_PORTS.get(parts.scheme)}"
