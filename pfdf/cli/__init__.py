"""The `pfdf` command. Start reading at `main` below, and then at the module of the command that you care about.

Which module has which command:
- `serve`, `export`, `match`, `check`, `classify`, `enforce`, `watch` and `udr` each have the command of that name.
- `apply` has `apply` and `diff`, `status` has `status` and `unsubscribe`, `history` has `history` and `rollback`, and
  `storage` has `backup` and `restore`.

What several commands share:
- `output` prints lines, tables, JSON and progress bars.
- `remote` has the options that name a running PFDF, and `settings_options` those that stand for settings.
- `catalogue_files` reads the operator's files, and `provisioner` reads and changes an AF's applications.

The longer parts of single commands:
- `plans` prints for `apply` and `diff`, and `findings` for `check`.
- `traffic` does the work of `classify` and `diff --traffic`, `enforcement` and `enforcement_display` that of
  `enforce`, and `watcher` that of `watch`.

Every start of `pfdf` imports all the commands' modules. So that it starts quickly, a command imports what is slow to
load (the server, the store, the HTTP libraries, `pfdf.packets`) inside its function, and the admin API's models are
imported only for the type checker.

A command's docstring is its --help. The first sentence is also its line in `pfdf --help`, so it must be short enough
for a terminal of 80 columns. In a docstring, `\\b` tells click not to rewrap the paragraph below it.
"""

import gc
import io
import sys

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


def main() -> None:
    """Run the command that the arguments name, and end the process with its exit status."""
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
    return 0
