"""Shows what `check` found: counts first, then each kind from the costliest down, grouped by cause."""

from collections.abc import Iterable, Sequence
from typing import Any

from pfdf.cli.output import counted, say, say_table
from pfdf.matching.findings import cost
from pfdf.matching.overlaps import MAX_PAIRS

_GROUPS, _ITEMS, _NAMES = 10, 3, 6  # shown of each
_TITLES = {
    ("broad", None): "broad: PFDs that match nearly everything",
    ("overlap", "same"): "overlap: pairs of applications that claim the very same traffic",
    ("overlap", "partly"): "overlap: pairs of applications that partly overlap",
    ("overlap", "contains"): "overlap: pairs in which one application contains the other",
    ("overlap", None): "overlap: pairs of applications that claim the same traffic",
    ("invalid", None): "invalid: rules that cannot work as meant",
    ("unanchored", None): "unanchored: patterns that match other owners' names",
    ("upf", None): "upf: applications with flows that a UPF refuses",
}


def show_findings(found: Sequence[Any], meant: int, *, everything: bool) -> None:
    sections: dict[tuple[str, str | None], list[Any]] = {}
    for each in sorted(found, key=lambda each: cost(each["kind"], each.get("relation"))):
        sections.setdefault((each["kind"], each.get("relation")), []).append(each)
    aside = f" Left out: {counted(meant, 'overlap')} that the catalogue names as meant." if meant else ""
    say(f"{counted(len(found), 'finding')}.{aside}" if found else f"Nothing found.{aside}")
    if sum(each["kind"] == "overlap" for each in found) + meant >= MAX_PAIRS:
        say(f"The search for overlaps stopped at {MAX_PAIRS:,} pairs; there may be more.")
    width = len(f"{len(found):,}") + 2
    say_table([[f"{len(rows):>{width},}", _TITLES[kind]] for kind, rows in sections.items()])
    cut = False
    for kind, rows in sections.items():
        say()
        say(_TITLES[kind], "yellow")
        groups = _by_application(rows) if kind[0] == "overlap" else _by(rows, "message")
        for cause, members in groups[: None if everything else _GROUPS]:
            cut |= (_show_overlaps if kind[0] == "overlap" else _show_rules)(cause, members, everything)
        if hidden := [] if everything else groups[_GROUPS:]:
            say(f"  ... and {sum(len(members) for _, members in hidden):,} more, in {counted(len(hidden), 'group')}")
            cut = True
    if cut:
        say()
        say("--all shows every finding.")


def _by(rows: Iterable[Any], member: str) -> list[tuple[str, list[Any]]]:
    """The largest group first."""
    groups: dict[str, list[Any]] = {}
    for each in rows:
        groups.setdefault(each[member], []).append(each)
    return sorted(groups.items(), key=lambda group: -len(group[1]))


def _by_application(rows: Sequence[Any]) -> list[tuple[str, list[Any]]]:
    """A pair goes to the container, or else to the one of the two that is in more pairs."""
    pairs: dict[str, int] = {}
    for name in (each[side] for each in rows for side in ("application", "other")):
        pairs[name] = pairs.get(name, 0) + 1

    def cause(each: Any) -> str:
        both = each["application"], each["other"]
        return str(both[0] if each.get("relation") == "contains" else max(both, key=pairs.__getitem__))

    return _by(({**each, "cause": cause(each)} for each in rows), "cause")


def _show_overlaps(application: str, rows: Sequence[Any], everything: bool) -> bool:
    verb = {"contains": "contains", "same": "equals"}.get(rows[0].get("relation"), "overlaps")
    others = [each["other"] if each["application"] == application else each["application"] for each in rows]
    more = f" and {len(others) - _NAMES:,} more" if len(others) > _NAMES else ""
    say(f"  {application} {verb} {', '.join(others[:_NAMES])}{more}")
    for each in rows[: None if everything else 1]:
        say(f"      {_where(each)}  {each['message']}")
    return len(rows) > 1 and not everything


def _show_rules(message: str, rows: Sequence[Any], everything: bool) -> bool:
    say(f"  {message} ({len(rows):,})")
    for each in rows[: None if everything else _ITEMS]:
        say(f"      {_where(each)}")
    return len(rows) > _ITEMS and not everything


def _where(finding: Any) -> str:
    place = f"{finding['place']}: " if "place" in finding else ""
    return f"{place}{finding['application']} (PFD {finding['pfd']}): {finding['entry']}"
