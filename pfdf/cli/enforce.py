"""`pfdf enforce`."""

import re
from ipaddress import ip_address
from typing import Any

import click

from pfdf.cli.output import json_option
from pfdf.cli.remote import remote_options
from pfdf.cli.watch import subscriber_options
from pfdf.client.remote import Remote


def _interface(_: click.Context, __: click.Parameter, name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.@+=-]{1,15}", name):
        raise click.BadParameter(f"{name!r} is not the name of an interface")
    return name


def _resolvers(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> list[str]:
    try:
        return list(dict.fromkeys(str(ip_address(each.partition("%")[0])) for each in given))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _marks(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, int]:
    marks: dict[str, int] = {}
    for each in given:
        found = re.fullmatch(r"(.+)=(?:0x([0-9a-fA-F]{1,8})|([0-9]{1,10}))", each, re.DOTALL)
        if not found or (mark := int(found[2], 16) if found[2] else int(found[3])) >= 2**32:
            raise click.BadParameter(f"{each!r} is not APP=N, with a number below 2^32 such as 7 or 0x10")
        if marks.setdefault(found[1], mark) != mark:
            raise click.BadParameter(f"{found[1]!r} has two marks")
    return marks


@click.command()
@click.argument("apps", nargs=-1)
@click.option("--interface", required=True, callback=_interface, help="The UPF's tunnel device, such as ogstun.")
@click.option(
    "--resolver",
    "resolvers",
    metavar="ADDRESS",
    multiple=True,
    callback=_resolvers,
    help="A DNS server whose answers to phones teach us the addresses of names.",
)
@click.option("--mark", "marks", metavar="APP=N", multiple=True, callback=_marks, help="Mark an application's packets.")
@click.option(
    "--min-ttl",
    type=click.IntRange(1, 604_800),
    default=300,
    show_default=True,
    help="The fewest seconds for which a learnt address counts.",
)
@click.option(
    "--interval", type=click.FloatRange(0.1, 10), default=2, show_default=True, help="Seconds between counts."
)
@click.option("--metrics", metavar="[HOST:]PORT", help="Serve the counts to Prometheus here.")
@click.option("--dry-run", is_flag=True, help="Print the ruleset and end. It needs no root.")
@subscriber_options
@json_option
@remote_options("PFDF_TOKEN")
def enforce(remote: Remote, apps: tuple[str, ...], marks: dict[str, int], dry_run: bool, **options: Any) -> None:
    """On a UPF's host, count and mark each application's packets with nftables. It drops nothing.

    It subscribes as an SMF, and keeps the table `inet pfdf` equal to the PFDs. Without APPS it follows all
    applications, for which the PFDF must have immRep. The rules stay when it ends: `nft delete table inet pfdf`
    removes them.

    \b
    Examples:
      pfdf enforce --interface ogstun --resolver 8.8.8.8 --mark video=7
      pfdf enforce --interface upfgtp --dry-run video music
    """
    from pfdf.cli.enforcement import Enforcement

    enforcement = Enforcement(remote, list(dict.fromkeys([*apps, *marks])) if apps else [], marks, **options)
    enforcement.print_ruleset() if dry_run else enforcement.run()
