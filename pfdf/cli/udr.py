"""`pfdf udr import`."""

import asyncio
import json
import sys

import click

from pfdf.cli.output import counted, json_option
from pfdf.cli.serve import config_option, data_dir_option
from pfdf.cli.storage import opened_store
from pfdf.errors import SetupError, Unreachable
from pfdf.logs import printable


@click.group()
def udr() -> None:
    """Work with the core's UDR."""


@udr.command("import")
@click.option("--af", default="udr", show_default=True, help="The AF that is to own the applications.")
@data_dir_option
@config_option
@json_option
def import_(af: str, as_json: bool, **flags: str | bool | None) -> None:
    """Adopt the PFDs that the UDR holds. Applications that pfdf already has stay as they are.

    It reads the settings of `pfdf serve` and works on the store, whether or not a node runs. It exits with 1 if
    an application could not be adopted.

    \b
    Examples:
      PFDF_UDR_URL=http://127.0.0.4:8000 pfdf udr import
      pfdf udr import --config pfdf.toml --af legacy
    """
    from pfdf.openapi.release import Release
    from pfdf.peers.adoption import adopt
    from pfdf.peers.udr import Udr
    from pfdf.service import Service

    with opened_store(flags) as (store, home, settings):
        if not (settings.udr_url or settings.udr_discovery):
            raise SetupError("name the UDR with PFDF_UDR_URL, or set PFDF_UDR_DISCOVERY")
        service = Service(settings.model_copy(update={"peer_timeout": 120}), Release.load(settings.specs), store)
        try:
            held = asyncio.run(Udr(service).everything())
        except Unreachable as error:
            raise SetupError(f"cannot read the UDR: {error}") from error
        result = adopt(service, af, held)
    lines = [f"{key}: not adopted: {reason}" for key, reason in result.refused.items()]
    lines.append(
        f"Adopted {counted(len(result.adopted), 'application')} into {home}; {len(result.present)} were there already."
    )
    click.echo(json.dumps(result._asdict()) if as_json else "\n".join(map(printable, lines)))
    sys.exit(1 if result.refused else 0)
