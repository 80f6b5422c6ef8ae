"""`pfdf check`, which finds faulty rules in the operator's files or in a running PFDF.

Each overlapping, invalid or overly broad rule is a finding. An overlap is `meant` if the files list its two
applications under `overlaps`, and is then only counted.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, cast

import click

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.cli.catalogue_files import encoding_option, list_format_option, read_files
from pfdf.cli.findings import print_findings
from pfdf.cli.output import json_option, print_json, progress_bar
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.matching.check import check_catalogue
from pfdf.matching.findings import KINDS, UPFS
from pfdf.system.files import file_argument

if TYPE_CHECKING:
    from pfdf.cli.findings import PlacedFinding
    from pfdf.generated.admin import Finding, Findings

_POLL_INTERVAL_SECONDS = 0.2


@click.command()
@click.argument("path", type=file_argument, required=False)
@click.option(
    "--upf",
    "upfs",
    multiple=True,
    type=click.Choice(UPFS, case_sensitive=False),
    help="Report the flow descriptions that this UPF refuses, and not those that only others do. Can be repeated.",
)
@click.option(
    "--ignore",
    "ignored_kinds",
    multiple=True,
    type=click.Choice(KINDS, case_sensitive=False),
    help="Leave out this kind of finding. Can be repeated.",
)
@click.option(
    "--meant",
    "meant_path",
    type=file_argument,
    metavar="PATH",
    help="Leave out the intended overlaps that this file or folder lists under `overlaps`.",
)
@click.option("--all", "show_all", is_flag=True, help="Show every finding, and not only the largest groups.")
@encoding_option
@list_format_option
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def check(
    remote: Remote,
    path: Path | None,
    upfs: tuple[str, ...],
    ignored_kinds: tuple[str, ...],
    meant_path: Path | None,
    show_all: bool,
    encoding: str | None,
    list_format: str | None,
    as_json: bool,
) -> None:
    """Find overlapping, invalid and overly broad rules.

    It checks the file or folder PATH, or the running PFDF if you give no PATH. It reports traffic that two
    applications claim, rules that match nearly everything, patterns that are invalid or unanchored, and flow
    descriptions that a UPF refuses.

    The exit status is 1 if it finds anything.

    \b
    Examples:
      pfdf check
      pfdf check examples/catalogue --upf Open5GS --ignore overlap
    """
    catalogue = read_files(path, encoding, list_format) if path else None
    meant_overlaps = list(catalogue.overlaps) if catalogue else []
    if meant_path:
        meant_overlaps += read_files(meant_path, encoding, list_format).overlaps

    all_findings = _check_files(catalogue) if catalogue else _check_running_pfdf(remote)
    relevant_findings = [finding for finding in all_findings if _is_relevant(finding, ignored_kinds, upfs)]
    findings = [finding for finding in relevant_findings if not _is_meant_overlap(finding, meant_overlaps)]
    meant_count = len(relevant_findings) - len(findings)

    if as_json:
        print_json({"findings": findings, "meant": meant_count})
    else:
        print_findings(findings, meant_count, show_all=show_all)
    sys.exit(1 if findings else 0)


def _check_files(catalogue: CatalogueBuilder) -> list[PlacedFinding]:
    """Check the files in this process. The findings have the admin API's form, plus their place in the files."""
    applications = catalogue.applications
    with progress_bar("Checking"):
        findings = check_catalogue(applications, lambda application_id: applications[application_id]["pfds"])
    placed_findings = []
    for finding in findings:
        place = catalogue.place_of_entry(finding.application, finding.pfd, finding.entry)
        placed_findings.append({**finding._asdict(), "place": str(place)})
    return cast("list[PlacedFinding]", placed_findings)


def _check_running_pfdf(remote: Remote) -> list[PlacedFinding]:
    """Get the PFDF's findings. It checks in the background, so wait until it has covered all earlier changes.

    `latest` and `checked` in its answer are revisions, the rising numbers of the store's writes: the catalogue's
    present one, and the one that was last checked.
    """
    with progress_bar("Checking"):
        result: Findings = remote.admin("GET", "findings")
        revision_when_asked = result["latest"]
        # If the store loses its newest writes, `latest` goes down and `revision_when_asked` is never checked.
        # So wait only for the lower of the two.
        while result["checked"] < min(revision_when_asked, result["latest"]):
            time.sleep(_POLL_INTERVAL_SECONDS)
            result = remote.admin("GET", "findings")
    return cast("list[PlacedFinding]", result["findings"])


def _is_relevant(finding: Finding, ignored_kinds: Collection[str], upfs: Collection[str]) -> bool:
    """Tell whether a finding is left after --ignore and --upf."""
    if finding["kind"] in ignored_kinds:
        return False
    if upfs and finding["upfs"]:
        return any(upf in upfs for upf in finding["upfs"])
    return True


def _is_meant_overlap(finding: Finding, meant_overlaps: Sequence[tuple[str, str]]) -> bool:
    """Tell whether a finding is an overlap of two applications that fit a pair of wildcard patterns, in any order."""
    application_id = finding["application"]
    other_id = finding["other"]
    if not other_id:
        return False
    for first_pattern, second_pattern in meant_overlaps:
        if fnmatchcase(application_id, first_pattern) and fnmatchcase(other_id, second_pattern):
            return True
        if fnmatchcase(other_id, first_pattern) and fnmatchcase(application_id, second_pattern):
            return True
    return False
