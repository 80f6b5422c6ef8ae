"""Narrows a catalogue down to the few applications that some traffic could match."""

from collections.abc import Iterator, Mapping
from typing import Any

from pfdf.domain.flows import parse_flow
from pfdf.matching.match import server_side
from pfdf.matching.patterns import Pattern, domain_pattern, required_texts, url_pattern
from pfdf.matching.traffic import Traffic

_WINDOWS = 8, 3  # lengths of the pieces of text under which patterns are filed
_ANYWHERE = ("any address",)


class Index:
    """It may name too many, never too few. So it only grows: what an application no longer has does no harm.

    Keys are kept as hashes, which take a third of the memory.
    """

    def __init__(self) -> None:
        self._owners: dict[int, str | list[str]] = {}
        self._patterns: dict[int, list[tuple[str, str, str]]] = {}  # application, longest required text, regex
        self._prefixes: set[tuple[int, int]] = set()
        self._windows: set[tuple[str, int]] = set()

    def add(self, application_id: str, pfds: Mapping[str, Any]) -> None:
        keys = set()
        for pfd in pfds.values():
            for pattern in map(domain_pattern, pfd.get("domainNames", ())):
                if pattern.is_name:
                    keys.add(hash(pattern.source if pattern.kind == "literal" else f".{pattern.source}"))
                else:
                    self._file(application_id, "host", pattern.source)
            for pattern in map(url_pattern, pfd.get("urls", ())):
                self._file(application_id, "url", pattern.source)
            keys.update(hash(self._flow_key(rule)) for rule in pfd.get("flowDescriptions", ()))
        for key in keys:
            owners = self._owners.setdefault(key, application_id)
            if isinstance(owners, list):
                owners.append(application_id)
            elif owners != application_id:
                self._owners[key] = [owners, application_id]

    def candidates(self, traffic: Traffic, besides: str | None = None) -> Iterator[str]:
        """One may come more than once."""
        for owners in filter(None, map(self._owners.get, map(hash, self._exact_keys(traffic)))):
            yield from (key for key in (owners if isinstance(owners, list) else (owners,)) if key != besides)
        for subject, text in (("host", traffic.host), ("url", traffic.url)):
            if text:
                yield from self._by_pattern(subject, text, besides)

    def _by_pattern(self, subject: str, text: str, besides: str | None) -> Iterator[str]:
        lowered = text.lower()
        for filed in filter(None, map(self._patterns.get, self._text_keys(subject, lowered))):
            for key, needed, source in filed:
                if needed in lowered and key != besides and Pattern("regex", source).matches(text):
                    yield key

    def _flow_key(self, rule: str) -> object:
        server = server_side(parse_flow(rule))
        if not server.network or server.negated:
            return _ANYWHERE
        width, address, prefix = server.network
        self._prefixes.add((width, prefix))
        return width, prefix, address >> (width - prefix)

    def _file(self, application_id: str, subject: str, source: str) -> None:
        """Of the pieces of text that a match must contain, it goes under the one that has the fewest."""
        texts, key = required_texts(source), hash(subject)
        for size in _WINDOWS:
            starts = (
                (text, at) for text in texts for at in (*range(0, len(text) - size, 4), len(text) - size) if at >= 0
            )
            if keys := [hash((subject, text[at : at + size])) for text, at in starts]:
                self._windows.add((subject, size))
                key = min(keys, key=lambda each: len(self._patterns.get(each, ())))
                break
        self._patterns.setdefault(key, []).append((application_id, max(texts, key=len, default=""), source))

    def _exact_keys(self, traffic: Traffic) -> list[object]:
        keys: list[object] = []
        if traffic.host:
            labels = traffic.host.split(".")
            keys += [traffic.host, *(".".join(["", *labels[at:]]) for at in range(len(labels)))]
        if address := traffic.address:
            number, bits = int(address), address.max_prefixlen
            keys += [(bits, prefix, number >> (bits - prefix)) for width, prefix in self._prefixes if width == bits]
        return [*keys, _ANYWHERE]

    def _text_keys(self, subject: str, text: str) -> set[int]:
        sizes = [size for size in _WINDOWS if (subject, size) in self._windows]
        return {
            hash(subject),
            *(hash((subject, text[at : at + size])) for size in sizes for at in range(len(text) - size + 1)),
        }
