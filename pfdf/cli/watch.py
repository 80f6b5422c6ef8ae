"""`pfdf watch`."""

from collections.abc import Callable

import click

from pfdf.cli.output import json_option
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote


def subscriber_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command the arguments `listen`, `notify_root` and `scp`."""
    where = "Where to take notifications.  [default: any port, on the way to the PFDF]"
    how = "How the PFDF reaches that, if otherwise. With https, we serve --cert."
    through = "Send requests through this SCP."
    command = click.option("--scp", metavar="URL", envvar="PFDF_SCP_URL", show_envvar=True, help=through)(command)
    command = click.option("--notify-root", metavar="URL", help=how)(command)
    return click.option("--listen", metavar="HOST:PORT", help=where)(command)


@click.command()
@click.argument("apps", nargs=-1)
@subscriber_options
@json_option
@remote_options("PFDF_TOKEN")
def watch(
    remote: Remote, apps: tuple[str, ...], listen: str | None, notify_root: str | None, scp: str | None, as_json: bool
) -> None:
    """Be a small SMF: subscribe, fetch, print changes as they come, and unsubscribe on Ctrl-C.

    It uses TS 29.551 alone, so it works with any PFDF. Without APPS it follows all applications, and asks for the
    present ones with immRep, since no Fetch returns all. --json prints a line for each change.

    \b
    Examples:
      pfdf watch
      pfdf watch video music --url http://192.0.2.10:8080 --listen 192.0.2.20:9090
    """
    import uvloop

    from pfdf.cli.watcher import Watcher

    uvloop.run(Watcher(remote, list(dict.fromkeys(apps)), as_json, scp).run(listen, notify_root))
