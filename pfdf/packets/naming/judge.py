"""Decides which application a connection counts as. This is the one rule of `pfdf classify` and `pfdf enforce`.

A connection can have several names. They are tried in this order, and the first that matches any application counts:

1. The name that the client states: the server name in TLS or QUIC, or the host of an HTTP request.
2. The name that its UE looked up for the server's address, or failing that, the one that any UE looked up last.
   Then come the aliases of that name.
3. The common name of the server's certificate, and then its other names.

If the client states a name, no other name counts in steps 2 and 3, but only that name's aliases and wildcards. Many
sites share one address, and one certificate.

A PFD with `dnProtocol` asks for the names from one place. It gets those even if an earlier name has matched, and it
gets all names of the certificate.

The PFDs that match by name then compete with those that match by address, as `pfdf.matching.match.precedence` says.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pfdf.matching.match import Match, precedence
from pfdf.matching.matcher import Matcher
from pfdf.matching.traffic import Traffic
from pfdf.packets.naming.findings import Evidence
from pfdf.packets.naming.lookups import KnownNames, Names

_DNS = "DNS_QNAME"


class _Step(NamedTuple):
    """Names that are equally reliable, each as traffic that has only `host`, `dn_protocol` and perhaps `url`."""

    names: list[Traffic]
    counts_for_any_pfd: bool = True
    """If not, they count only for PFDs whose `dnProtocol` asks for them."""


def claimants(matcher: Matcher, place: Traffic, evidence: Evidence, known_names: KnownNames) -> list[str]:
    """Return the ids of the applications that match a connection. The first is the one that it counts as.

    `place` has the connection's addresses, ports and protocol.
    """
    matches = matcher.matches(place) + _matches_by_name(matcher, place, evidence, known_names)
    matches.sort(key=lambda pair: precedence(pair[0], pair[1].rank))
    return list(dict.fromkeys(application_id for application_id, _ in matches))


def best_name(evidence: Evidence, known_names: KnownNames) -> str | None:
    """Return the most reliable name of a connection, or None if it has none."""
    for step in _steps(evidence, known_names):
        for name in step.names:
            if name.host:
                return name.host
    return None


def _matches_by_name(
    matcher: Matcher, place: Traffic, evidence: Evidence, known_names: KnownNames
) -> list[tuple[str, Match]]:
    found: list[tuple[str, Match]] = []
    has_dns_name_matched = False
    for step in _steps(evidence, known_names):
        is_from_dns = any(name.dn_protocol == _DNS for name in step.names)
        if is_from_dns and has_dns_name_matched:
            continue  # An alias is often a CDN's name, which says less than its customer's.
        matches = _matches_of(matcher, place, step.names)
        if is_from_dns and matches:
            has_dns_name_matched = True
        if found or not step.counts_for_any_pfd:
            matches = [pair for pair in matches if "dnProtocol" in matcher.catalogue[pair[0]][pair[1].pfd_id]]
        found += matches
    return found


def _matches_of(matcher: Matcher, place: Traffic, names: list[Traffic]) -> list[tuple[str, Match]]:
    """The matches that rest on one of these names, and not on the address alone."""
    found = []
    for name in names:
        for application_id, match in matcher.matches(name.filled_from(place)):
            if match.rank.name or match.rank.url:
                found.append((application_id, match))
    return found


def _steps(evidence: Evidence, known_names: KnownNames) -> Iterator[_Step]:
    """Yield a connection's names, the most reliable first."""
    stated_names = evidence.stated_names
    server_names = [Traffic(name, dn_protocol="TLS_SNI") for name in evidence.server_names]
    requests = [request._replace(dn_protocol="HTTP") for request in evidence.requests]  # No PFD can ask for "HTTP".
    yield _Step(server_names + requests)

    for name in _dns_names(stated_names, known_names):
        yield _Step([Traffic(name, dn_protocol=_DNS)])

    wildcards = [f"*.{name.partition('.')[2]}" for name in stated_names]
    for dn_protocol, names in (("TLS_SCN", evidence.common_names), ("TLS_SAN", evidence.alternative_names)):
        fitting = [name for name in names if not stated_names or name in stated_names or name in wildcards]
        yield _Step([Traffic(name, dn_protocol=dn_protocol) for name in fitting])
        others = [Traffic(name, dn_protocol=dn_protocol) for name in names if name not in fitting]
        yield _Step(others, counts_for_any_pfd=False)


def _dns_names(stated_names: list[str], known_names: KnownNames) -> Names:
    """The one lookup that counts for a connection, as a name and its aliases. It is empty if none counts."""
    for names in (*known_names.own, *known_names.others):
        if not stated_names or names[0] in stated_names:
            return names
    return ()
