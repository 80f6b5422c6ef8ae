"""Reads a file or a folder of them into applications, or says everything that is wrong."""

import re
from contextlib import suppress
from pathlib import Path

from pfdf.catalogue.builder import Builder, Place
from pfdf.catalogue.documents import read_document
from pfdf.catalogue.lines import is_geofeed
from pfdf.catalogue.lists import Lists
from pfdf.catalogue.sources import Sources
from pfdf.catalogue.tables import delimiter_of, read_csv
from pfdf.catalogue.text import Undecodable, decode
from pfdf.catalogue.trees import PAYLOAD
from pfdf.errors import FaultyFiles

MAX_BYTES = 256_000_000
_DOCUMENTS = ".yaml", ".yml", ".json"
_NOT_OURS = re.compile(r"\..*|~\$.*|.*~|.*\.(md|bak)|(README|LICENSE)(\..*)?|Thumbs\.db|desktop\.ini|__MACOSX")


def read_catalogue(path: Path, code_page: str | None = None) -> Builder:
    reader = _Reader(code_page)
    try:
        files = _files(path) if path.is_dir() else [path]
    except OSError as error:
        raise FaultyFiles([f"{error.filename}: {error.strerror}"]) from error
    for file in sorted(files, key=lambda file: not reader.names_sources(file)):
        if not (reader.sources.files and file.resolve() in reader.sources.files):
            reader.add(file)
    builder = reader.builder
    builder.finish()
    if builder.errors or not files:
        raise FaultyFiles(list(dict.fromkeys(builder.errors)) or [f"{path}: the folder has no files"])
    return builder


def _files(folder: Path) -> list[Path]:
    children = sorted(child for child in folder.iterdir() if not _NOT_OURS.fullmatch(child.name))
    return [file for child in children for file in (_files(child) if child.is_dir() else [child])]


def _is_geofeed(text: str) -> bool:
    """RFC 8805 has no header row."""
    first = re.search(r"(?m)^\s*[^#\s].*", text)
    return bool(first and is_geofeed(first[0]))


class _Reader:
    def __init__(self, code_page: str | None) -> None:
        self._code_page, self.builder = code_page, Builder()
        self._lists = Lists(self.builder, self._text)
        self.sources = Sources(self.builder, self._lists, code_page)

    def names_sources(self, path: Path) -> bool:
        """Such a file is read first, since its sources may lie in the same folder."""
        with suppress(OSError):
            if path.suffix.lower() in _DOCUMENTS and path.is_file() and path.stat().st_size <= MAX_BYTES:
                return bool(re.search(rb"from[\"']? *:", path.read_bytes().replace(b"\0", b"")))
        return False

    def add(self, path: Path) -> None:
        suffix, builder = path.suffix.lower(), self.builder
        if not path.name.isprintable():
            builder.error(Place(ascii(str(path))), "the file's name is not printable UTF-8")
        elif suffix in (".xls", ".ods", ".numbers", ".xlsb"):
            builder.error(Place(str(path)), "save this workbook as .xlsx or as CSV")
        elif suffix in (".xlsx", ".xlsm"):
            from pfdf.catalogue.workbooks import read_workbook  # Slow to import.

            if (raw := self._bytes(path)) is not None:
                read_workbook(builder, Place(str(path)), raw)
        elif suffix not in (*_DOCUMENTS, ".csv", ".tsv", ".txt"):
            self._lists.add(path)
        elif found := self._text(path):
            text, home = found
            if not text.strip():
                builder.error(home, "the file is empty")
            elif PAYLOAD.search(text) or (suffix == ".csv" and _is_geofeed(text)):
                self._lists.add(path, path.stem)
            elif suffix in _DOCUMENTS:
                read_document(builder, home, text, suffix == ".json", self.sources)
            elif suffix != ".txt" or delimiter_of(text):  # Excel's "Unicode Text" is a table.
                read_csv(builder, home, text)
            else:
                self._lists.add(path)

    def _bytes(self, path: Path) -> bytes | None:
        try:
            with path.open("rb") as file:
                size = path.stat().st_size or MAX_BYTES  # A pipe has none.
                if size <= MAX_BYTES and len(raw := file.read(size + 1)) <= MAX_BYTES:
                    return raw
            self.builder.error(Place(str(path)), f"a file may have {MAX_BYTES:,} bytes at most")
        except OSError as error:
            self.builder.error(Place(str(path)), error.strerror or "cannot be read")
        return None

    def _text(self, path: Path) -> tuple[str, Place] | None:
        if (raw := self._bytes(path)) is None:
            return None
        try:
            text = decode(raw, self._code_page)
        except Undecodable as error:
            self.builder.error(Place(str(path), error.line), str(error))
            return None
        if "\0" in text.content:
            self.builder.error(Place(str(path)), "this is not a text file")
            return None
        return text.content, Place(str(path), guessed=text.guessed)
