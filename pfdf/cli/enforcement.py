"""Does the work of `pfdf enforce`: it connects a small SMF to `pfdf.packets`, and prints what they do.

The `Subscriber` is that SMF, and hands each change of the PFDs to the `Enforcer`. The enforcer updates the `Rules`,
writes them to the kernel and reads the counters. The display shares the same `Rules` object, and only reads it.
"""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from socket import if_nameindex

import click
import uvloop

from pfdf.cli.output import count_of, discard_output, print_json, print_line, print_to_stderr
from pfdf.client.catalogue import read_all, read_named
from pfdf.client.remote import Remote
from pfdf.client.smf import Subscriber, stop_event_on_signals
from pfdf.packets.enforcer import Counts, Enforcer
from pfdf.packets.metrics import serve_metrics
from pfdf.packets.rules import Rules
from pfdf.packets.ruleset import TABLE, Layout, script
from pfdf.packets.verdicts import Skipped

_IMMEDIATE_REPORT_SECONDS = 3.0  # After subscribing to all, the existing applications should arrive within this time.
_MAX_LINES_AT_ONCE = 20  # One change or one reading of the counters can concern thousands of applications.


@dataclass
class EnforceOptions:
    """The arguments of `pfdf enforce`. Its --help explains them."""

    remote: Remote
    application_ids: list[str]
    """The applications to subscribe to. An empty list means all."""
    marks: dict[str, int]
    interface: str
    resolvers: list[str]
    min_ttl_seconds: int
    interval_seconds: float
    metrics_address: str | None
    listen: str | None
    notify_root: str | None
    scp: str | None
    as_json: bool


def print_ruleset(options: EnforceOptions) -> None:
    """Do a --dry-run: read the PFDs once, and print the nft script for them and the entries that it leaves out."""
    rules = _empty_rules(options)
    if options.application_ids:
        applications = read_named(options.remote, options.application_ids, options.scp)
    else:
        applications = read_all(options.remote, print_to_stderr).applications
    rules.change(applications)
    table, _ = rules.table(now=0)  # The time matters only for addresses learnt from DNS, and there are none.
    ruleset = script({}, table)  # It leads from an empty table to this one.
    _note_missing_applications(options, rules)

    unenforced = []
    for application_id, application in rules.applications.items():
        for skipped in application.skipped:
            if options.as_json:
                unenforced.append({"application": application_id, **skipped._asdict()})
            else:
                _tell_user(_describe_skipped(application_id, [skipped]))
    if options.as_json:
        print_json({"ruleset": ruleset, "unenforced": unenforced})
    else:
        click.echo(ruleset, nl=False)


def run_enforcer(options: EnforceOptions) -> None:
    """Keep the kernel's rules up to date with the PFDs, until a signal comes."""
    rules = _empty_rules(options)
    uvloop.run(_enforce_until_signalled(options, rules))


def _empty_rules(options: EnforceOptions) -> Rules:
    layout = Layout(options.interface, options.resolvers, options.marks)
    return Rules(layout, learns=bool(options.resolvers), floor=options.min_ttl_seconds)


async def _enforce_until_signalled(options: EnforceOptions, rules: Rules) -> None:
    display = _EnforcerDisplay(options, rules)
    enforcer = Enforcer(rules, display, options.interval_seconds, learns=bool(options.resolvers))
    subscriber = Subscriber(
        options.remote, options.application_ids, changed=enforcer.changed, remark=_tell_user, scp=options.scp
    )
    stop = stop_event_on_signals()

    interface_names = [name for _index, name in if_nameindex()]
    if options.interface not in interface_names:
        print_to_stderr(f"note: there is no interface {options.interface} yet; nothing is counted until there is")
    if options.metrics_address:
        serve_metrics(options.metrics_address, enforcer, subscriber)
    async with subscriber.listening(options.listen, options.notify_root):
        await enforcer.run(subscriber, stop)
    _tell_user(f"Unsubscribed. The rules stay; `nft delete table {TABLE}` removes them.")


class _EnforcerDisplay:
    """Prints what an Enforcer reports. Its public methods are those of `pfdf.packets.enforcer.Display`."""

    def __init__(self, options: EnforceOptions, rules: Rules) -> None:
        self._options = options
        self._rules = rules
        self._started_at: float | None = None  # When the rules first reached the kernel.
        self._has_noted_missing_applications = False

    def remark(self, line: str) -> None:
        """Print a warning."""
        _tell_user(line)

    def enforced(self, changes: dict[str, list[Skipped] | None]) -> None:
        """Print the applications whose rules have changed in the kernel.

        Each comes with the entries that cannot be enforced, or with None if the application was removed.
        """
        if self._started_at is None:
            self._started_at = time.monotonic()
            applications = ", ".join(self._options.application_ids) or "all applications"
            url = self._options.remote.url
            _tell_user(f"Enforcing {applications} of {url} on {self._options.interface}. Stop with Ctrl-C.")

        if self._options.as_json:
            events = [_change_as_json(application_id, skipped) for application_id, skipped in changes.items()]
            _print_events(events)
        else:
            lines = [self._describe_change(application_id, skipped) for application_id, skipped in changes.items()]
            _print_timed_lines(lines)
            _warn_of_skipped_entries(changes)

    def counted(self, counts: dict[str, Counts]) -> None:
        """Print the counters that have grown, the application with the most bytes first."""
        if not self._has_noted_missing_applications and self._should_have_all_applications():
            self._has_noted_missing_applications = True
            _note_missing_applications(self._options, self._rules)

        application_ids = sorted(counts, key=lambda application_id: _total_bytes(counts[application_id]), reverse=True)
        if self._options.as_json:
            events = [_counts_as_json(application_id, counts[application_id]) for application_id in application_ids]
            _print_events(events)
        else:
            lines = [_describe_counts(application_id, counts[application_id]) for application_id in application_ids]
            _print_timed_lines(lines)

    def _should_have_all_applications(self) -> bool:
        """Tell whether the PFDF has had time to send its applications, so that one which is absent does not exist."""
        if self._started_at is None:
            return False
        if self._options.application_ids:
            return True  # Named applications are fetched before the first rules are written.
        return time.monotonic() > self._started_at + _IMMEDIATE_REPORT_SECONDS

    def _describe_change(self, application_id: str, skipped_entries: Sequence[Skipped] | None) -> str:
        if skipped_entries is None:
            return f"{application_id} removed"
        if application_id in self._options.marks:
            return f"{application_id} enforced, mark {self._options.marks[application_id]}"
        return f"{application_id} enforced"


def _change_as_json(application_id: str, skipped_entries: Sequence[Skipped] | None) -> dict[str, object]:
    if skipped_entries is None:
        return {"event": "removed", "application": application_id, "unenforced": []}
    unenforced = [skipped._asdict() for skipped in skipped_entries]
    return {"event": "enforced", "application": application_id, "unenforced": unenforced}


def _counts_as_json(application_id: str, counts: Counts) -> dict[str, object]:
    return {
        "event": "counted",
        "application": application_id,
        "packets": _total_packets(counts),
        "bytes": _total_bytes(counts),
    }


def _describe_counts(application_id: str, counts: Counts) -> str:
    packets = count_of(_total_packets(counts), "packet")
    return f"{application_id}: {packets}, {counts.bytes_up:,} bytes up, {counts.bytes_down:,} down"


def _total_packets(counts: Counts) -> int:
    return counts.packets_up + counts.packets_down


def _total_bytes(counts: Counts) -> int:
    return counts.bytes_up + counts.bytes_down


def _note_missing_applications(options: EnforceOptions, rules: Rules) -> None:
    """Name the applications on the command line that the PFDF does not have, since an id may be mistyped."""
    named_ids = dict.fromkeys([*options.application_ids, *options.marks])
    for application_id in named_ids:
        if application_id not in rules.applications:
            _tell_user(f"note: the PFDF has no application {application_id!r} yet")


def _warn_of_skipped_entries(changes: Mapping[str, Sequence[Skipped] | None]) -> None:
    """Say briefly which entries cannot be enforced. Those of one PFD that have the same reason share a line."""
    lines = []
    for application_id, skipped_entries in changes.items():
        groups = defaultdict(list)
        for skipped in skipped_entries or []:
            groups[skipped.pfd, skipped.reason].append(skipped)
        lines += [_describe_skipped(application_id, group) for group in groups.values()]

    for line in lines[:_MAX_LINES_AT_ONCE]:
        _tell_user(line)
    if len(lines) > _MAX_LINES_AT_ONCE:
        _tell_user(f"cannot enforce entries of {len(lines) - _MAX_LINES_AT_ONCE:,} more PFDs; --dry-run shows all")


def _describe_skipped(application_id: str, group: Sequence[Skipped]) -> str:
    """Describe entries of one PFD that cannot be enforced for the same reason."""
    first = group[0]
    others = f" and {len(group) - 1:,} more" if len(group) > 1 else ""
    return f"cannot enforce {application_id} (PFD {first.pfd}) {first.entry}{others}: {first.reason}"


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


def _tell_user(line: str) -> None:
    """Print to standard error. If its reader has gone away, the enforcing must go on all the same."""
    try:
        print_to_stderr(line)
    except BrokenPipeError:
        discard_output(sys.stderr)
