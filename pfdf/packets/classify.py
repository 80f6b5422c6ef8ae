"""Which application each flow of a capture counts as, and what that adds up to."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from pfdf.matching.match import Match, precedence
from pfdf.matching.matcher import Matcher
from pfdf.matching.traffic import Traffic
from pfdf.packets.conversations import Conversation, Conversations
from pfdf.packets.tshark import Capture

T = TypeVar("T")


@dataclass
class Amount:
    flows: int = 0
    packets: int = 0
    bytes: int = 0

    def add(self, flow: Conversation) -> None:
        self.flows, self.packets, self.bytes = self.flows + 1, self.packets + flow.packets, self.bytes + flow.bytes


def read_flows(capture: Capture, matchers: Sequence[Matcher], advance: Callable[[int], None]) -> list[Conversation]:
    def tells(request: Traffic) -> tuple[object, ...]:
        return tuple((key, match.pfd_id, match.rank) for each in matchers for key, match in each.matches(request))

    conversations = Conversations(tells)
    conversations.take(capture.packets(advance))
    return list(conversations.found.values())


def claimants(matcher: Matcher, flow: Conversation) -> list[str]:
    """The applications that match, the winner first."""
    for server in flow.servers():
        place = flow.facing(server)
        found = matcher.matches(place) + _by_name(matcher, flow, place)
        if found:
            return list(dict.fromkeys(key for key, _ in sorted(found, key=lambda it: precedence(it[0], it[1].rank))))
    return []


def _by_name(matcher: Matcher, flow: Conversation, place: Traffic) -> list[tuple[str, Match]]:
    """A PFD without dnProtocol takes any name, but a less reliable one only if no better one has matched."""
    found: list[tuple[str, Match]] = []
    resolved = False  # Once a name of a DNS answer has matched, its aliases do not count.
    for group, is_own in flow.evidence():
        is_open, is_dns = is_own and not found, any(each.dn_protocol == "DNS_QNAME" for each in group)
        matches = (each for seen in group for each in matcher.matches(seen.filled_from(place)))
        named = [] if is_dns and resolved else [each for each in matches if each[1].rank.name or each[1].rank.url]
        found += [(key, it) for key, it in named if is_open or "dnProtocol" in matcher.catalogue[key][it.pfd_id]]
        resolved |= is_dns and bool(named)
    return found


def summary(flows: Iterable[Conversation], matcher: Matcher, top: int) -> dict[str, Any]:
    """What `classify --json` prints. Contested traffic is also part of its winner's."""
    won, unnamed, rest = defaultdict[str, Amount](Amount), defaultdict[str, Amount](Amount), Amount()
    contested = defaultdict[tuple[str, ...], Amount](Amount)
    for flow in flows:
        keys = claimants(matcher, flow)
        for amount in (won[keys[0]],) if keys else (rest, unnamed[flow.label]):
            amount.add(flow)
        if len(keys) > 1:
            contested[keys[0], *sorted(keys[1:])].add(flow)
    return {
        "applications": [{"application": key, **amount} for key, amount in _largest(won.items())],
        "contested": [
            {"winner": keys[0], "others": keys[1:], **amount} for keys, amount in _largest(contested.items())
        ],
        "unclassified": {**vars(rest), "top": [{"name": key, **each} for key, each in _largest(unnamed.items())[:top]]},
    }


def moves(flows: Iterable[Conversation], before: Matcher, after: Matcher) -> list[dict[str, Any]]:
    """The traffic that another application would get. None stands for unclassified."""
    moved = defaultdict[tuple[str | None, ...], Amount](Amount)
    for flow in flows:
        old, new = (next(iter(claimants(matcher, flow)), None) for matcher in (before, after))
        if old != new:
            moved[old, new].add(flow)
    return [{"from": old, "to": new, **amount} for (old, new), amount in _largest(moved.items())]


def _largest(amounts: Collection[tuple[T, Amount]]) -> list[tuple[T, dict[str, int]]]:
    return [(key, vars(each)) for key, each in sorted(amounts, key=lambda each: (-each[1].bytes, str(each[0])))]
