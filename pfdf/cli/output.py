"""What commands print. Results go to standard output, all else to standard error, and no text steers the terminal."""

import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from pfdf.logs import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
_FOR_A_FILE, _IN_ALL = 10, 30
COLOURS = {"+": "green", "-": "red", "~": "yellow"}


def say(line: str = "", colour: str | None = None) -> None:
    click.secho(printable(line), fg=colour)


def remark(line: str) -> None:
    click.echo(printable(line), err=True)


def remark_some(lines: Sequence[str], prefix: str = "") -> None:
    """Each begins with its file. One bad file neither floods the screen nor hides the others."""
    shown, seen = 0, Counter[str]()
    for line in lines:
        seen[file := re.split(r"(?::\d+)?: ", line, maxsplit=1)[0]] += 1
        if seen[file] <= _FOR_A_FILE and shown < _IN_ALL:
            remark(prefix + line)
            shown += 1
    if shown < len(lines):
        remark(f"{prefix}... and {len(lines) - shown:,} more")


def say_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def say_table(rows: Sequence[Sequence[object]], right: Container[int] = ()) -> None:
    """`right` are the columns to align right."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join((cell.rjust if at in right else cell.ljust)(widths[at]) for at, cell in enumerate(row)).rstrip())


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@contextmanager
def progress(what: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and nothing elsewhere. Gives the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(what, total=total)
        yield lambda steps: bar.advance(task, steps)
