"""Prints for the commands: results go to standard output, and everything else to standard error.

Control characters are escaped, so that text from a file or from a PFDF cannot send commands to the terminal.
"""

import json
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

import click

from pfdf.system.logs import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

COLOUR_OF_SIGN = {"+": "green", "-": "red", "~": "yellow"}
"""The colours for what is added, removed and changed."""

# With these two limits, one bad file neither floods the screen nor hides the messages about other files.
_MAX_MESSAGES_PER_FILE = 10
_MAX_MESSAGES = 30
_END_OF_FILE_NAME = re.compile(r"(?::\d+)?: ")  # A colon, which may come after a line number.


def print_line(line: str = "", colour: str | None = None) -> None:
    """Print one line of a command's result."""
    click.secho(printable(line), fg=colour)


def print_to_stderr(line: str) -> None:
    """Print a note, a warning or an error."""
    click.echo(printable(line), err=True)


def print_file_messages(messages: Sequence[str], prefix: str = "") -> None:
    """Print the first few messages about each file to standard error. Each begins with `FILE: ` or `FILE:LINE: `."""
    printed_count = 0
    count_by_file = Counter[str]()
    for message in messages:
        file_name = _END_OF_FILE_NAME.split(message, maxsplit=1)[0]
        count_by_file[file_name] += 1
        if count_by_file[file_name] <= _MAX_MESSAGES_PER_FILE and printed_count < _MAX_MESSAGES:
            print_to_stderr(prefix + message)
            printed_count += 1
    if printed_count < len(messages):
        print_to_stderr(f"{prefix}... and {len(messages) - printed_count:,} more")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def print_table(rows: Sequence[Sequence[str]], right_aligned: Container[int] = ()) -> None:
    """Print rows of equal length in aligned columns. `right_aligned` has column numbers, which count from 0."""
    escaped_rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*escaped_rows, strict=True)]
    for row in escaped_rows:
        padded_cells = [
            cell.rjust(widths[column]) if column in right_aligned else cell.ljust(widths[column])
            for column, cell in enumerate(row)
        ]
        print_line("  ".join(padded_cells).rstrip())


def count_of(number: int, noun: str) -> str:
    """Write a number with its noun, as in "1 flow" or "1,200 flows"."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {noun}s"


def abridged_list(names: Sequence[str], max_count: int) -> str:
    """Write the first few names and count the others, as in "a, b and 3 more"."""
    text = ", ".join(names[:max_count])
    if len(names) > max_count:
        text += f" and {len(names) - max_count:,} more"
    return text


def discard_output(stream: TextIO) -> None:
    """Send all later output on a stream to the null device. Use it once the reader of a pipe has gone away."""
    null_device = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null_device, stream.fileno())


@contextmanager
def progress_bar(title: str, total_steps: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show a progress bar if standard error is a terminal. Yield a function that advances it by a number of steps.

    Without `total_steps`, the bar shows only that work is going on.
    """
    if not sys.stderr.isatty():
        yield lambda steps: None
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=total_steps)
        yield lambda steps: bar.advance(task, steps)
