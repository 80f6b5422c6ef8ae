"""Sets up the parts of `pfdf enforce`, and prints what they do."""

import json
import os
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from socket import if_nameindex
from typing import Any, TextIO

import click
import uvloop

from pfdf.cli.output import counted, remark
from pfdf.client.catalogue import read_all, read_named
from pfdf.client.remote import Remote
from pfdf.client.smf import Subscriber, until_signalled
from pfdf.logs import printable
from pfdf.packets.enforcer import Counts, Enforcer
from pfdf.packets.metrics import serve_metrics
from pfdf.packets.rules import Rules
from pfdf.packets.ruleset import TABLE, Layout, script
from pfdf.packets.verdicts import Skipped

_REPLAY = 3.0  # seconds in which the applications that exist should have arrived
_SHOWN = 20  # lines at a time


@dataclass
class Enforcement:
    remote: Remote
    apps: list[str]
    marks: dict[str, int]
    interface: str
    resolvers: list[str]
    min_ttl: int
    interval: float
    metrics: str | None
    listen: str | None
    notify_root: str | None
    scp: str | None
    as_json: bool

    def __post_init__(self) -> None:
        layout = Layout(self.interface, self.resolvers, self.marks)
        self._rules = Rules(layout, learns=bool(self.resolvers), floor=self.min_ttl)
        self._began: float | None = None
        self._expected = [*dict.fromkeys([*self.apps, *self.marks])]

    def print_ruleset(self) -> None:
        held = read_named(self.remote, self.apps, self.scp) if self.apps else read_all(self.remote, remark).applications
        self._rules.change(held)
        ruleset = script({}, self._rules.table(0)[0])
        skipped = {key: each.skipped for key, each in self._rules.applications.items()}
        self._tell_missing()
        if self.as_json:
            left_out = [{"application": key, **each._asdict()} for key in skipped for each in skipped[key]]
            return click.echo(json.dumps({"ruleset": ruleset, "unenforced": left_out}, indent=2))
        self._tell_skipped(skipped, most=None)
        return click.echo(ruleset, nl=False)

    def run(self) -> None:
        uvloop.run(self._run())

    async def _run(self) -> None:
        enforcer = Enforcer(self._rules, self, self.interval, learns=bool(self.resolvers))
        smf, stop = Subscriber(self.remote, self.apps, enforcer.changed, self.remark, self.scp), until_signalled()
        if self.interface not in (name for _, name in if_nameindex()):
            remark(f"note: there is no interface {self.interface} yet; nothing is counted until there is")
        if self.metrics:
            serve_metrics(self.metrics, enforcer, smf)
        async with smf.listening(self.listen, self.notify_root):
            await enforcer.run(smf, stop)
        self.remark(f"Unsubscribed. The rules stay; `nft delete table {TABLE}` removes them.")

    def remark(self, line: str) -> None:
        with _unread(sys.stderr):
            remark(line)

    def enforced(self, changes: dict[str, list[Skipped] | None]) -> None:
        if self._began is None:
            self._began = time.monotonic()
            what = ", ".join(self.apps) or "all applications"
            self.remark(f"Enforcing {what} of {self.remote.url} on {self.interface}. Stop with Ctrl-C.")
        events, lines = [], []
        for key, skipped in changes.items():
            event = "removed" if skipped is None else "enforced"
            events.append({"event": event, "application": key, "unenforced": [s._asdict() for s in skipped or ()]})
            lines.append(
                f"{key} {event}" + (f", mark {self.marks[key]}" if skipped is not None and key in self.marks else "")
            )
        self._print(events, lines)
        if not self.as_json:
            self._tell_skipped({key: skipped or [] for key, skipped in changes.items()}, most=_SHOWN)

    def counted(self, counts: dict[str, Counts]) -> None:
        if self._began and time.monotonic() > self._began + (0 if self.apps else _REPLAY):
            self._tell_missing()
        largest = sorted(counts.items(), key=lambda each: -each[1].bytes_up - each[1].bytes_down)
        events, lines = [], []
        for key, each in largest:
            packets, size = each.packets_up + each.packets_down, each.bytes_up + each.bytes_down
            events.append({"event": "counted", "application": key, "packets": packets, "bytes": size})
            lines.append(f"{key}: {counted(packets, 'packet')}, {each.bytes_up:,} bytes up, {each.bytes_down:,} down")
        self._print(events, lines)

    def _print(self, events: list[Any], lines: list[str]) -> None:
        lines[_SHOWN:] = [f"... and {len(lines) - _SHOWN:,} more"] if len(lines) > _SHOWN else []
        with _unread(sys.stdout):
            for line in (
                map(json.dumps, events) if self.as_json else (f"{datetime.now():%H:%M:%S} {each}" for each in lines)
            ):
                click.echo(printable(line))

    def _tell_missing(self) -> None:
        keys, self._expected = self._expected, []
        for key in (each for each in keys if each not in self._rules.applications):
            self.remark(f"note: the PFDF has no application {key!r} yet")

    def _tell_skipped(self, skipped: dict[str, list[Skipped]], most: int | None) -> None:
        """While running, it gives one line for a PFD's entries that have the same reason."""
        lines = []
        for key, found in skipped.items():
            alike = Counter((each.pfd, each.reason) for each in found)
            for each in found:
                if count := (alike.pop((each.pfd, each.reason), 0) if most else 1):
                    more = f" and {count - 1:,} more" if count > 1 else ""
                    lines.append(f"cannot enforce {key} (PFD {each.pfd}) {each.entry}{more}: {each.reason}")
        for line in lines[:most]:
            self.remark(line)
        if most and len(lines) > most:
            self.remark(f"cannot enforce entries of {len(lines) - most:,} more PFDs; --dry-run shows all")


@contextmanager
def _unread(stream: TextIO) -> Iterator[None]:
    """A reader that has gone away must not end the enforcing."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
