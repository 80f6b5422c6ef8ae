"""`pfdf classify`, which sorts the traffic of a packet capture into applications. `pfdf.cli.traffic` does the work.

A `Catalogue` here is the PFDs of all applications, by application id.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pfdf.cli.catalogue_files import encoding_option, list_format_option, read_files
from pfdf.cli.output import json_option, print_json, print_to_stderr, progress_bar
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.system.files import file_argument

if TYPE_CHECKING:
    from pfdf.matching.matcher import Catalogue


@click.command()
@click.argument("capture_path", metavar="CAPTURE", type=file_argument)
@click.option(
    "--catalogue",
    "catalogue_path",
    type=file_argument,
    metavar="PATH",
    help="Use the applications in this file or folder, and not those of the running PFDF.",
)
@click.option(
    "--top",
    type=click.IntRange(0),
    default=10,
    show_default=True,
    help="How many of the largest unclassified servers to show.",
)
@encoding_option
@list_format_option
@json_option
@remote_options("PFDF_TOKEN")
def classify(
    remote: Remote,
    capture_path: Path,
    catalogue_path: Path | None,
    top: int,
    encoding: str | None,
    list_format: str | None,
    as_json: bool,
) -> None:
    """Show how much of a packet capture each application gets.

    CAPTURE is a pcap or pcapng file, which may be compressed with gzip, or - for standard input. The command also
    shows the traffic that no application matches.

    It recognises traffic by addresses, TLS and QUIC server names, HTTP URLs, DNS answers and certificates. It also
    looks inside GTP-U, IP-in-IP, GRE, ERSPAN and VXLAN tunnels.

    \b
    Examples:
      pfdf classify examples/phone.pcap --catalogue examples/catalogue
      pfdf classify n3.pcapng --json
    """
    from pfdf.cli.traffic import classify_capture, print_summary
    from pfdf.packets.capture.files import Capture

    capture = Capture(capture_path)
    catalogue = (
        _pfds_in_files(catalogue_path, encoding, list_format) if catalogue_path else _pfds_in_running_pfdf(remote)
    )
    summary = classify_capture(capture, catalogue, top)
    if as_json:
        print_json(summary)
    else:
        print_summary(summary)


def _pfds_in_files(path: Path, encoding: str | None, list_format: str | None) -> Catalogue:
    applications = read_files(path, encoding, list_format).applications
    return {application_id: application["pfds"] for application_id, application in applications.items()}


def _pfds_in_running_pfdf(remote: Remote) -> Catalogue:
    from pfdf.client.catalogue import read_all

    with progress_bar("Reading the PFDF's applications"):
        return read_all(remote, print_to_stderr).applications
