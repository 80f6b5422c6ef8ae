"""`pfdf udr import`, which copies the PFDs in a core's UDR into pfdf's store."""

import asyncio
import json
import signal
import sys
from typing import TYPE_CHECKING, Any

import click

from pfdf.cli.output import count_of, json_option, print_line, print_to_stderr
from pfdf.cli.settings_options import FlagValue, config_option, data_dir_option
from pfdf.cli.storage import open_store
from pfdf.errors import SetupError, Unreachable

if TYPE_CHECKING:
    from pfdf.service import Service

_UDR_TIMEOUT_SECONDS = 120  # One answer brings all of the UDR's PFDs, so it gets longer than other requests to peers.


@click.group()
def udr() -> None:
    """Work with the PFDs in the core's UDR."""


@udr.command("import")
@click.option("--af", default="udr", show_default=True, help="The AF that will own the imported applications.")
@data_dir_option
@config_option
@json_option
def import_from_udr(af: str, as_json: bool, **flags: FlagValue) -> None:
    """Copy the UDR's applications into pfdf's store.

    Applications that pfdf already has stay as they are. The command uses the settings of `pfdf serve` to find the UDR
    and the store, and works whether or not the PFDF is running.

    The exit status is 1 if an application could not be imported.

    \b
    Examples:
      PFDF_UDR_URL=http://127.0.0.4:8000 pfdf udr import
      pfdf udr import --config pfdf.toml --af legacy
    """
    from pfdf.openapi.release import Release
    from pfdf.peers.adoption import adopt
    from pfdf.service import Service

    with open_store(flags) as opened:
        settings = opened.settings.model_copy(update={"peer_timeout": _UDR_TIMEOUT_SECONDS})
        if not (settings.udr_url or settings.udr_discovery):
            raise SetupError("name the UDR with PFDF_UDR_URL, or set PFDF_UDR_DISCOVERY")
        service = Service(settings, Release.load(settings.specs), opened.store)
        try:
            udr_applications = asyncio.run(_read_udr(service))
        except asyncio.CancelledError:
            sys.exit(128 + signal.SIGTERM)  # The status that a shell reports for a command which that signal has ended.
        except Unreachable as error:
            raise SetupError(f"cannot read the UDR: {error}") from error
        # To adopt an application is to write it into the store as one of this AF's.
        result = adopt(service, af, udr_applications)

    if as_json:
        click.echo(json.dumps(result._asdict()))
    else:
        for application_id, reason in result.refused.items():
            print_line(f"{application_id}: not adopted: {reason}")
        adopted = count_of(len(result.adopted), "application")
        print_line(f"Adopted {adopted} into {opened.description}; {len(result.present)} were there already.")
    sys.exit(1 if result.refused else 0)


async def _read_udr(service: "Service") -> list[Any]:
    """Read all of the UDR's applications. If the NRF denies us a token, try again as an instance that it knows."""
    from pfdf.peers.client import TokenDenied
    from pfdf.peers.temporary_instance import temporary_instance
    from pfdf.peers.udr import UdrClient

    # SIGTERM now cancels this task, as Ctrl-C does, so that a temporary instance is still deregistered.
    this_task = asyncio.current_task()
    assert this_task is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, this_task.cancel)

    try:
        return await UdrClient(service).read_all()
    except TokenDenied:
        async with temporary_instance(service, warn=print_to_stderr) as registered_service:
            return await UdrClient(registered_service).read_all()
