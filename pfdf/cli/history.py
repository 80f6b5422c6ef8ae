"""`pfdf history` and `pfdf rollback`, which show an application's earlier versions and bring one back.

A version goes by its revision, which is the number of the write that made it. That number rises with each write, and is
about the store's time in milliseconds.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from pfdf.cli.output import COLOUR_OF_SIGN, json_option, print_json, print_line
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.domain.differences import Difference

if TYPE_CHECKING:
    from pfdf.generated.admin import Rollback, Version

_MAX_REVISION = 2**53  # Not every JSON parser reads a larger integer exactly.


@click.command()
@click.argument("application_id", metavar="APP")
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def history(remote: Remote, application_id: str, as_json: bool) -> None:
    """Show who changed an application, when and how.

    APP is the application's id. The newest change comes first.

    \b
    Examples:
      pfdf history video
    """
    versions: list[Version] = remote.admin("GET", "applications", application_id, "history")
    if as_json:
        print_json(versions)
    else:
        for version in versions:
            _print_version(version)


@click.command()
@click.argument("application_id", metavar="APP")
@click.argument("revision", type=click.IntRange(0, _MAX_REVISION))
@json_option
@remote_options("PFDF_ADMIN_TOKEN")
def rollback(remote: Remote, application_id: str, revision: int, as_json: bool) -> None:
    """Bring back an earlier version of an application.

    APP is the application's id, and REVISION is a number that `pfdf history` shows. The rollback is a new change
    like any other: SMFs are notified, and it appears in the history.

    \b
    Examples:
      pfdf rollback video 1797731775003
    """
    request: Rollback = {"revision": revision}
    version: Version = remote.admin("POST", "applications", application_id, "rollback", body=request)
    if as_json:
        print_json(version)
    else:
        print_line(f"{application_id} is as it was at revision {revision}. Its latest change:")
        _print_version(version)


def _print_version(version: Version) -> None:
    heading = f"revision {version['revision']}  {version['time']}  {version['action']} by {version['author']}"
    print_line(heading, "yellow")
    for json_difference in version["differences"]:
        difference = Difference(**json_difference)
        print_line(f"    {difference}", COLOUR_OF_SIGN[difference.sign])
