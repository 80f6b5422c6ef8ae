"""Prints the findings of `pfdf check`: the overlapping, invalid and overly broad rules.

The counts come first. Then there is a section for each kind of finding, the costliest kind first. Within a section,
findings that have one cause form a group, and the largest group comes first.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, NotRequired

from pfdf.cli.output import abridged_list, count_of, print_line, print_table
from pfdf.matching.findings import costliest_first
from pfdf.matching.overlaps import MAX_PAIRS

if TYPE_CHECKING:
    from pfdf.generated.admin import Finding

    class PlacedFinding(Finding):
        """A finding as the admin API gives it. One that was found in files also has its file and line."""

        place: NotRequired[str]


# How much is shown without --all. A large catalogue can have thousands of findings.
_MAX_GROUPS_PER_SECTION = 10
_MAX_RULES_PER_GROUP = 3
_MAX_OVERLAPS_PER_GROUP = 1  # The group's heading names the other applications, so one example is enough.

_MAX_NAMES_IN_HEADING = 6


class _Section(NamedTuple):
    """What the findings of one section have in common. Only overlaps have a relation."""

    kind: str
    relation: str | None = None
    """How the traffic of the two applications compares: `same`, `partly`, or the first `contains` the other.

    An overlap lacks it only if an older node has reported it.
    """


class _FindingGroup(NamedTuple):
    """Findings that have one cause."""

    cause: str
    """For overlaps, the id of an application that is in all of them. For other findings, their message."""
    findings: list[PlacedFinding]


_TITLES = {
    _Section("broad"): "broad: PFDs that match nearly everything",
    _Section("overlap", "same"): "overlap: pairs of applications that claim the very same traffic",
    _Section("overlap", "partly"): "overlap: pairs of applications that partly overlap",
    _Section("overlap", "contains"): "overlap: pairs in which one application contains the other",
    _Section("overlap"): "overlap: pairs of applications that claim the same traffic",
    _Section("invalid"): "invalid: rules that cannot work as meant",
    # The owners are those of DNS domains: `zoom\.us$` also matches `notzoom.us`.
    _Section("unanchored"): "unanchored: patterns that match other owners' names",
    _Section("upf"): "upf: applications with flows that a UPF refuses",
}
_VERB_OF_RELATION: dict[str | None, str] = {"contains": "contains", "same": "equals"}


def print_findings(findings: Sequence[PlacedFinding], meant_count: int, *, show_all: bool) -> None:
    """Print the whole report. `meant_count` is the number of overlaps that were left out because they are intended."""
    sections = _split_into_sections(findings)
    _print_totals(findings, meant_count)
    count_width = len(f"{len(findings):,}") + 2  # The two extra columns indent the counts.
    print_table([[f"{len(members):>{count_width},}", _TITLES[section]] for section, members in sections.items()])

    printed_count = 0
    for section, members in sections.items():
        printed_count += _print_section(section, members, show_all)
    if printed_count < len(findings):
        print_line()
        print_line("--all shows every finding.")


def _split_into_sections(findings: Sequence[PlacedFinding]) -> dict[_Section, list[PlacedFinding]]:
    sections = defaultdict(list)
    for finding in sorted(findings, key=lambda finding: costliest_first(finding["kind"], finding.get("relation"))):
        sections[_Section(finding["kind"], finding.get("relation"))].append(finding)
    return sections


def _print_totals(findings: Sequence[PlacedFinding], meant_count: int) -> None:
    line = f"{count_of(len(findings), 'finding')}." if findings else "Nothing found."
    if meant_count:
        line += f" Left out: {count_of(meant_count, 'overlap')} that the catalogue names as meant."
    print_line(line)

    overlaps = [finding for finding in findings if finding["kind"] == "overlap"]
    if len(overlaps) + meant_count >= MAX_PAIRS:
        print_line(f"The search for overlaps stopped at {MAX_PAIRS:,} pairs; there may be more.")


def _print_section(section: _Section, findings: Sequence[PlacedFinding], show_all: bool) -> int:
    """Print one section, and return how many of its findings got a line of their own."""
    print_line()
    print_line(_TITLES[section], "yellow")
    if section.kind == "overlap":
        groups = _group_overlaps(findings)
        print_group = _print_overlap_group
    else:
        groups = _group_by(findings, lambda finding: finding["message"])
        print_group = _print_rule_group

    max_groups = len(groups) if show_all else _MAX_GROUPS_PER_SECTION
    printed_count = 0
    for group in groups[:max_groups]:
        printed_count += print_group(group, show_all)
    if hidden_groups := groups[max_groups:]:
        hidden_count = sum(len(group.findings) for group in hidden_groups)
        print_line(f"  ... and {hidden_count:,} more, in {count_of(len(hidden_groups), 'group')}")
    return printed_count


def _group_by(findings: Sequence[PlacedFinding], cause_of: Callable[[PlacedFinding], str]) -> list[_FindingGroup]:
    """Group findings by their cause, the largest group first."""
    findings_by_cause = defaultdict(list)
    for finding in findings:
        findings_by_cause[cause_of(finding)].append(finding)
    groups = [_FindingGroup(cause, members) for cause, members in findings_by_cause.items()]
    return sorted(groups, key=lambda group: len(group.findings), reverse=True)


def _group_overlaps(overlaps: Sequence[PlacedFinding]) -> list[_FindingGroup]:
    """Group overlaps by their likely cause: the application that contains the other, or else has more overlaps."""
    overlap_counts = Counter[str]()
    for overlap in overlaps:
        for application_id in _applications_of(overlap):
            overlap_counts[application_id] += 1

    def cause_of(overlap: PlacedFinding) -> str:
        if overlap.get("relation") == "contains":
            return overlap["application"]
        return max(_applications_of(overlap), key=lambda application_id: overlap_counts[application_id])

    return _group_by(overlaps, cause_of)


def _applications_of(overlap: PlacedFinding) -> tuple[str, str]:
    assert overlap["other"] is not None  # Only the other kinds of finding lack it.
    return overlap["application"], overlap["other"]


def _print_overlap_group(group: _FindingGroup, show_all: bool) -> int:
    """Print the overlaps of one application, and return how many of them got a line of their own."""
    other_ids = []
    for overlap in group.findings:
        first_id, second_id = _applications_of(overlap)
        other_ids.append(second_id if first_id == group.cause else first_id)
    verb = _VERB_OF_RELATION.get(group.findings[0].get("relation"), "overlaps")
    print_line(f"  {group.cause} {verb} {abridged_list(other_ids, _MAX_NAMES_IN_HEADING)}")

    shown_overlaps = group.findings if show_all else group.findings[:_MAX_OVERLAPS_PER_GROUP]
    for overlap in shown_overlaps:
        print_line(f"      {_location(overlap)}  {overlap['message']}")
    return len(shown_overlaps)


def _print_rule_group(group: _FindingGroup, show_all: bool) -> int:
    """Print the rules that have the same fault, and return how many of them got a line of their own."""
    print_line(f"  {group.cause} ({len(group.findings):,})")
    shown_findings = group.findings if show_all else group.findings[:_MAX_RULES_PER_GROUP]
    for finding in shown_findings:
        print_line(f"      {_location(finding)}")
    return len(shown_findings)


def _location(finding: PlacedFinding) -> str:
    """Say which entry a finding is about, with its file and line if it has them."""
    entry = f"{finding['application']} (PFD {finding['pfd']}): {finding['entry']}"
    if "place" in finding:
        return f"{finding['place']}: {entry}"
    return entry
