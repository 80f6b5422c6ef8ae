"""Does the work of `pfdf watch`: it runs a small SMF, and prints each change that the SMF learns of."""

import json
import sys
from datetime import datetime

import click

from pfdf.cli.output import COLOUR_OF_SIGN, discard_output, print_line, print_to_stderr
from pfdf.client import PfdChange
from pfdf.client.remote import Remote
from pfdf.client.smf import Pfds, Subscriber, stop_event_on_signals
from pfdf.domain.differences import differences

_MAX_LINES_FOR_NEW_APPLICATION = 10  # At the start, every application of the catalogue is new.
_SIGN_OF_EVENT = {"added": "+", "changed": "~", "removed": "-"}


class Watcher:
    """Subscribes to the applications whose ids are `apps`, or to all if there are none, and prints their changes."""

    def __init__(self, remote: Remote, apps: list[str], as_json: bool, scp: str | None = None) -> None:
        self._url = remote.url
        self._application_ids = apps
        self._as_json = as_json
        self._subscriber = Subscriber(remote, apps, changed=self._on_change, remark=print_to_stderr, scp=scp)

    async def run(self, listen: str | None, notify_root: str | None) -> None:
        """Watch until a signal comes or nobody reads the output. The arguments are --listen and --notify-root."""
        self._stop = stop_event_on_signals()
        async with self._subscriber.listening(listen, notify_root):
            await self._subscriber.subscribe()
            applications = ", ".join(self._application_ids) or "all applications"
            print_to_stderr(f"Watching {applications} at {self._url}. Stop with Ctrl-C.")
            await self._stop.wait()
        print_to_stderr("Unsubscribed.")

    def _on_change(self, application_id: str, old_pfds: Pfds, new_pfds: Pfds) -> None:
        change = PfdChange(application_id, old_pfds, new_pfds)
        try:
            if self._as_json:
                _print_change_as_json(change)
            else:
                _print_change(change)
        except BrokenPipeError:  # The reader has gone away, as in `pfdf watch | head`.
            discard_output(sys.stdout)
            self._stop.set()


def _print_change_as_json(change: PfdChange) -> None:
    line = {"applicationId": change.application_id, "event": change.event, "pfds": list(change.new.values())}
    click.echo(json.dumps(line))


def _print_change(change: PfdChange) -> None:
    event = change.event
    sign = _SIGN_OF_EVENT[event]
    print_line(f"{datetime.now():%H:%M:%S} {sign} {change.application_id} {event}", COLOUR_OF_SIGN[sign])
    if event == "removed":
        return

    pfd_differences = differences({"pfds": change.old}, {"pfds": change.new})
    max_count = _MAX_LINES_FOR_NEW_APPLICATION if event == "added" else len(pfd_differences)
    for difference in pfd_differences[:max_count]:
        print_line(f"    {difference}", COLOUR_OF_SIGN[difference.sign])
    if len(pfd_differences) > max_count:
        print_line(f"    ... and {len(pfd_differences) - max_count:,} more")
