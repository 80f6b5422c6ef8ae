"""The group of all commands, and how a command's end becomes the exit status."""

import gc
import io
import sys
from typing import NoReturn

import click

from pfdf import __version__
from pfdf.cli.apply import apply, diff
from pfdf.cli.check import check
from pfdf.cli.classify import classify
from pfdf.cli.enforce import enforce
from pfdf.cli.export import export
from pfdf.cli.history import history, rollback
from pfdf.cli.match import match
from pfdf.cli.output import print_file_messages, print_to_stderr
from pfdf.cli.serve import serve
from pfdf.cli.status import status, unsubscribe
from pfdf.cli.storage import backup, restore
from pfdf.cli.udr import udr
from pfdf.cli.watch import watch
from pfdf.errors import FaultyFiles, PfdfError
from pfdf.system.exiting import exit_now

_INTERRUPTED_EXIT_STATUS = 1  # as click has it
_ERROR_EXIT_STATUS = 2  # Commands use 1 for a result, such as "something differs".

# The applications and PFDs that a command reads can be millions of small objects with no cycles among them, so frequent
# garbage collection only wastes time.
_GC_THRESHOLDS = (50_000, 20, 20)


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
@click.version_option(__version__)
def pfdf() -> None:
    """Run and manage a Packet Flow Description Function (PFDF) for a 5G core.

    `pfdf COMMAND --help` shows a command's options and examples.

    \b
    Examples:
      pfdf serve
      pfdf apply examples/catalogue --af demo
      pfdf match https://video.example.com/
    """


def run() -> NoReturn:
    """Run the command that the arguments name, and end the process with its exit status."""
    sys.unraisablehook = _handle_unraisable
    gc.set_threshold(*_GC_THRESHOLDS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the locale cannot show is printed with escapes, and does not stop the command.
        sys.stdout.reconfigure(errors="backslashreplace")
    exit_now(_run_command())


def _run_command() -> int:
    """Run the command, print its error if it has one, and return the exit status."""
    try:
        pfdf(prog_name="pfdf")
    except PfdfError as error:
        if isinstance(error, FaultyFiles):
            print_file_messages(error.lines)
        print_to_stderr(f"pfdf: {error}")
        return _ERROR_EXIT_STATUS
    except SystemExit as exit_request:
        # Python would handle this itself, but the process has to end through `exit_now`.
        if isinstance(exit_request.code, int):
            return exit_request.code
        if isinstance(exit_request.code, str):
            print_to_stderr(exit_request.code)
        if exit_request.code is not None:
            return 1
    except BaseException as error:
        if not _is_caused_by_ctrl_c(error):
            raise
        return _INTERRUPTED_EXIT_STATUS
    return 0


def _is_caused_by_ctrl_c(error: BaseException | None) -> bool:
    """Whether an error is a KeyboardInterrupt or stems from one. A library that is being imported may wrap it."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _handle_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    """End the command if Ctrl-C lands in a finalizer. Python would print a traceback there, and carry on."""
    if _is_caused_by_ctrl_c(unraisable.exc_value):
        exit_now(_INTERRUPTED_EXIT_STATUS)
    sys.__unraisablehook__(unraisable)
