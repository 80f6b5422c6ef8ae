"""Reads the operator's catalogue files for the commands that take them.

A catalogue is a set of applications with their PFDs.
"""

import codecs
from pathlib import Path

import click

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.reading import read_catalogue
from pfdf.cli.output import print_file_messages, progress_bar
from pfdf.errors import SetupError

encoding_option = click.option(
    "--encoding", metavar="NAME", help="The code page of files that are not Unicode, such as cp1251."
)


def read_files(path: Path, encoding: str | None) -> CatalogueBuilder:
    """Read the catalogue in a file or folder, and print any notes about it. `encoding` is the value of --encoding.

    Raises FaultyFiles if anything is wrong with the files. `pfdf.cli.main` prints its lines.
    """
    code_page = _standard_name(encoding) if encoding else None
    with progress_bar("Reading the files"):
        catalogue = read_catalogue(path, code_page)
    distinct_notes = list(dict.fromkeys(catalogue.notes))
    print_file_messages(distinct_notes, prefix="note: ")
    return catalogue


def _standard_name(encoding: str) -> str:
    """Return Python's own name for a text encoding, such as cp1251 for windows-1251."""
    try:
        b"a".decode(encoding, "ignore")  # Unlike `lookup`, this also refuses codecs that are not for text, such as hex.
        return codecs.lookup(encoding).name
    except LookupError:
        raise SetupError(f"--encoding: {encoding!r} is unknown; try a name such as cp1251 or shift_jis") from None
