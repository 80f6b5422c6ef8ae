"""`pfdf backup` and `pfdf restore`. They work directly on the store, whether or not a node is running.

The store is the Redis at PFDF_REDIS_URL, or else the embedded one, which pfdf runs itself in its data folder.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from pfdf.cli.output import count_of, json_option, print_to_stderr
from pfdf.cli.settings_options import FlagValue, config_option, data_dir_option, put_flags_in_environment
from pfdf.errors import SetupError, StoreUnavailable, Unavailable
from pfdf.system.files import STANDARD_STREAM, file_argument, input_name

if TYPE_CHECKING:
    from pfdf.settings import Settings
    from pfdf.store.backup import Snapshot
    from pfdf.store.store import Store

_MAX_SHOWN_ADDRESSES = 20


@click.command()
@click.argument("file", type=file_argument)
@data_dir_option
@config_option
@json_option
def backup(file: Path, as_json: bool, **flags: FlagValue) -> None:
    """Save everything in the store to a file.

    FILE gets the store's contents as they were at one instant. The command uses the settings of `pfdf serve` to find
    the store, and works whether or not the PFDF is running.

    If FILE is -, the backup goes to standard output, and the summary to standard error.

    \b
    Examples:
      pfdf backup pfdf.backup
      PFDF_REDIS_URL=redis://127.0.0.1:6379 pfdf backup pfdf.backup
    """
    from pfdf.store.backup import take_snapshot, write_backup

    is_piped = file == STANDARD_STREAM
    if is_piped and sys.stdout.isatty():
        raise SetupError("a backup is not text: name a file, or redirect standard output")
    with open_store(flags, must_exist=True) as opened:
        snapshot = take_snapshot(opened.store)
    write_backup(snapshot, file)

    counts = _record_counts(snapshot)
    if as_json:
        click.echo(json.dumps(counts), err=is_piped)
    else:
        destination = "standard output" if is_piped else file
        click.echo(f"Saved {opened.description} to {destination}: {_describe_counts(counts)}.", err=is_piped)


@click.command()
@click.argument("file", type=file_argument)
@click.option("--yes", is_flag=True, help="Replace the store's contents without asking.")
@click.option(
    "--copy",
    "is_copy",
    is_flag=True,
    help="Make a copy that can run beside the original. This leaves out the subscriptions, the AFs' notification "
    "addresses, the waiting reports and the PFDF's identities.",
)
@data_dir_option
@config_option
@json_option
def restore(file: Path, yes: bool, is_copy: bool, as_json: bool, **flags: FlagValue) -> None:
    """Replace everything in the store with a backup.

    FILE is a file that `pfdf backup` wrote, or - for standard input. Without --copy, the restored PFDF takes the place
    of the original, and sends the PFDs in the backup to the original's SMFs.

    \b
    Examples:
      pfdf restore pfdf.backup --copy --data-dir ./copy
      PFDF_REDIS_URL=redis://127.0.0.1:6379 pfdf restore pfdf.backup --yes
    """
    from pfdf.store.backup import read_backup, take_snapshot
    from pfdf.store.restore import as_copy, notified_addresses
    from pfdf.store.restore import restore as restore_snapshot

    snapshot = read_backup(file)
    if is_copy:
        snapshot = as_copy(snapshot)
    with open_store(flags) as opened:
        addresses = notified_addresses(take_snapshot(opened.store), snapshot)
        _warn_of_notifications(addresses, is_copy)
        has_contents = bool(opened.store.revision())  # The number of the latest write is 0 if there was none.
        if has_contents and not yes:
            if file == STANDARD_STREAM:  # The backup has used up the stream from which an answer would come.
                raise SetupError(f"{opened.description} is not empty: add --yes to replace all that it holds")
            click.confirm(f"Replace all that {opened.description} holds?", abort=True, err=True)
        restore_snapshot(opened.store, snapshot)

    counts = _record_counts(snapshot)
    if as_json:
        click.echo(json.dumps({**counts, "notifies": addresses}))
    else:
        click.echo(f"Restored {opened.description} from {input_name(file)}: {_describe_counts(counts)}.")


class OpenedStore(NamedTuple):
    """A store that a command has connected to, with the settings that named it."""

    store: Store
    description: str
    """What messages call it: "the store at" and its address or folder."""
    settings: Settings


@contextmanager
def open_store(flags: Mapping[str, FlagValue], *, must_exist: bool = False) -> Iterator[OpenedStore]:
    """Connect to the store that the settings and the command's options name, for the length of a `with` block.

    If that is the embedded store and no node is running it, it is started, and stopped again at the end. With
    `must_exist`, a folder that has no store is an error; otherwise a new store is made there.

    The `flags` are put into this process's environment, and stay there. If the store is unavailable, even inside the
    block, that is raised as a SetupError.
    """
    from pfdf.service import make_store
    from pfdf.settings import load_settings
    from pfdf.store.embedded import EmbeddedStore, FolderInUse

    put_flags_in_environment(flags)
    settings = load_settings()
    if settings.redis_url and flags.get("data_dir"):
        raise SetupError("both --data-dir and PFDF_REDIS_URL name a store: leave one out")

    embedded = EmbeddedStore(settings.data_dir)
    if not settings.redis_url:
        if must_exist and not (embedded.folder / "store.lock").exists():
            raise SetupError(f"there is no store in {embedded.folder}: name it with --data-dir or PFDF_REDIS_URL")
        with suppress(FolderInUse):  # A node is running this store, so it is enough to connect.
            embedded.start()
    try:
        url = settings.redis_url.get_secret_value() if settings.redis_url else embedded.url
        store = make_store(settings, url)
        store.open()
        location = store.connection.topology if settings.redis_url else embedded.folder
        yield OpenedStore(store, f"the store at {location}", settings)
        store.connection.close()
    except Unavailable as error:
        reason = error.reason if isinstance(error, StoreUnavailable) else str(error)
        raise SetupError(f"cannot use the store at {store.connection.topology}: {reason}") from error
    finally:
        embedded.stop()  # This does nothing unless the store was started above.


def _warn_of_notifications(addresses: Sequence[str], is_copy: bool) -> None:
    """Say whom the restored PFDF will notify, so that nobody sends old PFDs to live SMFs by mistake."""
    if not addresses:
        return
    print_to_stderr("A PFDF that runs on the restored store will notify these SMFs and AFs:")
    for address in addresses[:_MAX_SHOWN_ADDRESSES]:
        print_to_stderr(f"  {address}")
    if len(addresses) > _MAX_SHOWN_ADDRESSES:
        print_to_stderr(f"  ... and {len(addresses) - _MAX_SHOWN_ADDRESSES:,} more, which --json lists")
    if not is_copy:
        print_to_stderr("If the original is still running, restore into an empty store with --copy instead.")


def _record_counts(snapshot: Snapshot) -> dict[str, int]:
    from pfdf.store.records import APPLICATION, SUBSCRIPTION, TRANSACTION

    count_by_kind = snapshot.counts()
    return {
        "applications": count_by_kind[APPLICATION],
        "transactions": count_by_kind[TRANSACTION],
        "subscriptions": count_by_kind[SUBSCRIPTION],
    }


def _describe_counts(counts: Mapping[str, int]) -> str:
    return ", ".join(count_of(count, plural.removesuffix("s")) for plural, count in counts.items())
