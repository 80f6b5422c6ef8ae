"""The `pfdf` command. Commands import the service only when they run, so that the others start quickly."""

import gc
import io
import sys

import click

from pfdf.cli.analysis import check, match
from pfdf.cli.catalogue import apply, diff, export
from pfdf.cli.classify import classify
from pfdf.cli.enforce import enforce
from pfdf.cli.operations import history, rollback, status, unsubscribe
from pfdf.cli.output import remark, remark_some
from pfdf.cli.serve import serve
from pfdf.cli.storage import backup, restore
from pfdf.cli.udr import udr
from pfdf.cli.watch import watch
from pfdf.errors import FaultyFiles, PfdfError
from pfdf.exiting import exit_now


@click.group(
    commands=[
        serve,
        apply,
        diff,
        export,
        match,
        check,
        classify,
        enforce,
        watch,
        status,
        unsubscribe,
        history,
        rollback,
        backup,
        restore,
        udr,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(package_name="pfdf")
def pfdf() -> None:
    """A Packet Flow Description Function for 5G cores. Each command's --help has more.

    \b
    Examples:
      pfdf serve
      pfdf apply examples/catalogue --af demo
      pfdf match https://video.example.com/
    """


def main() -> None:
    gc.set_threshold(50_000, 20, 20)  # A catalogue is millions of small objects, with no cycles among them.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the locale cannot show stops nothing.
    status = 0
    try:
        pfdf(prog_name="pfdf")
    except PfdfError as error:
        remark_some(error.lines if isinstance(error, FaultyFiles) else ())
        remark(f"pfdf: {error}")
        status = 2
    except SystemExit as end:
        if isinstance(end.code, str):
            remark(end.code)
        status = end.code if isinstance(end.code, int) else int(end.code is not None)
    exit_now(status)
