r"""Tells whether one application claims all the traffic that another does. It says yes only when that is certain.

The first application's spans are merged into unions, and each name and flow of the second must lie within one. So
several entries can contain together what none contains alone: `a.com` and `*.a.com` contain `(^|\.)a\.com$`, and
10.0.0.0/25 and 10.0.0.128/25 contain 10.0.0.0/24.

A PFD with both names and flows claims only the traffic that has both. So it is merged with no other PFD.
"""

from collections.abc import Sequence

from pfdf.matching.claims import ClaimedFlow, ClaimedName, PfdClaim, hosts_below
from pfdf.matching.patterns import domain_pattern, enclosing_domain
from pfdf.matching.spans import Span, SpanUnion, is_within


class ApplicationCoverage:
    """All traffic that one application claims."""

    def __init__(self, claims: Sequence[PfdClaim]) -> None:
        names_at_any_flow: list[ClaimedName] = []
        flows_at_any_name: list[ClaimedFlow] = []
        self._pfds_with_both: list[tuple[_NameCoverage, _FlowCoverage]] = []
        for claim in claims:
            if claim.names and claim.flows:
                self._pfds_with_both.append((_NameCoverage(claim.names), _FlowCoverage(claim.flows)))
            elif claim.names:
                names_at_any_flow += claim.names
            elif claim.flows:
                flows_at_any_name += claim.flows
        self._names = _NameCoverage(names_at_any_flow)
        self._flows = _FlowCoverage(flows_at_any_name)

    def contains(self, claims: Sequence[PfdClaim]) -> bool:
        """Whether it certainly includes all traffic of these claims."""
        return all(map(self._covers, claims))

    def _covers(self, claim: PfdClaim) -> bool:
        if self._names.covers_all(claim.names) or self._flows.covers_all(claim.flows):
            return True
        return any(
            names.covers_all(claim.names) and flows.covers_all(claim.flows) for names, flows in self._pfds_with_both
        )


class _NameCoverage:
    """All traffic that some domain names and URLs claim."""

    def __init__(self, names: Sequence[ClaimedName]) -> None:
        domains = [name for name in names if name.url is None]
        self._exact_hosts = SpanUnion(domain.hosts for domain in domains if domain.is_exact)
        self._host_patterns = [domain_pattern(domain.entry) for domain in domains if not domain.is_exact]
        self._literal_urls = [(name.hosts, name.url) for name in names if name.url and name.url.kind == "literal"]
        # An entry is known by its text, its hosts, what narrows them, and its list. The text alone is not enough: a URL
        # claims fewer hosts if its PFD's domain names narrow it, and one text means different things in the two lists.
        self._entries = {(name.entry, name.hosts, name.domain, name.url is None) for name in names}

    def covers_all(self, names: Sequence[ClaimedName] | None) -> bool:
        """Whether it includes all these names. None stands for a PFD without names, which it never includes."""
        return names is not None and all(map(self._covers, names))

    def _covers(self, name: ClaimedName) -> bool:
        if (name.entry, name.hosts, name.domain, name.url is None) in self._entries:
            return True
        if not name.is_exact:
            return self._covers_pattern(name)
        if self._exact_hosts.covers(name.hosts):
            return True
        if name.is_one_host and any(pattern.matches(name.example_host) for pattern in self._host_patterns):
            return True
        return self._covers_literal_url(name)

    def _covers_pattern(self, name: ClaimedName) -> bool:
        """Whether the name is a pattern of hosts that stays below a domain, and all below that domain is included."""
        if name.url:
            return False
        domain = enclosing_domain(name.entry)
        return domain is not None and self._exact_hosts.covers(hosts_below(domain))

    def _covers_literal_url(self, name: ClaimedName) -> bool:
        """Whether the name is a literal URL that one of our literals matches, as that then matches all below it too."""
        if name.url is None or name.url.kind != "literal":
            return False
        schemes = [name.url_before_host] if "://" in name.entry else ["http://", "https://"]
        urls = [scheme + name.example_host + name.url_after_host for scheme in schemes]
        return any(all(map(pattern.matches, urls)) for hosts, pattern in self._literal_urls if hosts == name.hosts)


class _FlowCoverage:
    """All traffic that some flows claim."""

    def __init__(self, flows: Sequence[ClaimedFlow]) -> None:
        self._flows = flows
        self._addresses_cache: dict[tuple[Span[int], int | None], SpanUnion[int]] = {}

    def covers_all(self, flows: Sequence[ClaimedFlow] | None) -> bool:
        """Whether it includes all these flows. None stands for any flow, which it is never taken to include."""
        if flows is None:
            return False
        return all(self._addresses_with(flow.ports, flow.protocol).covers(flow.addresses) for flow in flows)

    def _addresses_with(self, ports: Span[int], protocol: int | None) -> SpanUnion[int]:
        """Return the addresses at which one of our flows has all these ports of this protocol."""
        if (ports, protocol) not in self._addresses_cache:
            self._addresses_cache[ports, protocol] = SpanUnion(
                flow.addresses
                for flow in self._flows
                if flow.protocol in (None, protocol) and is_within(ports, flow.ports)
            )
        return self._addresses_cache[ports, protocol]
