"""Reads the operator's catalogue files for the commands that take them.

A catalogue is a set of applications with their PFDs.
"""

import codecs
from pathlib import Path

import click

from pfdf.catalogue.list_formats.choice import FORMATS_BY_NAME
from pfdf.catalogue.reading import FileCatalogue, read_catalogue
from pfdf.cli.output import print_file_messages, progress_bar
from pfdf.errors import SetupError

encoding_option = click.option(
    "--encoding", metavar="NAME", help="The code page of files that are not Unicode, such as cp1251."
)
list_format_option = click.option(
    "--list-format",
    type=click.Choice(list(FORMATS_BY_NAME), case_sensitive=False),
    metavar="FORMAT",
    help=f"Read lists that state no format in this one, and do not guess: {', '.join(FORMATS_BY_NAME)}.",
)


def read_files(path: Path, encoding: str | None, list_format: str | None = None) -> FileCatalogue:
    """Read the catalogue in a file or folder, and print any notes about it.

    `encoding` and `list_format` are the values of --encoding and --list-format.
    Raises FaultyFiles if anything is wrong with the files. `pfdf.cli.main` prints its lines.
    """
    code_page = _standard_name(encoding) if encoding else None
    requested_format = FORMATS_BY_NAME[list_format] if list_format else None
    with progress_bar("Reading the files"):
        catalogue = read_catalogue(path, code_page, requested_format)
    distinct_notes = list(dict.fromkeys([*catalogue.guesses, *catalogue.notes]))
    print_file_messages(distinct_notes, prefix="note: ")
    return catalogue


def _standard_name(encoding: str) -> str:
    """Return Python's own name for a text encoding, such as cp1251 for windows-1251."""
    try:
        b"a".decode(encoding, "ignore")  # Unlike `lookup`, this also refuses codecs that are not for text, such as hex.
        return codecs.lookup(encoding).name
    except LookupError:
        raise SetupError(f"--encoding: {encoding!r} is unknown; try a name such as cp1251 or shift_jis") from None
