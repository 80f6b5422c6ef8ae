"""Keeps the kernel's table equal to ours, through the program nft."""

import json
import os
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pfdf.errors import PfdfError, SetupError
from pfdf.packets import netlink
from pfdf.packets.ruleset import TABLE, Item, Table, application_in, learnt_map, script
from pfdf.packets.verdicts import WIDTHS

_NAME = TABLE.split()[1]
_PATIENCE = 300  # seconds


class Kernel:
    def __init__(self) -> None:
        if not (program := shutil.which("nft", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")):
            raise SetupError("enforcing needs nft: install your system's package nftables")
        self._program = program
        self._held: Table | None = None
        try:
            self.counters()
        except PermissionError:
            raise SetupError("enforcing needs root, or CAP_NET_ADMIN; --dry-run needs neither") from None
        except OSError as error:
            raise SetupError(f"this kernel has no nftables: {error.strerror}") from error

    @property
    def is_known(self) -> bool:
        """Whether the table is as we last wrote it, as far as we know."""
        return self._held is not None

    def counters(self) -> dict[str, tuple[int, int]]:
        return netlink.counters(_NAME)

    def check(self) -> None:
        """Notices that somebody has deleted or flushed the table, as a reload of the firewall may."""
        if not netlink.has_rules(_NAME, "prerouting"):
            self._held = None

    def applications(self) -> list[str]:
        """Those that an earlier run left in the table."""
        comments = defaultdict[str, str](str)
        for rule in (each["rule"] for each in self._list("table", TABLE) if "rule" in each):
            comments[rule["chain"]] += rule.get("comment", "")
        return list(filter(None, map(application_in, comments, comments.values())))

    def learnt(self) -> Iterator[tuple[str, list[str], float]]:
        """What an earlier run had learnt: an address, its names, and the seconds until the kernel forgets it."""
        for listed in (each for width in WIDTHS for each in self._list("map", f"{TABLE} {learnt_map(width)}")):
            for element, _ in listed["map"].get("elem", ()):
                if isinstance(element, dict) and (found := element.get("elem")):
                    yield found["val"], found.get("comment", "").split(), found.get("expires", 0)

    def write(self, table: Table, additions: Table) -> None:
        """In one transaction. After a failure the table is no longer known, and the next write replaces all of it."""
        held, self._held = self._held, None
        if held is None:
            self._replace(table)
        elif additions or held != table:
            self._run(["-f", "-"], script(held, table, additions))
        self._held = table

    def _replace(self, table: Table) -> None:
        listed = (pair for each in self._list("table", TABLE) for pair in each.items())
        found = {each["name"]: Item(kind, version=-1) for kind, each in listed if kind in ("counter", "chain", "map")}
        try:
            self._run(["-f", "-"], script(found, table))
        except PfdfError:  # It has something of another shape. Counts are carried over, less those of this moment.
            counts = {name: Item("counter", f"packets {p} bytes {b}") for name, (p, b) in self.counters().items()}
            table = {name: counts.get(name, item) for name, item in table.items()}
            self._run(["-f", "-"], f"add table {TABLE}\ndelete table {TABLE}\n{script({}, table)}")

    def _list(self, kind: str, where: str) -> list[Any]:
        """Nothing, if there is no such thing."""
        try:
            output = self._run(["-j", *(() if kind == "map" else ("-t",)), "list", kind, *where.split()])
        except PfdfError as error:
            if "No such file" in str(error):
                return []
            raise
        return [each for each in json.loads(output)["nftables"] if "metainfo" not in each]

    def _run(self, arguments: list[str], text: str = "") -> str:
        try:
            done = subprocess.run(
                [self._program, *arguments],
                input=text,
                capture_output=True,
                errors="replace",
                timeout=_PATIENCE,
                env=os.environ | {"LC_ALL": "C"},
                start_new_session=True,  # Ctrl-C is for us.
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise PfdfError(f"nft did not run: {error}") from error
        if done.returncode:
            raise PfdfError("nft refused: " + " ".join(each[:150] for each in done.stderr.splitlines()[:2]))
        return done.stdout
