"""Decides which application each flow of a capture counts as, and adds the flows up."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any, TypeVar

from pfdf.matching.matcher import Matcher
from pfdf.packets.capture.flow import CapturedFlow
from pfdf.packets.naming import judge

_Key = TypeVar("_Key")


@dataclass
class _Amount:
    """The sum of some flows."""

    flows: int = 0
    packets: int = 0
    bytes: int = 0

    def add(self, flow: CapturedFlow) -> None:
        self.flows += 1
        self.packets += flow.packets
        self.bytes += flow.bytes


def claimants(matcher: Matcher, flow: CapturedFlow) -> list[str]:
    """Return the ids of the applications that match a flow. The flow counts as the first, the most specific."""
    for server in flow.possible_servers():
        traffic = flow.as_traffic(server)
        if application_ids := judge.claimants(matcher, traffic, flow.opening.evidence, flow.known_names):
            return application_ids
    return []


def summary(flows: Iterable[CapturedFlow], matcher: Matcher, top: int) -> dict[str, Any]:
    """Return what `classify --json` prints, with the `top` largest unclassified servers."""
    by_winner = defaultdict[str, _Amount](_Amount)
    by_contestants = defaultdict[tuple[str, ...], _Amount](_Amount)
    unclassified = _Amount()
    unclassified_by_server = defaultdict[str, _Amount](_Amount)
    for flow in flows:
        application_ids = claimants(matcher, flow)
        if not application_ids:
            unclassified.add(flow)
            unclassified_by_server[_server_label(flow)].add(flow)
            continue
        winner, *others = application_ids
        by_winner[winner].add(flow)
        if others:
            by_contestants[winner, *sorted(others)].add(flow)

    applications = [{"application": winner, **amount} for winner, amount in _largest_first(by_winner)]
    contested = [{"winner": ids[0], "others": ids[1:], **amount} for ids, amount in _largest_first(by_contestants)]
    servers = [{"name": label, **amount} for label, amount in _largest_first(unclassified_by_server)]
    return {
        "applications": applications,
        "contested": contested,
        "unclassified": {**vars(unclassified), "top": servers[:top]},
    }


def moves(flows: Iterable[CapturedFlow], before: Matcher, after: Matcher) -> list[dict[str, Any]]:
    """Return the traffic that a change of the catalogue gives to another application. None stands for unclassified."""
    moved = defaultdict[tuple[str | None, str | None], _Amount](_Amount)
    for flow in flows:
        old_winner = _winner(before, flow)
        new_winner = _winner(after, flow)
        if old_winner != new_winner:
            moved[old_winner, new_winner].add(flow)
    return [{"from": old, "to": new, **amount} for (old, new), amount in _largest_first(moved)]


def _winner(matcher: Matcher, flow: CapturedFlow) -> str | None:
    return next(iter(claimants(matcher, flow)), None)


def _server_label(flow: CapturedFlow) -> str:
    """The flow's best name, or else its server's address."""
    name = judge.best_name(flow.opening.evidence, flow.known_names)
    return name or str(ip_address(flow.possible_servers()[0].address))


def _largest_first(amounts: Mapping[_Key, _Amount]) -> list[tuple[_Key, dict[str, int]]]:
    keys = sorted(amounts, key=lambda key: (-amounts[key].bytes, str(key)))
    return [(key, vars(amounts[key])) for key in keys]
