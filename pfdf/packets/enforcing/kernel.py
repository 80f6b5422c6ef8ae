"""Keeps the kernel's table equal to ours, through the program nft."""

import json
import os
import re
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pfdf.errors import PfdfError, SetupError
from pfdf.packets.enforcing import counters
from pfdf.packets.enforcing.layout import EarlierApplication, read_comments
from pfdf.packets.enforcing.learnt import KernelElement, map_names
from pfdf.packets.enforcing.table import TABLE, Item, Kind, Table, commands

_OLDEST_NFT = (1, 0, 2)
_TIMEOUT_SECONDS = 300  # Loading 100,000 prefixes takes seconds, so this is reached only if nft hangs.
_MAX_QUOTED_CHARACTERS = 150  # nft repeats the faulty line, which may have thousands of elements.
_KINDS: tuple[Kind, ...] = ("counter", "chain", "map", "set")


class Kernel:
    """The table `inet pfdf` in the kernel. Making one raises SetupError if this host cannot enforce."""

    def __init__(self) -> None:
        program = shutil.which("nft", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
        if not program:
            raise SetupError("enforcing needs nft: install your system's package nftables")
        self._program = program
        self._held: Table | None = None
        self._check_version()
        try:
            counters.read_counters()
        except PermissionError:
            raise SetupError("enforcing needs root, or CAP_NET_ADMIN; --dry-run needs neither") from None
        except OSError as error:
            raise SetupError(f"this kernel has no nftables: {error.strerror}") from error

    @property
    def is_known(self) -> bool:
        """Whether the table is as we last wrote it, as far as we know."""
        return self._held is not None

    def check(self) -> None:
        """Notice if somebody has deleted or flushed the table, as a reload of the firewall may."""
        if not counters.has_rules("forward"):
            self._held = None

    def applications(self) -> list[EarlierApplication]:
        """The applications that an earlier run left in the table."""
        comments_by_chain = defaultdict(list)
        for listed in self._list("--terse", "list", "table", TABLE):
            rule = listed.get("rule", {})
            if "comment" in rule:
                comments_by_chain[rule["chain"]].append(rule["comment"])
        found = (read_comments(chain, comments) for chain, comments in comments_by_chain.items())
        return list(filter(None, found))

    def learnt(self) -> Iterator[KernelElement]:
        """The addresses that an earlier run had learnt from DNS."""
        for name in map_names():
            for listed in self._list("list", "map", TABLE, name):
                for key, _verdict in listed["map"].get("elem", ()):
                    if isinstance(key, dict) and "elem" in key:
                        yield _kernel_element(key["elem"])

    def write(self, table: Table, additions: Table) -> None:
        """Bring the kernel's table up to date. After a failure it is no longer known, and is next written whole."""
        held = self._held
        self._held = None
        if held is None:
            self._replace(table)
        elif additions or held != table:
            self._run_commands(commands(held, table, additions))
        self._held = table

    def _replace(self, table: Table) -> None:
        """Write all of the table over whatever is there. Counters keep their counts."""
        found: Table = {}
        for listed in self._list("--terse", "list", "table", TABLE):
            for kind in _KINDS:
                if kind in listed:
                    found[listed[kind]["name"]] = Item(kind, version=-1)  # It differs from any of ours.
        try:
            self._run_commands(commands(found, table))
        except PfdfError:  # Something of the same name has another shape, so only a new table will do.
            counts = counters.read_counters()
            carried_over = {
                name: Item("counter", f"packets {amount.packets} bytes {amount.bytes}")
                for name, amount in counts.items()
                if name in table
            }
            self._run_commands([f"add table {TABLE}\ndelete table {TABLE}", *commands({}, table | carried_over)])

    def _run_commands(self, steps: list[str]) -> None:
        """Run steps as one transaction, or as several if that is too large.

        In a user namespace, nft cannot enlarge its socket's buffer, and a transaction may have only about 200 kB.
        """
        try:
            self._run("--file", "-", script="\n".join(steps) + "\n")
        except PfdfError as error:
            if "Message too long" not in str(error) or len(steps) == 1:
                raise
            middle = len(steps) // 2
            self._run_commands(steps[:middle])
            self._run_commands(steps[middle:])

    def _check_version(self) -> None:
        match = re.search(r"v(\d+)\.(\d+)\.(\d+)", self._run("--version"))
        if match and tuple(map(int, match.groups())) < _OLDEST_NFT:
            oldest = ".".join(map(str, _OLDEST_NFT))
            raise SetupError(f"enforcing needs nft {oldest} or later, and {self._program} is {match[0]}")

    def _list(self, *arguments: str) -> list[Any]:
        """What nft lists, which is nothing if there is no such thing."""
        try:
            output = self._run("--json", *arguments)
        except PfdfError as error:
            if "No such file" in str(error):
                return []
            raise
        return [listed for listed in json.loads(output)["nftables"] if "metainfo" not in listed]

    def _run(self, *arguments: str, script: str = "") -> str:
        try:
            result = subprocess.run(
                [self._program, *arguments],
                input=script,
                capture_output=True,
                errors="replace",
                timeout=_TIMEOUT_SECONDS,
                env=os.environ | {"LC_ALL": "C"},
                start_new_session=True,  # So that Ctrl-C reaches only us.
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise PfdfError(f"nft did not run: {error}") from error
        if result.returncode:
            first_lines = [line[:_MAX_QUOTED_CHARACTERS] for line in result.stderr.splitlines()[:2]]
            raise PfdfError(f"nft refused: {' '.join(first_lines)}")
        return result.stdout


def _kernel_element(listed: dict[str, Any]) -> KernelElement:
    key = listed["val"]
    addresses = key["concat"] if isinstance(key, dict) else [key]
    return KernelElement(addresses, listed.get("comment", ""), listed.get("expires", 0))
