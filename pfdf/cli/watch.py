"""`pfdf watch`."""

import click

from pfdf.cli.output import json_option
from pfdf.cli.remote import Remote, remote_options


@click.command()
@click.argument("apps", nargs=-1)
@click.option(
    "--listen", metavar="HOST:PORT", help="Where to take notifications.  [default: any port, on the way to the PFDF]"
)
@click.option(
    "--notify-root", metavar="URL", help="How the PFDF reaches that, if otherwise. With https, we serve --cert."
)
@click.option("--scp", metavar="URL", envvar="PFDF_SCP_URL", show_envvar=True, help="Send requests through this SCP.")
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

    from pfdf.cli.smf import Watcher

    uvloop.run(Watcher(remote, list(dict.fromkeys(apps)), as_json, scp).run(listen, notify_root))
