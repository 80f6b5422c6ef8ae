"""Reads the entries that an application takes `from` a provider's file or URL, which is called its source.

For example:

    s3-ireland:
      from:
        - source: aws-ip-ranges.json
          select: "prefixes[?region=='eu-west-1'].ip_prefix"
          ports: 443
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import jmespath
from jmespath.exceptions import JMESPathError

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.download import download, without_secrets
from pfdf.catalogue.list_formats.choice import ListFormat, structured_format
from pfdf.catalogue.list_formats.entries import flow_filters, host_name
from pfdf.catalogue.list_formats.unreadable import advice_for_binary, advice_for_failed_download
from pfdf.catalogue.lists import ListReader
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place
from pfdf.catalogue.scope import PortScope
from pfdf.catalogue.text import DecodedText, decode
from pfdf.matching.patterns import url_pattern

# The limits for one source. They keep a provider's broken server from filling the memory or holding up a run.
MAX_BYTES = 64_000_000
MAX_SECONDS = 60

_HTTP_URL = re.compile("https?://", re.IGNORECASE)
_START_OF_JSON = re.compile(r'\s*(\{|\[\s*["{\[])')  # A bracket alone is not enough: a list may start `[Adblock]`.

K = TypeVar("K")
T = TypeVar("T")
_Location = Path | str
"""A file's absolute path, or a URL."""
_ListSource = tuple[_Location, ListFormat | None]
"""A list, and the format that a catalogue states for it."""


class ProviderSource(NamedTuple):
    """One item of an application's `from`."""

    location: str
    """A URL, or a path from the folder of the file that names it."""
    select: str | None
    """A JMESPath expression that picks the entries from a JSON source. Without one, the source is a list."""
    scope: PortScope
    """The protocols and ports to which all of the source's entries are limited."""
    list_format: ListFormat | None = None
    """The format of a list, if the catalogue states it."""


class SourceReader:
    """Adds the entries of sources to the builder. Each source is read once, however many applications use it."""

    def __init__(self, builder: CatalogueBuilder, lists: ListReader, code_page: str | None) -> None:
        self._builder = builder
        self._lists = lists
        self._code_page = code_page
        # These three are caches for `_cached`. A ValueError in one is the failure of the first attempt.
        self._texts: dict[_Location, DecodedText | ValueError] = {}
        self._parsed_lists: dict[_ListSource, list[Filter] | ValueError] = {}
        self._parsed_json: dict[_Location, object] = {}
        self._source_files: set[Path] = set()

    def is_source(self, path: Path) -> bool:
        """Tell whether a file has been named as a source so far. It is then no application of its own."""
        if not self._source_files:
            return False  # This saves resolving the path of every file in a catalogue that has no sources.
        return path.resolve() in self._source_files

    def add_entries(self, place: Place, application_id: str, source: ProviderSource) -> None:
        """Add a source's entries to an application. `place` is the file and line that name the source.

        A failure is recorded in the builder as a fault. From here on, `is_source` is true of the source's file, and the
        application is among the builder's `ids_with_sources`.
        """
        location: _Location = source.location
        if not _HTTP_URL.match(source.location):
            location = (Path(place.file).parent / source.location).resolve()
            self._source_files.add(location)
        self._builder.ids_with_sources.add(application_id)
        try:
            filters = self._filters(location, source.select, source.list_format)
        except ValueError as error:
            self._builder.add_fault(place, f"the source {without_secrets(source.location)}: {error}")
            return
        for member, entry in filters:
            self._builder.add_scoped_filter(place, application_id, member, entry, source.scope)

    def _filters(self, location: _Location, select: str | None, list_format: ListFormat | None) -> list[Filter]:
        """Return a source's filters. Raises ValueError if it fails, or gives nothing and no fault says why."""
        faults_before = len(self._builder.faults)
        if select is None:
            filters = _cached(self._parsed_lists, (location, list_format), self._parse_list)
        else:
            filters = self._select(location, select)
        if not filters and len(self._builder.faults) == faults_before:
            raise ValueError("`select` finds nothing in it" if select else "it has no entries")
        return filters

    def _select(self, location: _Location, select: str) -> list[Filter]:
        try:
            expression = jmespath.compile(select)
            document = _cached(self._parsed_json, location, self._parse_json)
            filters = []
            for text in _flattened_strings(expression.search(document)):
                filters += _filters_of_selected(text.strip())
            return filters
        except (JMESPathError, TypeError, RecursionError) as error:
            reason = str(error).splitlines()[0].rstrip(":")
            raise ValueError(f"`select` is no JMESPath that fits it: {reason}") from error

    def _parse_list(self, source: _ListSource) -> list[Filter]:
        location, list_format = source
        text = _cached(self._texts, location, self._load_text)
        if _START_OF_JSON.match(text.content) and not structured_format(text.content):
            raise ValueError("it is JSON, so it needs `select`")
        file_place = Place(without_secrets(str(location)), encoding_is_guessed=text.encoding_is_guessed)
        path = location if isinstance(location, Path) else None
        return [rule.filter for rule in self._lists.rules_of_source(text.content, file_place, path, list_format)]

    def _parse_json(self, location: _Location) -> object:
        text = _cached(self._texts, location, self._load_text)
        try:
            return json.loads(text.content)
        except json.JSONDecodeError as error:
            raise ValueError(f"`select` needs JSON, and this is not, at line {error.lineno}: {error.msg}") from error

    def _load_text(self, location: _Location) -> DecodedText:
        raw = _read_file(location) if isinstance(location, Path) else download(location, MAX_BYTES, MAX_SECONDS)
        if advice := advice_for_binary(raw):
            raise ValueError(advice)
        text = decode(raw, self._code_page)
        if advice := advice_for_failed_download(text.content):
            raise ValueError(advice)
        return text


def advice_for_provider_file(file_name: str, text: str) -> str | None:
    """Say how to use a JSON file that is no catalogue as a source. Returns None if it has no address in it."""
    try:
        json_path = _path_to_first_address(json.loads(text), "")
    except (ValueError, RecursionError):
        return None
    if json_path is None:
        return None
    select = json_path.lstrip(".") or "@"  # In JMESPath, `@` is the whole document.
    example = json.dumps({"source": file_name, "select": select}, ensure_ascii=False)
    return f"this is a provider's file. Name it in a catalogue, and select from it: my-app: {{from: [{example}]}}"


def _cached(cache: dict[K, T | ValueError], source: K, load: Callable[[K], T]) -> T:
    """Return `load(source)`, calling it only once. A ValueError is kept too, so a failing source is not retried."""
    if source not in cache:
        try:
            cache[source] = load(source)
        except ValueError as error:
            cache[source] = error
    result = cache[source]
    if isinstance(result, ValueError):
        raise result
    return result


def _read_file(path: Path) -> bytes:
    """Return a source's content. Raises ValueError with the reason."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError("it is not a file")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it has more than {MAX_BYTES:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(error.strerror) from error


def _flattened_strings(selected: object) -> Iterator[str]:
    """Yield the strings in what `select` gave, however deep in arrays. Nulls are skipped, and all else is refused."""
    if isinstance(selected, list):
        for item in selected:
            yield from _flattened_strings(item)
    elif isinstance(selected, str):
        yield selected
    elif selected is not None:
        raise ValueError(f"`select` must give text, not {json.dumps(selected)[:80]}")


def _filters_of_selected(text: str) -> list[Filter]:
    """Read one selected string as an address, a URL or a domain name, whichever it looks like."""
    if networks := parse_networks(text):
        return flow_filters(networks)
    if "/" in text and "." in text:
        if url_pattern(text).kind == "regex" or re.search(r"\s", text):
            raise ValueError(f"{text[:80]!r} is not a plain URL")
        return [Filter("urls", text)]
    if "." not in text.strip("*."):
        raise ValueError(f"`select` gives {text[:80]!r}, which is no address, name or URL")
    if text.startswith("."):  # `.example.com` means the names below example.com.
        text = f"*{text}"
    return [Filter("domainNames", host_name(text, wildcards=True))]


def _path_to_first_address(value: object, path_to_value: str) -> str | None:
    """Search a JSON value, depth first, for an address. Returns a JMESPath such as `.prefixes[].ip_prefix`."""
    if isinstance(value, str):
        with suppress(ValueError):
            if parse_networks(value):
                return path_to_value
    for step, child in _children(value):
        path = _path_to_first_address(child, path_to_value + step)
        if path is not None:
            return path
    return None


def _children(value: object) -> Iterator[tuple[str, object]]:
    """Yield the values inside a JSON array or object, each after the piece of JMESPath that leads to it."""
    if isinstance(value, list):
        for item in value:
            yield "[]", item
    elif isinstance(value, dict):
        for name, member in value.items():
            is_plain_name = name.isascii() and name.isidentifier()
            identifier = name if is_plain_name else json.dumps(name)
            yield f".{identifier}", member
