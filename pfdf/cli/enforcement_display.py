"""Prints what `pfdf enforce` does and counts, as text or as lines of JSON."""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime

from pfdf.cli.output import count_of, discard_output, print_line, print_to_stderr
from pfdf.packets.enforcing.applications import EnforcedApplication, Skipped
from pfdf.packets.enforcing.counts import Counts, Totals, UeKey
from pfdf.packets.enforcing.policy import EnforcePolicy

_IMMEDIATE_REPORT_SECONDS = 3.0  # After subscribing to all, the existing applications should arrive within this time.
_MAX_LINES_AT_ONCE = 20  # One change or one reading of the counters can concern thousands of applications.
_NAMES_IN_A_LINE = 5

_Event = dict[str, object]


class EnforceDisplay:
    """Its public methods are those of `pfdf.packets.enforcing.engine.Display`.

    `application_ids` are those that the command follows, at the PFDF with this `url`. An empty list means all.
    """

    def __init__(self, policy: EnforcePolicy, application_ids: list[str], url: str, *, as_json: bool) -> None:
        self._policy = policy
        self._application_ids = application_ids
        self._url = url
        self._as_json = as_json
        self._started_at: float | None = None  # When the rules first reached the kernel.
        self._has_noted_missing_applications = False

    def remark(self, line: str) -> None:
        """Print a warning."""
        tell_user(line)

    def enforced(self, changes: Mapping[str, EnforcedApplication | None]) -> None:
        """Print the applications whose rules have changed in the kernel. None stands for one that was removed."""
        if self._started_at is None:
            self._started_at = time.monotonic()
            applications = ", ".join(self._application_ids) or "all applications"
            interfaces = ", ".join(self._policy.interfaces)
            tell_user(f"Enforcing {applications} of {self._url} on {interfaces}. Stop with Ctrl-C.")

        if self._as_json:
            _print_events([_change_as_json(*change) for change in changes.items()])
        else:
            _print_timed_lines([self._describe_change(*change) for change in changes.items()])
            _warn_of_skipped_entries(filter(None, changes.values()))

    def counted(self, before: Totals, after: Totals) -> None:
        """Print the counts that have grown, the largest first."""
        if not self._has_noted_missing_applications and self._should_have_all_applications():
            self._has_noted_missing_applications = True
            note_missing_applications([*self._application_ids, *self._policy.named_ids], after.applications)

        applications = _grown_applications(before, after)
        ues = _grown_ues(before, after)
        has_unrecognised_grown = (after.unrecognised, after.frequent_names) != (
            before.unrecognised,
            before.frequent_names,
        )
        if self._as_json:
            _print_events([_counts_as_json(*pair) for pair in applications])
            _print_events([_ue_as_json(*pair) for pair in ues])
            _print_events([_unrecognised_as_json(after)] if has_unrecognised_grown else [])
        else:
            _print_timed_lines([_describe_counts(*pair) for pair in applications])
            _print_timed_lines([_describe_ue(*pair) for pair in ues])
            _print_timed_lines([_describe_unrecognised(after)] if has_unrecognised_grown else [])

    def _should_have_all_applications(self) -> bool:
        """Tell whether the PFDF has had time to send its applications, so that one which is absent does not exist."""
        if self._started_at is None:
            return False
        if self._application_ids:
            return True  # Named applications are fetched before the first rules are written.
        return time.monotonic() > self._started_at + _IMMEDIATE_REPORT_SECONDS

    def _describe_change(self, application_id: str, application: EnforcedApplication | None) -> str:
        if application is None:
            return f"{application_id} removed"
        if not application.pfds:
            return f"{application_id} is left out, since none of its PFDs can be used"
        return ", ".join([f"{application_id} enforced", *self._treatments(application_id)])

    def _treatments(self, application_id: str) -> Iterator[str]:
        if application_id in self._policy.marks:
            yield f"mark {self._policy.marks[application_id]}"
        if application_id in self._policy.limits:
            yield f"limit {self._policy.limits[application_id] * 8 / 1e6:g} Mbit/s for each UE"
        if application_id in self._policy.blocked:
            yield "blocked"


def note_missing_applications(named_ids: Iterable[str], existing_ids: Collection[str]) -> None:
    """Name the applications on the command line that the PFDF does not have, since an id may be mistyped."""
    for application_id in dict.fromkeys(named_ids):
        if application_id not in existing_ids:
            tell_user(f"note: the PFDF has no application {application_id!r} yet")


def describe_skipped(application_id: str, group: Sequence[Skipped]) -> str:
    """Describe entries of one PFD that cannot be enforced for the same reason."""
    first = group[0]
    others = f" and {len(group) - 1:,} more" if len(group) > 1 else ""
    return f"cannot enforce {application_id} (PFD {first.pfd}) {first.entry}{others}: {first.reason}"


def _warn_of_skipped_entries(applications: Iterable[EnforcedApplication]) -> None:
    """Say briefly which entries cannot be enforced. Those of one PFD that have the same reason share a line."""
    lines = []
    for application in applications:
        groups = defaultdict(list)
        for skipped in application.skipped:
            groups[skipped.pfd, skipped.reason].append(skipped)
        lines += [describe_skipped(application.id, group) for group in groups.values()]

    for line in lines[:_MAX_LINES_AT_ONCE]:
        tell_user(line)
    if len(lines) > _MAX_LINES_AT_ONCE:
        tell_user(f"cannot enforce entries of {len(lines) - _MAX_LINES_AT_ONCE:,} more PFDs; --dry-run shows all")


def _grown_applications(before: Totals, after: Totals) -> list[tuple[str, Counts]]:
    grown = [pair for pair in after.applications.items() if pair[1] != before.applications.get(pair[0], Counts())]
    return sorted(grown, key=lambda pair: _total_bytes(pair[1]), reverse=True)


def _grown_ues(before: Totals, after: Totals) -> list[tuple[UeKey, int]]:
    grown = [(key, count) for key, count in after.ue_bytes.items() if count != before.ue_bytes.get(key)]
    return sorted(grown, key=lambda pair: pair[1], reverse=True)


def _change_as_json(application_id: str, application: EnforcedApplication | None) -> _Event:
    if application is None:
        return {"event": "removed", "application": application_id, "unenforced": []}
    event = "enforced" if application.pfds else "unenforced"
    unenforced = [skipped._asdict() for skipped in application.skipped]
    return {"event": event, "application": application_id, "unenforced": unenforced}


def _counts_as_json(application_id: str | None, counts: Counts) -> _Event:
    return {
        "event": "counted",
        "application": application_id,
        "packets": _total_packets(counts),
        "bytes": _total_bytes(counts),
    }


def _ue_as_json(key: UeKey, byte_count: int) -> _Event:
    return {
        "event": "counted_ue",
        "application": key.application_id,
        "ue": key.ue,
        "direction": key.direction,
        "bytes": byte_count,
    }


def _unrecognised_as_json(totals: Totals) -> _Event:
    names = [name._asdict() for name in totals.frequent_names]
    return {**_counts_as_json(None, totals.unrecognised), "event": "unrecognised", "names": names}


def _describe_counts(subject: str, counts: Counts) -> str:
    packets = count_of(_total_packets(counts), "packet")
    return f"{subject}: {packets}, {counts.bytes_up:,} bytes up, {counts.bytes_down:,} down"


def _describe_ue(key: UeKey, byte_count: int) -> str:
    return f"{key.application_id} of {key.ue}: {byte_count:,} bytes {key.direction}"


def _describe_unrecognised(totals: Totals) -> str:
    line = _describe_counts("(not recognised)", totals.unrecognised)
    names = [f"{name} ({connections:,})" for name, connections in totals.frequent_names[:_NAMES_IN_A_LINE]]
    return f"{line}; most connections: {', '.join(names)}" if names else line


def _total_packets(counts: Counts) -> int:
    return counts.packets_up + counts.packets_down


def _total_bytes(counts: Counts) -> int:
    return counts.bytes_up + counts.bytes_down


def _print_events(events: Sequence[Mapping[str, object]]) -> None:
    """Print every event as one line of JSON."""
    _print_lines([json.dumps(event) for event in events])


def _print_timed_lines(lines: Sequence[str]) -> None:
    """Print the first few lines, each after the time of day."""
    shown_lines = list(lines[:_MAX_LINES_AT_ONCE])
    if len(lines) > _MAX_LINES_AT_ONCE:
        shown_lines.append(f"... and {len(lines) - _MAX_LINES_AT_ONCE:,} more")
    _print_lines([f"{datetime.now():%H:%M:%S} {line}" for line in shown_lines])


def _print_lines(lines: Sequence[str]) -> None:
    """Print to standard output. If its reader has gone away, the enforcing must go on all the same."""
    try:
        for line in lines:
            print_line(line)
    except BrokenPipeError:
        discard_output(sys.stdout)


def tell_user(line: str) -> None:
    """Print to standard error. If its reader has gone away, the enforcing must go on all the same."""
    try:
        print_to_stderr(line)
    except BrokenPipeError:
        discard_output(sys.stderr)
