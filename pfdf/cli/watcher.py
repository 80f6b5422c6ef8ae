"""Prints what the SMF behind `pfdf watch` is told."""

import json
import os
import sys
from datetime import datetime
from typing import Any

import click

from pfdf.cli.output import COLOURS, remark, say
from pfdf.client.remote import Remote
from pfdf.client.smf import Subscriber, until_signalled
from pfdf.domain.differences import differences

_SHOWN = 10  # lines for an application that is new to us


class Watcher:
    def __init__(self, remote: Remote, apps: list[str], as_json: bool, scp: str | None = None) -> None:
        self._as_json, self._what = as_json, f"{', '.join(apps) or 'all applications'} at {remote.url}"
        self._smf = Subscriber(remote, apps, self._changed, remark, scp)

    async def run(self, listen: str | None, notify_root: str | None) -> None:
        self._stop = until_signalled()
        async with self._smf.listening(listen, notify_root):
            await self._smf.subscribe()
            remark(f"Watching {self._what}. Stop with Ctrl-C.")
            await self._stop.wait()
        remark("Unsubscribed.")

    def _changed(self, key: str, old: dict[str, Any], new: dict[str, Any]) -> None:
        try:
            self._print(key, old, new)
        except BrokenPipeError:  # As in `pfdf watch | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            self._stop.set()

    def _print(self, key: str, old: dict[str, Any], new: dict[str, Any]) -> None:
        sign, event = ("+", "added") if not old else ("~", "changed") if new else ("-", "removed")
        if self._as_json:
            return click.echo(json.dumps({"applicationId": key, "event": event, "pfds": list(new.values())}))
        say(f"{datetime.now():%H:%M:%S} {sign} {key} {event}", COLOURS[sign])
        lines = differences({"pfds": old}, {"pfds": new}) if new else []
        for line in lines if old else lines[:_SHOWN]:
            say(f"    {line}", COLOURS[line.sign])
        return say(f"    ... and {len(lines) - _SHOWN:,} more") if not old and len(lines) > _SHOWN else None
