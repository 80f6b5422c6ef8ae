"""Decides ahead of any packet who wins each address, protocol and port. So the kernel only has to look them up."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from pfdf.domain.flows import FlowEndpoint, FlowError, Ranges, parse_flow
from pfdf.matching.match import Precedence, Rank, ends_of, fits_dn_protocol, flow_rank, precedence
from pfdf.matching.patterns import domain_pattern
from pfdf.matching.pfds import count_entries

WIDTHS = 32, 128


class Claim(NamedTuple):
    """An application's claim on some of the traffic of an address."""

    order: Precedence
    protocol: int | None = None
    ports: Ranges = ()
    phone: FlowEndpoint | None = None

    @property
    def application(self) -> str:
        return self.order.application_id

    @property
    def takes_all(self) -> bool:
        return self.protocol is None and not self.ports and not self.phone


class Block(NamedTuple):
    """A CIDR block. In their natural order, one comes before those within it."""

    width: int
    first: int
    prefix: int

    @property
    def end(self) -> int:
        return self.first + (1 << self.width - self.prefix)


Profile = tuple[Claim, ...]
"""All that can win at an address, the winner first."""
Interval = tuple[int, int, Profile]
"""The first address, and the one after the last."""


class Skipped(NamedTuple):
    pfd: str
    entry: str
    reason: str


class Enforceable(NamedTuple):
    """What can be enforced of an application."""

    flows: dict[Block, Profile]
    names: dict[str, Any]
    """For each PFD with names, a PFD with only those."""
    flows_of_names: dict[str, dict[Block, Profile]]
    skipped: list[Skipped]


def enforceable(key: str, pfds: Mapping[str, Any], *, learns: bool) -> Enforceable:
    """A list that cannot be enforced takes its whole PFD with it, since the rest alone would match more."""
    found = Enforceable({}, {}, {}, [])
    entry_count = count_entries(pfds)  # What cannot be enforced counts too, so that the winner is that of `match`.
    for pfd_id, pfd in pfds.items():
        names, rules = pfd.get("domainNames"), pfd.get("flowDescriptions")
        if urls := pfd.get("urls"):
            others = ", so its PFD's other lists are left out too" if names or rules else ""
            found.skipped.extend(Skipped(pfd_id, url, f"nftables cannot see a URL{others}") for url in urls)
        elif names and not (learns and fits_dn_protocol(pfd, "DNS_QNAME")):
            reason = (
                f"names are learnt from DNS, not from {pfd.get('dnProtocol')}" if learns else "a name needs --resolver"
            )
            found.skipped.extend(Skipped(pfd_id, name, reason) for name in names)
        elif names or rules:
            blocks = found.flows_of_names.setdefault(pfd_id, {}) if names else found.flows
            for rule in rules or ["permit out ip from any to assigned"]:
                try:
                    for block, claim in _claims(key, entry_count, rule):
                        blocks[block] = ranked(blocks.get(block, ()), (claim,))
                except FlowError as error:
                    found.skipped.append(Skipped(pfd_id, rule, str(error)))
            if names:
                found.names[pfd_id] = {"domainNames": names}
                faults = ((name, domain_pattern(name).error) for name in names)
                found.skipped.extend(Skipped(pfd_id, name, error) for name, error in faults if error)
    return found


def named_claims(blocks: Mapping[Block, Profile], rank: Rank, width: int, address: int) -> Profile:
    """What a PFD with these flows claims of an address that one of its names has."""
    around = (Block(width, address >> width - prefix << width - prefix, prefix) for prefix in range(width + 1))
    claims = (claim for block in around for claim in blocks.get(block, ()))
    return tuple(each._replace(order=each.order._replace(name=-rank.name)) for each in claims)


@lru_cache(maxsize=1 << 16)
def ranked(ours: Profile, theirs: Profile) -> Profile:
    claims = sorted({*ours, *theirs}, key=lambda claim: (claim.order, repr(claim)))
    return tuple(claims[: next((at + 1 for at, claim in enumerate(claims) if claim.takes_all), None)])


def intervals(blocks: Iterable[tuple[Block, Profile]], width: int) -> list[Interval]:
    """Disjoint and in order, from sorted blocks."""
    found: list[Interval] = []
    around: list[tuple[int, Profile]] = [(1 << width, ())]
    done = 0
    for first, end, claims in (*((b.first, b.end, c) for b, c in blocks if b.width == width), (1 << width, 0, ())):
        while around and done < first:
            until, profile = around[-1]
            if until <= done:
                around.pop()
                continue
            if profile:
                start = found.pop()[0] if found and found[-1][1:] == (done, profile) else done
                found.append((start, min(until, first), profile))
            done = min(until, first)
        while around and around[-1][0] <= first:
            around.pop()
        if claims:
            around.append((end, ranked(around[-1][1], claims)))
    return found


def port_winners(claims: Iterable[Claim], protocol: int) -> list[tuple[int, int, str]]:
    """Disjoint ranges, each with the first of these claims that has it."""
    ranges = [
        (low, high + 1, claim.application)
        for claim in claims
        if claim.protocol in (None, protocol)
        for low, high in claim.ports or [(0, 65535)]
    ]
    edges = sorted({edge for each in ranges for edge in each[:2]})
    places, winners = {edge: at for at, edge in enumerate(edges)}, [""] * len(edges)
    for low, end, application in reversed(ranges):
        winners[places[low] : places[end]] = [f"+{application}"] * (places[end] - places[low])
    pieces = zip(pairwise(edges), winners, strict=False)
    runs = ((winner, list(run)) for winner, run in groupby(pieces, key=lambda piece: piece[1]) if winner)
    return [(run[0][0][0], run[-1][0][1] - 1, winner[1:]) for winner, run in runs]


def _claims(key: str, entry_count: int, rule: str) -> Iterator[tuple[Block, Claim]]:
    flow = parse_flow(rule)
    if flow.action == "deny":
        raise FlowError("a deny rule matches nothing, and nothing is ever dropped")
    if flow.options:
        raise FlowError(f"the option {flow.options[0]!r} is not enforced, and without it the rule would match more")
    server, phone = ends_of(flow)
    rank = flow_rank(server).in_application_of(entry_count)
    claim = Claim(precedence(key, rank), flow.protocol, server.ports)
    if phone.network or phone.ports:
        claim = claim._replace(phone=phone)
    if not server.network:
        yield from ((Block(width, 0, 0), claim) for width in WIDTHS)
        return
    width, address, prefix = server.network
    if not server.negated:
        yield Block(width, address >> width - prefix << width - prefix, prefix), claim
    for length in range(1, prefix + 1) if server.negated else ():  # All else is what branches off on the way to it.
        yield Block(width, (address >> width - length ^ 1) << width - length, length), claim
