"""`pfdf status`, `pfdf unsubscribe`, `pfdf history` and `pfdf rollback`."""

import sys
from typing import Any

import click

from pfdf.cli.output import COLOURS, counted, json_option, say, say_json, say_table
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.domain.differences import Difference
from pfdf.errors import PfdfError

admin_options = remote_options("PFDF_ADMIN_TOKEN")


@click.command()
@json_option
@admin_options
def status(remote: Remote, as_json: bool) -> None:
    """Show the store, the peers, and each subscriber's lag and last error. Exits with 1 if the store is away.

    \b
    Examples:
      pfdf status
      pfdf status --url https://pfdf.example:8443 --ca ca.pem --json
    """
    found = remote.admin("GET", "status")
    say_json(found) if as_json else _show_status(found)
    sys.exit(1 if found["store"]["error"] else 0)


@click.command()
@click.argument("names", metavar="SUBSCRIPTION...", nargs=-1, required=True)
@json_option
@admin_options
def unsubscribe(remote: Remote, names: tuple[str, ...], as_json: bool) -> None:
    """End subscriptions that their SMFs no longer use.

    Name each by its id, or by its address to end all that have that address. `pfdf status` shows both.
    The SMF is not told, and gets no more notifications until it subscribes again.

    \b
    Examples:
      pfdf unsubscribe 83271c1f-6616-497f-bafc-228d618ca091
      pfdf unsubscribe http://smf1.example:8000/notify
    """
    subscribers = remote.admin("GET", "status")["subscribers"]
    chosen = [subscriber for subscriber in subscribers if subscriber["id"] in names or subscriber["address"] in names]
    for name in names:
        if not any(name in (subscriber["id"], subscriber["address"]) for subscriber in chosen):
            raise PfdfError(f"no subscription has the id or address {name}, so none was ended: see `pfdf status`")
    for subscriber in chosen:
        remote.admin("DELETE", "subscriptions", subscriber["id"])
        if not as_json:
            say(f"Ended the subscription {subscriber['id']} for {subscriber['address']}.")
    if as_json:
        say_json([{"id": subscriber["id"], "address": subscriber["address"]} for subscriber in chosen])


@click.command()
@click.argument("app")
@json_option
@admin_options
def history(remote: Remote, app: str, as_json: bool) -> None:
    """Show who changed the application APP, when and how, newest first.

    \b
    Examples:
      pfdf history video
    """
    versions = remote.admin("GET", "applications", app, "history")
    if as_json:
        return say_json(versions)
    for version in versions:
        _show_version(version)
    return None


@click.command()
@click.argument("app")
@click.argument("revision", type=click.IntRange(0, 2**53))
@json_option
@admin_options
def rollback(remote: Remote, app: str, revision: int, as_json: bool) -> None:
    """Bring back APP as it was at a REVISION that `pfdf history` shows. This is a new change, like any other.

    \b
    Examples:
      pfdf rollback video 1797731775003
    """
    version = remote.admin("POST", "applications", app, "rollback", body={"revision": revision})
    if as_json:
        return say_json(version)
    say(f"{app} is as it was at revision {revision}. Its latest change:")
    return _show_version(version)


def _show_version(version: Any) -> None:
    say(f"revision {version['revision']}  {version['time']}  {version['action']} by {version['author']}", "yellow")
    for line in version["differences"]:
        say(f"    {Difference(**line)}", COLOURS[line["sign"]])


def _show_status(found: Any) -> None:
    store, stalled = found["store"], f"STALLED: {found['stalled']}; " if found.get("stalled") else ""
    say_table(
        [
            ["Instance", f"{found['instanceId']} (AEF {found['aefId']})"],
            [
                "Store",
                f"{store['kind']} at {store['address']}: "
                + (f"FAILING: {store['error']}" if store["error"] else "working"),
            ],
            [
                "Catalogue",
                f"{counted(found['applications'], 'application')} in {counted(found['transactions'], 'transaction')}",
            ],
            *([["This node", f"drains to {found['drainingTo']}"]] if found["drainingTo"] else []),
            ["Reports", f"{found['pendingReports']} waiting for AFs"],
            ["Delivery", f"{stalled}by {found['duties'].get('delivery', 'no worker at present')}"],
            *(
                [peer["name"], f"FAILING since {peer['since']}: {peer['error']}" if peer["error"] else peer["state"]]
                for peer in found["peers"]
            ),
        ]
    )
    say()
    rows = [
        [
            each["address"],
            each["consumer"] or "-",
            each["applications"] or "all",
            "?" if each["behind"] is None else each["behind"],
            f"{each['lagSeconds']:g} s",
            each["id"],
            each["lastError"] or "-",
        ]
        for each in found["subscribers"]
    ]
    say_table(
        [["Subscriber", "Consumer", "Covers", "Behind", "Lag", "Id", "Last error"], *rows]
        if rows
        else [["No SMF has subscribed."]]
    )
