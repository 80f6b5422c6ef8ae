"""`pfdf match` and `pfdf check`."""

import sys
import time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click

from pfdf.catalogue.builder import Builder
from pfdf.cli.catalogue import encoding_option, read_files
from pfdf.cli.findings import show_findings
from pfdf.cli.output import json_option, progress, remark, say, say_json
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.matching.check import check_catalogue
from pfdf.matching.findings import KINDS, UPFS

_INDEXING = 300  # seconds to wait for the service to index a large catalogue


@click.command()
@click.argument("target", nargs=-1, required=True)
@click.option("--port", type=click.IntRange(0, 65535), help="The server's port.")
@click.option("--protocol", help="A name such as tcp, or a number.")
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def match(remote: Remote, target: tuple[str, ...], port: int | None, protocol: str | None, as_json: bool) -> None:
    """Say which applications and PFDs some traffic matches, why, and which wins. Exits with 1 if none does.

    TARGET is a URL, a host name, or an address with port and protocol. A server's address may follow a URL or a name.

    \b
    Examples:
      pfdf match https://video.example.com/live
      pfdf match 192.0.2.7:443/tcp
      pfdf match video.example.com 192.0.2.7 443 udp
    """
    more = [] if port is None else [f"port={port}"]
    more += [] if protocol is None else [f"proto={protocol}" if protocol.isdecimal() else protocol]
    with progress("Matching"):
        result = remote.admin("GET", "match", target=" ".join([*target, *more]), patience=_INDEXING)
    if as_json:
        say_json(result)
    else:
        remark("Taken as: " + ", ".join(f"{name} {value}" for name, value in result["traffic"].items()))
        for each in (*result["matches"], *result["possible"]):
            doubt = f", if the {' and '.join(each['unknown'])} fit too" if each["unknown"] else ""
            wins = "  wins" if each.get("winner") else ""
            say(f"{each['application']}  (PFD {each['pfd']}{doubt}){wins}", "yellow" if doubt else "green")
            for reason in each["reasons"]:
                say(f"    {reason['member']} {reason['entry']}  read as {reason['readAs']}")
        if not result["matches"]:
            say("No application matches for certain." if result["possible"] else "No application matches.")
    sys.exit(0 if result["matches"] else 1)


@click.command()
@click.argument("path", type=Path, required=False)
@click.option(
    "--upf",
    "upfs",
    multiple=True,
    type=click.Choice(UPFS, case_sensitive=False),
    help="Mind only this UPF's spellings.",
)
@click.option("--ignore", multiple=True, type=click.Choice(KINDS), help="Leave out this kind of finding.")
@click.option("--meant", type=Path, metavar="PATH", help="Files whose `overlaps` name the overlaps that are meant.")
@click.option("--all", "everything", is_flag=True, help="Show every finding, not the largest groups.")
@encoding_option
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def check(
    remote: Remote,
    path: Path | None,
    upfs: tuple[str, ...],
    ignore: tuple[str, ...],
    meant: Path | None,
    everything: bool,
    encoding: str | None,
    as_json: bool,
) -> None:
    """Find what costs money, in the files at PATH or else in the running PFDF. Exits with 1 if there is anything.

    It finds traffic that two applications claim, rules that match nearly everything, patterns that are invalid or
    unanchored, and flow spellings that UPFs refuse.

    \b
    Examples:
      pfdf check
      pfdf check examples/catalogue --upf Open5GS --ignore overlap
    """
    read = read_files(path, encoding) if path else None
    wanted = [*(read.overlaps if read else ()), *(read_files(meant, encoding).overlaps if meant else ())]
    found = _in_files(read) if read else _in_service(remote)
    found = [
        f for f in found if f["kind"] not in ignore and not (upfs and f["upfs"] and set(upfs).isdisjoint(f["upfs"]))
    ]
    unmeant = [f for f in found if not (f["other"] and is_meant(f["application"], f["other"], wanted))]
    if as_json:
        say_json({"findings": unmeant, "meant": len(found) - len(unmeant)})
    else:
        show_findings(unmeant, len(found) - len(unmeant), everything=everything)
    sys.exit(1 if unmeant else 0)


def is_meant(one: str, other: str, wanted: list[tuple[str, str]]) -> bool:
    return any(
        fnmatchcase(a, first) and fnmatchcase(b, second)
        for first, second in wanted
        for a, b in ((one, other), (other, one))
    )


def _in_files(read: Builder) -> list[Any]:
    with progress("Checking"):
        findings = check_catalogue(read.applications, lambda key: read.applications[key]["pfds"])
    return [
        {**each._asdict(), "place": str(read.place_of(each.application, each.pfd, each.entry))} for each in findings
    ]


def _in_service(remote: Remote) -> list[Any]:
    """Waits for a check that covers every change made before we asked."""
    with progress("Checking"):
        result = remote.admin("GET", "findings")
        asked = result["latest"]
        while result["checked"] < min(asked, result["latest"]):
            time.sleep(0.2)
            result = remote.admin("GET", "findings")
    return list(result["findings"])
