"""`pfdf classify`."""

from pathlib import Path

import click

from pfdf.cli.catalogue import encoding_option, read_files
from pfdf.cli.output import json_option, progress, remark, say_json
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote


@click.command()
@click.argument("capture", type=Path)
@click.option("--catalogue", type=Path, metavar="PATH", help="A file or folder to use in place of the running PFDF.")
@click.option("--top", type=click.IntRange(0), default=10, show_default=True, help="Unclassified servers to show.")
@encoding_option
@json_option
@remote_options("PFDF_TOKEN")
def classify(
    remote: Remote, capture: Path, catalogue: Path | None, top: int, encoding: str | None, as_json: bool
) -> None:
    """Say how much of a pcap or pcapng file each application would get, and what none would. Needs tshark.

    It goes by addresses, TLS and QUIC server names, HTTP URLs, DNS answers and certificates, and looks inside GTP-U.

    \b
    Examples:
      pfdf classify examples/phone.pcap --catalogue examples/catalogue
      pfdf classify n3.pcapng --json
    """
    from pfdf.cli.traffic import classified, show_summary
    from pfdf.packets.tshark import Capture

    opened = Capture(capture)
    if catalogue:
        applications = {key: data["pfds"] for key, data in read_files(catalogue, encoding).applications.items()}
    else:
        from pfdf.client.catalogue import read_all

        with progress("Reading the PFDF's applications"):
            applications = read_all(remote, remark).applications
    result = classified(opened, applications, top)
    say_json(result) if as_json else show_summary(result)
