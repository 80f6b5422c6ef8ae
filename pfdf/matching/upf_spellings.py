"""Lists the spellings of a flow description that RFC 6733 allows, but that some open-source UPF refuses.

The list comes from reading these UPFs' parsers, not from running them.
"""

from collections.abc import Callable
from typing import NamedTuple

from pfdf.domain.flows import Flow


class RefusedSpelling(NamedTuple):
    """One way to write a flow description, and the UPFs that refuse it."""

    description: str
    is_used_in: Callable[[Flow, str], bool]
    """Tests a flow description, which it is given both parsed and as it was written."""
    upfs: tuple[str, ...]


def _protocol_as_written(rule: str) -> str:
    """Return the word after the action and the direction."""
    return rule.split()[2]


REFUSED_SPELLINGS = (
    RefusedSpelling(
        description="'deny'",
        is_used_in=lambda flow, rule: flow.action == "deny",
        upfs=("Open5GS", "free5GC", "eUPF"),
    ),
    RefusedSpelling(
        description="the direction 'in'",
        is_used_in=lambda flow, rule: flow.direction == "in",
        upfs=("Open5GS", "eUPF"),
    ),
    RefusedSpelling(
        description="a protocol by name",
        is_used_in=lambda flow, rule: _protocol_as_written(rule) in ("tcp", "udp"),
        upfs=("free5GC", "upg-vpp"),
    ),
    RefusedSpelling(
        description="a protocol by number",
        is_used_in=lambda flow, rule: _protocol_as_written(rule) in ("6", "17"),
        upfs=("eUPF",),
    ),
    RefusedSpelling(
        description="a list of ports",
        is_used_in=lambda flow, rule: len(flow.source.ports) > 1 or len(flow.destination.ports) > 1,
        upfs=("Open5GS", "SD-Core", "upg-vpp", "eUPF"),
    ),
    RefusedSpelling(
        description="'from assigned' with 'out'",
        is_used_in=lambda flow, rule: flow.direction == "out" and flow.source.assigned,
        upfs=("Open5GS", "upg-vpp", "eUPF"),
    ),
    RefusedSpelling(
        description="an option",
        is_used_in=lambda flow, rule: bool(flow.options),
        upfs=("eUPF",),
    ),
    RefusedSpelling(
        description="'!'",
        is_used_in=lambda flow, rule: "!" in rule,
        upfs=("eUPF",),
    ),
    RefusedSpelling(
        description="two spaces in a row, or a final one",
        is_used_in=lambda flow, rule: "  " in rule or rule.endswith(" "),
        upfs=("eUPF",),
    ),
)
