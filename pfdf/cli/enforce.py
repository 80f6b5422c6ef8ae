"""`pfdf enforce` and the checks of its options. `pfdf.cli.enforcement` does the work."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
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
_LIMIT_OPTION = re.compile(
    r"(?P<application>.+)=(?P<number>[0-9]{1,12}(\.[0-9]+)?)(?P<unit>[kmg]?)bit", re.DOTALL | re.I
)
_BITS_IN_A_UNIT = {"": 1, "k": 1000, "m": 1000**2, "g": 1000**3}
_MIN_LIMIT_BITS = 8000
_MAX_LIMIT_BITS = 100 * 1000**3  # The kernel's arithmetic overflows at about 147 Gbit/s.
_MIN_MASK_BITS = 2  # One number means "not recognised", so this leaves two for applications.
_MAX_TTL_SECONDS = 7 * 24 * 3600


def _check_interfaces(_context: click.Context, _parameter: click.Parameter, names: tuple[str, ...]) -> list[str]:
    for name in names:
        if not _INTERFACE_NAME.fullmatch(name):
            raise click.BadParameter(f"{name!r} is not the name of an interface")
    return list(dict.fromkeys(names))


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
    return _one_for_each_application(map(_parse_mark, values), "marks")


def _parse_limits(_context: click.Context, _parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, int]:
    """Turn the values of --limit into each application's bytes a second, by its id."""
    return _one_for_each_application(map(_parse_limit, values), "limits")


def _one_for_each_application(pairs: Iterable[tuple[str, int]], noun: str) -> dict[str, int]:
    values: dict[str, int] = {}
    for application_id, value in pairs:
        if values.setdefault(application_id, value) != value:
            raise click.BadParameter(f"{application_id!r} has two {noun}")
    return values


def _parse_limit(value: str) -> tuple[str, int]:
    """Split APP=RATE into the application's id and the rate in bytes a second."""
    if parts := _LIMIT_OPTION.fullmatch(value):
        bits = float(parts["number"]) * _BITS_IN_A_UNIT[parts["unit"].lower()]
        if _MIN_LIMIT_BITS <= bits <= _MAX_LIMIT_BITS:
            return parts["application"], round(bits / 8)
    raise click.BadParameter(f"{value!r} is not APP=RATE, with a rate from 8kbit to 100gbit such as 500kbit or 2mbit")


def _parse_mask(_context: click.Context, _parameter: click.Parameter, value: str) -> int:
    with suppress(ValueError):
        mask = int(value, 0)
        if 0 < mask <= _MAX_MARK and mask.bit_count() >= _MIN_MASK_BITS and "0" not in f"{mask:b}".rstrip("0"):
            return mask
    raise click.BadParameter(f"{value!r} is not a mask of two or more neighbouring bits, such as 0x00ffff00")


def _parse_mark(value: str) -> tuple[str, int]:
    """Split APP=N into the application's id and the mark."""
    if parts := _MARK_OPTION.fullmatch(value):
        mark = int(parts["hex"], 16) if parts["hex"] else int(parts["decimal"])
        if mark <= _MAX_MARK:
            return parts["application"], mark
    raise click.BadParameter(f"{value!r} is not APP=N, with a number below 2^32 such as 7 or 0x10")


@click.command()
@click.argument("application_ids", metavar="[APPS]...", nargs=-1)
@click.option(
    "--interface",
    "interfaces",
    required=True,
    multiple=True,
    callback=_check_interfaces,
    help="The UPF's tunnel device, such as ogstun. Can be repeated.",
)
@click.option(
    "--limit",
    "limits",
    metavar="APP=RATE",
    multiple=True,
    callback=_parse_limits,
    help="Limit the application APP to a rate such as 2mbit, for each UE and in each direction. Can be repeated.",
)
@click.option(
    "--block", "blocked", metavar="APP", multiple=True, help="Drop this application's packets. Can be repeated."
)
@click.option("--per-ue", "counts_each_ue", is_flag=True, help="Also count each application's bytes for each UE.")
@click.option(
    "--resolver",
    "resolvers",
    metavar="ADDRESS",
    multiple=True,
    callback=_parse_resolvers,
    help="Also learn names from this DNS server's answers to UEs, for connections that state none. Can be repeated.",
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
    "--connection-mark-mask",
    metavar="MASK",
    default="0xffff0000",
    show_default=True,
    callback=_parse_mask,
    help="The bits of the connection mark in which to keep each connection's application.",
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
def enforce(remote: Remote, application_ids: tuple[str, ...], dry_run: bool, **other_options: Any) -> None:
    """Count, mark, limit and block each application's traffic.

    Run it on a UPF's host. It subscribes as an SMF, recognises each connection by its name or address, and keeps the
    nftables table `inet pfdf` up to date. Without --limit and --block it never drops a packet. The rules stay after it
    exits; `nft delete table inet pfdf` removes them.

    APPS are the ids of the applications to count. Without them it counts all applications, for which the PFDF must
    support immediate reports (immRep).

    \b
    Examples:
      pfdf enforce --interface ogstun --limit video=2mbit --block games --per-ue
      pfdf enforce --interface ogstun --resolver 8.8.8.8 --mark video=7
      pfdf enforce --interface upfgtp --dry-run video music
    """
    from pfdf.cli.enforcement import EnforceOptions, print_ruleset, run_enforcer
    from pfdf.packets.enforcing.policy import EnforcePolicy

    # click names each option as EnforcePolicy or EnforceOptions names its field.
    policy = EnforcePolicy(**{field.name: other_options.pop(field.name) for field in fields(EnforcePolicy)})
    for application_id in policy.blocked:
        if application_id in policy.limits:
            raise click.UsageError(f"{application_id!r} has both --limit and --block")
    # If only some applications are wanted, those that an option names are wanted too. An empty list means all.
    subscribed_ids = list(dict.fromkeys([*application_ids, *policy.named_ids])) if application_ids else []
    options = EnforceOptions(remote, subscribed_ids, policy, **other_options)
    if dry_run:
        print_ruleset(options)
    else:
        run_enforcer(options)
