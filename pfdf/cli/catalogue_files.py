"""Reads the operator's catalogue files for the commands that take them.

A catalogue is a set of applications with their PFDs.
"""

import codecs
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from pfdf.catalogue.list_formats.choice import FORMATS_BY_NAME, ListFormat
from pfdf.catalogue.reading import MAX_FILE_BYTES, FileCatalogue, read_catalogue
from pfdf.catalogue.tables import find_delimiter
from pfdf.cli.output import print_file_messages, progress_bar
from pfdf.errors import FaultyFiles, SetupError
from pfdf.system.files import STANDARD_STREAM, marked_encoding, open_input

_INPUT_NAME = "standard input"
_WORKBOOK_START = b"PK\x03\x04"  # A workbook is a ZIP file.
_YAML_KEY = re.compile(r"^[^#\n]*:(\s|$)", re.MULTILINE)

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
    """Read the catalogue in a file, a folder or standard input, and print any notes about it.

    `encoding` and `list_format` are the values of --encoding and --list-format.
    Raises FaultyFiles if anything is wrong with the files. `pfdf.cli.group` prints its lines.
    """
    code_page = _standard_name(encoding) if encoding else None
    requested_format = FORMATS_BY_NAME[list_format] if list_format else None
    with progress_bar("Reading the files"):
        if path == STANDARD_STREAM:
            catalogue = _read_standard_input(code_page, requested_format)
        else:
            catalogue = read_catalogue(path, code_page, requested_format)
    distinct_notes = list(dict.fromkeys([*catalogue.guesses, *catalogue.notes]))
    print_file_messages(distinct_notes, prefix="note: ")
    return catalogue


def _read_standard_input(code_page: str | None, list_format: ListFormat | None) -> FileCatalogue:
    """Read a catalogue from standard input. It goes through a temporary file, whose suffix chooses the reader."""
    arguments = list(click.get_current_context().params.values())
    if arguments.count(STANDARD_STREAM) > 1:
        raise SetupError("only one file can be -, since there is one standard input")

    with TemporaryDirectory() as folder, open_input(STANDARD_STREAM) as stream:
        content = stream.read(MAX_FILE_BYTES + 1)  # One more byte lets the reader see that it is too large.
        file = Path(folder, _INPUT_NAME + _suffix_for(content))
        file.write_bytes(content)
        try:
            catalogue = read_catalogue(file, code_page, list_format)
        except FaultyFiles as error:
            lines = [line.replace(str(file), _INPUT_NAME) for line in error.lines]
            raise FaultyFiles(lines) from None

    if _INPUT_NAME in catalogue.applications:
        raise SetupError(f"{_INPUT_NAME} has a list, whose application is named after its file: save it as a file")
    catalogue.notes = [note.replace(str(file), _INPUT_NAME) for note in catalogue.notes]
    return catalogue


def _suffix_for(content: bytes) -> str:
    """The suffix that a file with this content would have."""
    if content.startswith(_WORKBOOK_START):
        return ".xlsx"
    text = content.decode(marked_encoding(content) or "utf-8", "replace").lstrip()
    if text.startswith(("{", "[")):
        return ".json"
    if find_delimiter(text):
        return ".csv"
    return ".yaml" if _YAML_KEY.search(text) else ".txt"


def _standard_name(encoding: str) -> str:
    """Return Python's own name for a text encoding, such as cp1251 for windows-1251."""
    try:
        b"a".decode(encoding, "ignore")  # Unlike `lookup`, this also refuses codecs that are not for text, such as hex.
        return codecs.lookup(encoding).name
    except LookupError:
        raise SetupError(f"--encoding: {encoding!r} is unknown; try a name such as cp1251 or shift_jis") from None
