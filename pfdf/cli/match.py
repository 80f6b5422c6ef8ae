"""`pfdf match`, which asks a running PFDF which applications some traffic belongs to.

The answer lists the PFDs that match for certain under `matches`, and under `possible` those that also depend on
something that was not given. Of the applications that match, the winner is the one that the traffic counts as.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from pfdf.cli.output import json_option, print_json, print_line, print_to_stderr, progress_bar
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote

if TYPE_CHECKING:
    from pfdf.generated.admin import Match, MatchResult

_INDEXING_TIMEOUT_SECONDS = 300  # The PFDF answers that it is busy until it has indexed all applications.


@click.command()
@click.argument("target", nargs=-1, required=True)
@click.option("--port", type=click.IntRange(0, 65535), help="The server's port.")
@click.option("--protocol", help="The IP protocol, as a name such as tcp or as a number.")
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def match(remote: Remote, target: tuple[str, ...], port: int | None, protocol: str | None, as_json: bool) -> None:
    """Show which applications match a URL, a name or an address.

    It shows each PFD that matches, why it does, and which application wins. TARGET is a URL, a host name, or an
    address with a port and a protocol. After a URL or a name, you can add the server's address.

    The exit status is 1 if no application matches for certain.

    \b
    Examples:
      pfdf match https://video.example.com/live
      pfdf match 192.0.2.7:443/tcp
      pfdf match video.example.com 192.0.2.7 443 udp
    """
    traffic = _describe_traffic(target, port, protocol)
    with progress_bar("Matching"):
        result: MatchResult = remote.admin("GET", "match", target=traffic, patience=_INDEXING_TIMEOUT_SECONDS)
    if as_json:
        print_json(result)
    else:
        _print_result(result)
    sys.exit(0 if result["matches"] else 1)


def _describe_traffic(target: Sequence[str], port: int | None, protocol: str | None) -> str:
    """Join the arguments into the one line of words that the admin API takes."""
    words = list(target)
    if port is not None:
        words.append(f"port={port}")
    if protocol is not None:
        words.append(f"proto={protocol}" if protocol.isdecimal() else protocol)  # A bare number could be a port.
    return " ".join(words)


def _print_result(result: MatchResult) -> None:
    understood_traffic = ", ".join(f"{name} {value}" for name, value in result["traffic"].items())
    print_to_stderr(f"Taken as: {understood_traffic}")
    for pfd_match in (*result["matches"], *result["possible"]):
        _print_match(pfd_match)
    if not result["matches"]:
        print_line("No application matches for certain." if result["possible"] else "No application matches.")


def _print_match(pfd_match: Match) -> None:
    """Print one PFD with its matching entries. It is yellow if it also depends on something that was not given."""
    condition = ""
    colour = "green"
    if pfd_match["unknown"]:
        condition = f", if the {' and '.join(pfd_match['unknown'])} fit too"
        colour = "yellow"
    winner_mark = "  wins" if pfd_match.get("winner") else ""
    print_line(f"{pfd_match['application']}  (PFD {pfd_match['pfd']}{condition}){winner_mark}", colour)
    for reason in pfd_match["reasons"]:
        print_line(f"    {reason['member']} {reason['entry']}  read as {reason['readAs']}")
