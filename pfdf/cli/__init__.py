"""The `pfdf` command. Start reading at `group`, which lists the commands, and then at the one that you care about.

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

import signal

from pfdf.system.interrupts import let_ctrl_c_kill


def main() -> None:
    """Run the command that the arguments name, and end the process with its exit status.

    This module imports next to nothing itself, because Ctrl-C prints a traceback until this function has begun.
    """
    usual_handler = signal.getsignal(signal.SIGINT)
    let_ctrl_c_kill()
    from pfdf.cli.group import run

    signal.signal(signal.SIGINT, usual_handler)
    run()


def __getattr__(name: str) -> object:
    """Offer the group of commands as `pfdf.cli.pfdf`, and load it only then."""
    if name != "pfdf":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pfdf.cli.group import pfdf

    return pfdf
