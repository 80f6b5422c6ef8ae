"""`pfdf enforce` and the checks of its options. `pfdf.cli.enforcement` does the work."""

import re
from ipaddress import ip_address
from typing import Any

import click

from pfdf.cli.output import json_option
from pfdf.cli.remote import remote_options
from pfdf.cli.watch import subscriber_options
from pfdf.client.remote import Remote

# Linux allows 15 characters. The name goes into an nft script, so it may have none that mean something there.
_INTERFACE_NAME = re.compile(r"[A-Za-z0-9_.@+=-]{1,15}")
_MARK_OPTION = re.compile(r"(?P<application>.+)=(?:0x(?P<hex>[0-9a-fA-F]{1,8})|(?P<decimal>[0-9]{1,10}))", re.DOTALL)
_MAX_MARK = 2**32 - 1  # A packet's mark has 32 bits.
_MAX_TTL_SECONDS = 7 * 24 * 3600


def _check_interface(_context: click.Context, _parameter: click.Parameter, name: str) -> str:
    if not _INTERFACE_NAME.fullmatch(name):
        raise click.BadParameter(f"{name!r} is not the name of an interface")
    return name


def _parse_resolvers(_context: click.Context, _parameter: click.Parameter, values: tuple[str, ...]) -> list[str]:
    """Turn the values of --resolver into distinct addresses in their standard spelling."""
    addresses = []
    for value in values:
        without_zone = value.partition("%")[0]  # Packets do not carry the "%eth0" of a link-local IPv6 address.
        try:
            addresses.append(str(ip_address(without_zone)))
        except ValueError as error:
            raise click.BadParameter(str(error)) from None
    return list(dict.fromkeys(addresses))


def _parse_marks(_context: click.Context, _parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, int]:
    """Turn the values of --mark into each application's mark, by its id."""
    marks: dict[str, int] = {}
    for value in values:
        application_id, mark = _parse_mark(value)
        if application_id in marks and marks[application_id] != mark:
            raise click.BadParameter(f"{application_id!r} has two marks")
        marks[application_id] = mark
    return marks


def _parse_mark(value: str) -> tuple[str, int]:
    """Split APP=N into the application's id and the mark."""
    if parts := _MARK_OPTION.fullmatch(value):
        mark = int(parts["hex"], 16) if parts["hex"] else int(parts["decimal"])
        if mark <= _MAX_MARK:
            return parts["application"], mark
    raise click.BadParameter(f"{value!r} is not APP=N, with a number below 2^32 such as 7 or 0x10")


@click.command()
@click.argument("application_ids", metavar="[APPS]...", nargs=-1)
@click.option("--interface", required=True, callback=_check_interface, help="The UPF's tunnel device, such as ogstun.")
@click.option(
    "--resolver",
    "resolvers",
    metavar="ADDRESS",
    multiple=True,
    callback=_parse_resolvers,
    help="Learn the addresses of domain names from this DNS server's answers to UEs. Can be repeated.",
)
@click.option(
    "--mark",
    "marks",
    metavar="APP=N",
    multiple=True,
    callback=_parse_marks,
    help="Set the mark N on the packets of the application APP. Can be repeated.",
)
@click.option(
    "--min-ttl",
    "min_ttl_seconds",
    type=click.IntRange(1, _MAX_TTL_SECONDS),
    default=300,
    show_default=True,
    help="Keep an address that was learnt from DNS for at least this many seconds.",
)
@click.option(
    "--interval",
    "interval_seconds",
    type=click.FloatRange(0.1, 10),
    default=2,
    show_default=True,
    help="The seconds between two readings of the counters.",
)
@click.option(
    "--metrics", "metrics_address", metavar="[HOST:]PORT", help="Serve the counters to Prometheus on this address."
)
@click.option("--dry-run", is_flag=True, help="Print the nftables rules and exit. This does not need root.")
@subscriber_options
@json_option
@remote_options("PFDF_TOKEN")
def enforce(
    remote: Remote, application_ids: tuple[str, ...], marks: dict[str, int], dry_run: bool, **other_options: Any
) -> None:
    """Count and mark each application's packets with nftables.

    Run it on a UPF's host. It subscribes as an SMF, and keeps the nftables table `inet pfdf` up to date with the PFDs.
    It never drops a packet. The rules stay after it exits; `nft delete table inet pfdf` removes them.

    APPS are the ids of the applications to count. Without them it counts all applications, for which the PFDF must
    support immediate reports (immRep).

    \b
    Examples:
      pfdf enforce --interface ogstun --resolver 8.8.8.8 --mark video=7
      pfdf enforce --interface upfgtp --dry-run video music
    """
    from pfdf.cli.enforcement import EnforceOptions, print_ruleset, run_enforcer

    # If only some applications are wanted, those that have a mark are wanted too. An empty list means all.
    subscribed_ids = list(dict.fromkeys([*application_ids, *marks])) if application_ids else []
    # click names each of the other options as EnforceOptions names its field.
    options = EnforceOptions(remote, subscribed_ids, marks, **other_options)
    if dry_run:
        print_ruleset(options)
    else:
        run_enforcer(options)
