"""`pfdf backup` and `pfdf restore`. They work on the store itself, whether or not a node runs."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from pfdf.cli.output import json_option, remark
from pfdf.cli.serve import config_option, data_dir_option, export_flags
from pfdf.errors import SetupError, StoreUnavailable, Unavailable

if TYPE_CHECKING:
    from pfdf.settings import Settings
    from pfdf.store.backup import Snapshot
    from pfdf.store.store import Store

_MAX_SHOWN_ADDRESSES = 20


class Opened(NamedTuple):
    store: "Store"
    name: str
    settings: "Settings"


@contextmanager
def opened_store(flags: dict[str, str | bool | None], *, must_exist: bool = False) -> Iterator[Opened]:
    """The store of the settings. An embedded one is joined if it runs, and started for the while if not."""
    from pfdf.service import make_store
    from pfdf.settings import load_settings
    from pfdf.store.embedded import EmbeddedStore, FolderInUse

    export_flags(flags)
    settings = load_settings()
    if settings.redis_url and flags.get("data_dir"):
        raise SetupError("both --data-dir and PFDF_REDIS_URL name a store: leave one out")
    embedded = EmbeddedStore(settings.data_dir)
    if not settings.redis_url:
        if must_exist and not (embedded.folder / "store.lock").exists():
            raise SetupError(f"there is no store in {embedded.folder}: name it with --data-dir or PFDF_REDIS_URL")
        with suppress(FolderInUse):
            embedded.start()
    try:
        store = make_store(settings, settings.redis_url.get_secret_value() if settings.redis_url else embedded.url)
        store.open()
        yield Opened(
            store, f"the store at {store.connection.topology if settings.redis_url else embedded.folder}", settings
        )
        store.connection.close()
    except Unavailable as error:
        reason = error.reason if isinstance(error, StoreUnavailable) else error
        raise SetupError(f"cannot use the store at {store.connection.topology}: {reason}") from error
    finally:
        embedded.stop()


@click.command()
@click.argument("file", type=Path)
@data_dir_option
@config_option
@json_option
def backup(file: Path, as_json: bool, **flags: str | bool | None) -> None:
    """Write everything in the store to FILE, as of one instant.

    \b
    Examples:
      pfdf backup pfdf.backup
      PFDF_REDIS_URL=redis://127.0.0.1:6379 pfdf backup pfdf.backup
    """
    from pfdf.store.backup import take_snapshot, write_file

    with opened_store(flags, must_exist=True) as (store, name, _):
        snapshot = take_snapshot(store)
    write_file(snapshot, file)
    _summarise(snapshot, f"Saved {name} to {file}", as_json)


@click.command()
@click.argument("file", type=Path)
@click.option("--yes", is_flag=True, help="Replace what the store holds without asking.")
@click.option(
    "--copy",
    "is_copy",
    is_flag=True,
    help="Leave out subscriptions, AFs' notification addresses, waiting reports and the PFDF's identities, "
    "so that the copy can run beside the original.",
)
@data_dir_option
@config_option
@json_option
def restore(file: Path, yes: bool, is_copy: bool, as_json: bool, **flags: str | bool | None) -> None:
    """Make the store hold what the backup FILE holds.

    Without --copy, the restored PFDF takes the place of the original, and sends its SMFs the backup's PFDs.

    \b
    Examples:
      pfdf restore pfdf.backup --copy --data-dir ./copy
      PFDF_REDIS_URL=redis://127.0.0.1:6379 pfdf restore pfdf.backup --yes
    """
    from pfdf.store.backup import read_file, take_snapshot
    from pfdf.store.restore import as_copy, notified_addresses
    from pfdf.store.restore import restore as restore_snapshot

    snapshot = read_file(file)
    if is_copy:
        snapshot = as_copy(snapshot)
    with opened_store(flags) as (store, name, _):
        addresses = notified_addresses(take_snapshot(store), snapshot)
        _say_who_is_notified(addresses, is_copy)
        if store.revision() and not yes:
            click.confirm(f"Replace all that {name} holds?", abort=True, err=True)
        restore_snapshot(store, snapshot)
    _summarise(snapshot, f"Restored {name} from {file}", as_json, notifies=addresses)


def _say_who_is_notified(addresses: list[str], is_copy: bool) -> None:
    if not addresses:
        return
    remark("A PFDF that runs on the restored store will notify these SMFs and AFs:")
    for address in addresses[:_MAX_SHOWN_ADDRESSES]:
        remark(f"  {address}")
    if len(addresses) > _MAX_SHOWN_ADDRESSES:
        remark(f"  ... and {len(addresses) - _MAX_SHOWN_ADDRESSES:,} more, which --json lists")
    if not is_copy:
        remark("If the original is still running, restore into an empty store with --copy instead.")


def _summarise(snapshot: "Snapshot", what: str, as_json: bool, **json_members: object) -> None:
    from pfdf.store.records import APPLICATION, SUBSCRIPTION, TRANSACTION

    found = snapshot.counts()
    counts = {
        "applications": found[APPLICATION],
        "transactions": found[TRANSACTION],
        "subscriptions": found[SUBSCRIPTION],
    }
    if as_json:
        click.echo(json.dumps(counts | json_members))
    else:
        click.echo(f"{what}: {', '.join(f'{count} {name}' for name, count in counts.items())}.")
