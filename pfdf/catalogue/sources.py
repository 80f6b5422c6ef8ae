"""Entries that come `from` a provider's file or URL. Each is read once in a run."""

import json
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import jmespath
from jmespath.exceptions import JMESPathError

from pfdf.catalogue import lines
from pfdf.catalogue.addresses import Scope, networks_of
from pfdf.catalogue.builder import Builder, Place
from pfdf.catalogue.lists import Lists
from pfdf.catalogue.text import decode

MAX_BYTES, MAX_SECONDS = 64_000_000, 60


class Source(NamedTuple):
    location: str
    select: str | None
    scope: Scope


class Sources:
    def __init__(self, builder: Builder, lists: Lists, code_page: str | None) -> None:
        self._builder, self._lists, self._code_page = builder, lists, code_page
        self.files: set[Path] = set()
        """Those that are sources, and so no applications of their own."""
        self._results: dict[object, Any] = {}

    def add(self, place: Place, key: str, source: Source) -> None:
        location: Path | str = source.location
        if not re.match("https?://", source.location, re.IGNORECASE):
            location = (Path(place.file).parent / source.location).resolve()
            self.files.add(location)
        self._builder.sourced.add(key)
        faults = len(self._builder.errors)
        try:
            entries = self._selected(location, source.select) if source.select is not None else self._listed(location)
            if not entries and len(self._builder.errors) == faults:
                raise ValueError("`select` finds nothing in it" if source.select else "it has no entries")
        except ValueError as error:
            return self._builder.error(place, f"the source {_shown(source.location)}: {error}")
        for member, entry in entries:
            self._builder.add_within(place, key, member, entry, source.scope)
        return None

    def _once(self, key: object, work: Callable[[], Any]) -> Any:
        if key not in self._results:
            try:
                self._results[key] = work()
            except ValueError as error:
                self._results[key] = error
        if isinstance(result := self._results[key], ValueError):
            raise result
        return result

    def _text(self, location: Path | str) -> Any:
        return self._once(
            location,
            lambda: decode(_read(location) if isinstance(location, Path) else _download(location), self._code_page),
        )

    def _listed(self, location: Path | str) -> list[lines.Entry]:
        text = self._text(location)
        if re.match(r'\s*(\{|\[\s*["{\[]|<)', text.content):
            raise ValueError(
                "it is a web page, not a list"
                if text.content.lstrip()[0] == "<"
                else "it is JSON, so it needs `select`"
            )
        home, path = (
            Place(_shown(str(location)), guessed=text.guessed),
            location if isinstance(location, Path) else None,
        )
        return [
            rule[1:3] for rule in self._once(("list", location), lambda: self._lists.rules_in(text.content, home, path))
        ]

    def _selected(self, location: Path | str, select: str) -> list[lines.Entry]:
        try:
            found = jmespath.compile(select).search(
                self._once(("json", location), lambda: _parsed(self._text(location).content))
            )
            return [entry for text in _strings(found) for entry in _entries(text.strip())]
        except (JMESPathError, TypeError, RecursionError) as error:
            raise ValueError(
                f"`select` is no JMESPath that fits it: {str(error).splitlines()[0].rstrip(':')}"
            ) from error


def advice(name: str, text: str) -> str | None:
    """For a JSON file that is no catalogue but has addresses in it: how to use it as a source."""
    with suppress(ValueError, RecursionError):
        if (path := _path_to_an_address(json.loads(text), "")) is not None:
            form = json.dumps({"source": name, "select": path.lstrip(".") or "@"}, ensure_ascii=False)
            return f"this is a provider's file. Name it in a catalogue, and select from it: my-app: {{from: [{form}]}}"
    return None


def _path_to_an_address(value: Any, path: str) -> str | None:
    if isinstance(value, str):
        with suppress(ValueError):
            return path if networks_of(value) else None
    found = (_path_to_an_address(inner, path + step) for step, inner in _steps(value))
    return next((each for each in found if each is not None), None)


def _steps(value: Any) -> Iterator[tuple[str, Any]]:
    """What lies in it, each with its piece of JMESPath."""
    if isinstance(value, list):
        yield from (("[]", each) for each in value)
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield f".{name if name.isascii() and name.isidentifier() else json.dumps(name)}", inner


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"`select` needs JSON, and this is not, at line {error.lineno}: {error.msg}") from error


def _strings(found: Any) -> Iterator[str]:
    if isinstance(found, list):
        for each in found:
            yield from _strings(each)
    elif isinstance(found, str):
        yield found
    elif found is not None:
        raise ValueError(f"`select` must give text, not {json.dumps(found)[:80]}")


def _entries(text: str) -> list[lines.Entry]:
    if networks := networks_of(text):
        return lines.flows(networks)
    if "/" in text and "." in text:
        return [lines.url_entry(text)]
    if "." not in text.strip("*."):
        raise ValueError(f"`select` gives {text[:80]!r}, which is no address, name or URL")
    return [("domainNames", lines.host_name(f"*{text}" if text[0] == "." else text, wildcards=True))]


def _shown(location: str) -> str:
    """A user or a query may be a secret."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", location) if "://" in location else location


def _read(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise ValueError("it is not a file")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it has more than {MAX_BYTES:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(error.strerror) from error


def _download(url: str) -> bytes:
    """In a thread, since a server that trickles would never trip a socket's time-out."""
    result: Future[bytes] = Future()

    def run() -> None:
        try:
            result.set_result(_get(url))
        except Exception as error:
            cause: BaseException = error
            while inner := cause.__cause__ or cause.__context__:
                cause = inner
            result.set_exception(
                ValueError(str(getattr(cause, "strerror", None) or cause).replace(url, _shown(url))[:200])
            )

    threading.Thread(target=run, daemon=True).start()
    try:
        return result.result(MAX_SECONDS)
    except TimeoutError:
        raise ValueError(f"it did not arrive within {MAX_SECONDS} s") from None


def _get(url: str) -> bytes:
    import requests

    def refuse_downgrade(answer: requests.Response, **_: Any) -> None:
        if (
            answer.is_redirect
            and urlsplit(url).scheme == "https"
            and urlsplit(answer.headers["Location"]).scheme == "http"
        ):
            raise ValueError("it redirects from https to http")

    with requests.get(url, stream=True, timeout=MAX_SECONDS, hooks={"response": refuse_downgrade}) as answer:
        if answer.status_code != 200:
            raise ValueError(f"the server answered {answer.status_code}")
        content = bytearray()
        for chunk in answer.iter_content(65536):
            content += chunk
            if len(content) > MAX_BYTES:
                raise ValueError(f"it has more than {MAX_BYTES:,} bytes")
        return bytes(content)
