"""The `pfdf` command."""

import sys

import click

from pfdf.cli.serve import serve
from pfdf.cli.storage import backup, restore
from pfdf.cli.udr import udr
from pfdf.errors import PfdfError
from pfdf.logs import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="pfdf")
def pfdf() -> None:
    """A Packet Flow Description Function for 5G cores. Each command's --help has examples."""


for command in (serve, backup, restore, udr):
    pfdf.add_command(command)


def main() -> None:
    try:
        pfdf(prog_name="pfdf")
    except PfdfError as error:
        click.echo(f"pfdf: {printable(str(error))}", err=True)
        sys.exit(2)
