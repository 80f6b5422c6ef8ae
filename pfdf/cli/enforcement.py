"""Does the work of `pfdf enforce`: it connects a small SMF to the engine of `pfdf.packets.enforcing`.

The `Subscriber` is that SMF, and hands each change of the PFDs to the `Engine`. `enforcement_display.py` prints what
the engine reports.
"""

from contextlib import closing
from dataclasses import dataclass
from socket import if_nameindex

import click
import uvloop

from pfdf.cli.enforcement_display import EnforceDisplay, describe_skipped, note_missing_applications, tell_user
from pfdf.cli.output import print_json, print_to_stderr
from pfdf.client.catalogue import read_all, read_named
from pfdf.client.remote import Remote
from pfdf.client.smf import Subscriber, stop_event_on_signals
from pfdf.packets.enforcing.engine import Engine, enforce_until, only_enforcer_here
from pfdf.packets.enforcing.metrics import serve_metrics
from pfdf.packets.enforcing.policy import EnforcePolicy
from pfdf.packets.enforcing.rules import Rules
from pfdf.packets.enforcing.table import TABLE, commands


@dataclass
class EnforceOptions:
    """The arguments of `pfdf enforce`. Its --help explains them."""

    remote: Remote
    application_ids: list[str]
    """The applications to subscribe to. An empty list means all."""
    policy: EnforcePolicy
    interval_seconds: float
    metrics_address: str | None
    listen: str | None
    notify_root: str | None
    scp: str | None
    as_json: bool


def print_ruleset(options: EnforceOptions) -> None:
    """Do a --dry-run: read the PFDs once, and print the nft script for them and the entries that it leaves out."""
    rules = Rules(options.policy)
    if options.application_ids:
        applications = read_named(options.remote, options.application_ids, options.scp)
    else:
        applications = read_all(options.remote, print_to_stderr).applications
    rules.change(applications)
    table, _ = rules.table(now=0)  # The time matters only for addresses learnt from DNS, and there are none.
    ruleset = "\n".join(commands({}, table)) + "\n"  # It leads from an empty table to this one.
    note_missing_applications([*options.application_ids, *options.policy.named_ids], rules.applications)

    unenforced = []
    for application_id, application in rules.applications.items():
        for skipped in application.skipped:
            if options.as_json:
                unenforced.append({"application": application_id, **skipped._asdict()})
            else:
                tell_user(describe_skipped(application_id, [skipped]))
    if options.as_json:
        print_json({"ruleset": ruleset, "unenforced": unenforced})
    else:
        click.echo(ruleset, nl=False)


def run_enforcer(options: EnforceOptions) -> None:
    """Keep the kernel's rules up to date with the PFDs, until a signal comes."""
    display = EnforceDisplay(options.policy, options.application_ids, options.remote.url, as_json=options.as_json)
    with only_enforcer_here():
        engine = Engine(options.policy, display, options.interval_seconds)
        with closing(engine.packet_log):
            uvloop.run(_enforce_until_signalled(options, engine))
    tell_user(f"Unsubscribed. The rules for addresses stay; `nft delete table {TABLE}` removes them.")


async def _enforce_until_signalled(options: EnforceOptions, engine: Engine) -> None:
    subscriber = Subscriber(
        options.remote,
        options.application_ids,
        changed=lambda application_id, _old_pfds, new_pfds: engine.change(application_id, new_pfds),
        remark=tell_user,
        scp=options.scp,
    )
    stop = stop_event_on_signals()

    existing_interfaces = [name for _index, name in if_nameindex()]
    for interface in options.policy.interfaces:
        if interface not in existing_interfaces:
            print_to_stderr(f"note: there is no interface {interface} yet; nothing is counted on it until there is")
    if options.metrics_address:
        serve_metrics(options.metrics_address, engine, subscriber)
    async with subscriber.listening(options.listen, options.notify_root):
        await enforce_until(stop, engine, subscriber)
