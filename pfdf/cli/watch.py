"""`pfdf watch`, and the options that it shares with `pfdf enforce`. `pfdf.cli.watcher` does the work."""

import click

from pfdf.cli.output import json_option
from pfdf.cli.remote import CommandFunction, remote_options
from pfdf.client.remote import Remote

_listen_option = click.option(
    "--listen",
    metavar="HOST:PORT",
    help="The address on which to receive notifications.  [default: a free port on the address that faces the PFDF]",
)
_notify_root_option = click.option(
    "--notify-root",
    metavar="URL",
    help="The URL by which the PFDF reaches that address, if it differs. For an https URL, --cert is also used as "
    "the server's certificate.",
)
_scp_option = click.option(
    "--scp", metavar="URL", envvar="PFDF_SCP_URL", show_envvar=True, help="Send requests through this SCP."
)


def subscriber_options(command: CommandFunction) -> CommandFunction:
    """Add --listen, --notify-root and --scp to a command that subscribes as an SMF."""
    return _listen_option(_notify_root_option(_scp_option(command)))


@click.command()
@click.argument("application_ids", metavar="[APPS]...", nargs=-1)
@subscriber_options
@json_option
@remote_options("PFDF_TOKEN")
def watch(
    remote: Remote,
    application_ids: tuple[str, ...],
    listen: str | None,
    notify_root: str | None,
    scp: str | None,
    as_json: bool,
) -> None:
    """Subscribe as an SMF and print each change of the PFDs.

    It first prints the applications as they are now. Press Ctrl-C to unsubscribe and stop. With --json, it prints one
    line for each change. It uses only TS 29.551, so it works with any PFDF.

    APPS are the ids of the applications to watch. Without them it watches all applications, and shows the existing
    ones only if the PFDF supports immediate reports (immRep).

    \b
    Examples:
      pfdf watch
      pfdf watch video music --url http://192.0.2.10:8080 --listen 192.0.2.20:9090
    """
    import uvloop

    from pfdf.cli.watcher import Watcher

    distinct_ids = list(dict.fromkeys(application_ids))
    watcher = Watcher(remote, distinct_ids, as_json, scp)
    uvloop.run(watcher.run(listen, notify_root))
