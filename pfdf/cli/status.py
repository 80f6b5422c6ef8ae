"""`pfdf status` and `pfdf unsubscribe`, which show a running PFDF's state and end the subscriptions that it lists.

A subscriber is an SMF, or the UDR, which pfdf keeps up to date alike.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from pfdf.cli.output import count_of, json_option, print_json, print_line, print_table
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.errors import PfdfError

if TYPE_CHECKING:
    from pfdf.generated.admin import Peer, Status, StoreStatus, Subscriber


@click.command()
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def status(remote: Remote, as_json: bool) -> None:
    """Show the state of the store, the peers and the subscribers.

    It shows the version of the node that answers. For each subscriber, it shows how far behind it is, and its last
    error.

    The exit status is 1 if the PFDF cannot use its store, or the store refuses writes.

    \b
    Examples:
      pfdf status
      pfdf status --url https://pfdf.example:8443 --ca ca.pem --json
    """
    pfdf_status: Status = remote.admin("GET", "status")
    if as_json:
        print_json(pfdf_status)
    else:
        _print_overview(pfdf_status)
        print_line()
        _print_subscribers(pfdf_status["subscribers"])
    store = pfdf_status["store"]
    sys.exit(1 if store["error"] or store.get("writeError") else 0)


@click.command()
@click.argument("ids_or_addresses", metavar="SUBSCRIPTION...", nargs=-1, required=True)
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def unsubscribe(remote: Remote, ids_or_addresses: tuple[str, ...], as_json: bool) -> None:
    """End subscriptions that their SMFs no longer use.

    Each SUBSCRIPTION is an id, or an address to end all subscriptions with that address. `pfdf status` shows both.
    The SMF is not told, and gets no more notifications until it subscribes again.

    \b
    Examples:
      pfdf unsubscribe 83271c1f-6616-497f-bafc-228d618ca091
      pfdf unsubscribe http://smf1.example:8000/notify
    """
    pfdf_status: Status = remote.admin("GET", "status")
    subscribers = _select_subscribers(pfdf_status["subscribers"], ids_or_addresses)
    for subscriber in subscribers:
        remote.admin("DELETE", "subscriptions", subscriber["id"])
        if not as_json:
            print_line(f"Ended the subscription {subscriber['id']} for {subscriber['address']}.")
    if as_json:
        print_json([{"id": subscriber["id"], "address": subscriber["address"]} for subscriber in subscribers])


def _select_subscribers(subscribers: Sequence[Subscriber], ids_or_addresses: Sequence[str]) -> list[Subscriber]:
    """Return the subscribers that have one of these ids or addresses. Raise an error if one of those fits none."""
    for name in ids_or_addresses:
        if not any(name in (subscriber["id"], subscriber["address"]) for subscriber in subscribers):
            raise PfdfError(f"no subscription has the id or address {name}, so none was ended: see `pfdf status`")
    return [
        subscriber
        for subscriber in subscribers
        if subscriber["id"] in ids_or_addresses or subscriber["address"] in ids_or_addresses
    ]


def _print_overview(pfdf_status: Status) -> None:
    applications = count_of(pfdf_status["applications"], "application")
    transactions = count_of(pfdf_status["transactions"], "transaction")
    rows = [
        ["Instance", f"{pfdf_status['instanceId']} (AEF {pfdf_status['aefId']})"],
        ["Version", pfdf_status.get("version", "older than 1.0.0")],
        ["Store", _describe_store(pfdf_status["store"])],
        ["Catalogue", f"{applications} in {transactions}"],
    ]
    if pfdf_status["drainingTo"]:
        rows.append(["This node", f"drains to {pfdf_status['drainingTo']}"])
    rows.append(["Reports", f"{pfdf_status['pendingReports']} waiting for AFs"])
    rows.append(["Delivery", _describe_delivery(pfdf_status)])
    for peer in pfdf_status["peers"]:
        rows.append([peer["name"], _describe_peer(peer)])
    print_table(rows)


def _describe_store(store: StoreStatus) -> str:
    if store["error"]:
        state = f"FAILING: {store['error']}"
    elif write_error := store.get("writeError"):
        state = f"REFUSES WRITES: {write_error}"
    else:
        state = "working"
    return f"{store['kind']} at {store['address']}: {state}"


def _describe_delivery(pfdf_status: Status) -> str:
    """Say which worker sends the notifications, and why they have stalled if they have."""
    leaders = pfdf_status["duties"]  # For each background task, the one worker of all nodes that runs it.
    leader = leaders.get("delivery", "no worker at present")
    if stall_reason := pfdf_status.get("stalled"):
        return f"STALLED: {stall_reason}; by {leader}"
    return f"by {leader}"


def _describe_peer(peer: Peer) -> str:
    if peer["error"]:
        return f"FAILING since {peer['since']}: {peer['error']}"
    return peer["state"]


def _print_subscribers(subscribers: Sequence[Subscriber]) -> None:
    if not subscribers:
        print_line("No SMF has subscribed.")
        return
    rows = [["Subscriber", "Consumer", "Covers", "Behind", "Lag", "Last took", "Id", "Last error"]]
    for subscriber in subscribers:
        rows.append(
            [
                subscriber["address"],
                subscriber["consumer"] or "-",
                str(subscriber["applications"]) if subscriber["applications"] else "all",
                "?" if subscriber["behind"] is None else str(subscriber["behind"]),
                f"{subscriber['lagSeconds']:g} s",
                subscriber.get("lastTaken") or "-",  # An older node does not say.
                subscriber["id"],
                subscriber["lastError"] or "-",
            ]
        )
    print_table(rows)
