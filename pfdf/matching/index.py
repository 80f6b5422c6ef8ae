"""Narrows a catalogue down to the few applications that some traffic could match."""

from collections.abc import Iterator, Mapping
from typing import Any

from pfdf.domain.flows import parse_flow
from pfdf.matching.match import server_side
from pfdf.matching.patterns import Pattern, domain_pattern, required_texts, url_pattern
from pfdf.matching.traffic import Traffic

_WINDOWS = 8, 3  # lengths of the pieces of text under which patterns are filed


class Index:
    """It may name too many, never too few. So it only grows: what an application no longer has does no harm.

    Keys are kept as hashes, which take a third of the memory.
    """

    def __init__(self) -> None:
        self._owners: dict[int, str | list[str]] = {}
        self._prefixes: set[tuple[int, int]] = set()
        self._windows: set[tuple[str, int]] = set()

    def add(self, application_id: str, pfds: Mapping[str, Any]) -> None:
        for key in set(map(hash, self._keys(pfds))):
            owners = self._owners.setdefault(key, application_id)
            if isinstance(owners, list):
                owners.append(application_id)
            elif owners != application_id:
                self._owners[key] = [owners, application_id]

    def candidates(self, traffic: Traffic) -> Iterator[str]:
        """One may come more than once."""
        for owners in filter(None, map(self._owners.get, map(hash, self._lookups(traffic)))):
            yield from owners if isinstance(owners, list) else (owners,)

    def _keys(self, pfds: Mapping[str, Any]) -> Iterator[object]:
        for pfd in pfds.values():
            for entry in pfd.get("domainNames", ()):
                pattern = domain_pattern(entry)
                yield pattern.source if pattern.is_name else self._text_key("host", pattern)
            for entry in pfd.get("urls", ()):
                yield self._text_key("url", url_pattern(entry))
            for rule in pfd.get("flowDescriptions", ()):
                server = server_side(parse_flow(rule))
                if server.network and not server.negated:
                    width, address, prefix = server.network
                    self._prefixes.add((width, prefix))
                    yield width, prefix, address >> (width - prefix)
                else:
                    yield ("any",)

    def _text_key(self, subject: str, pattern: Pattern) -> object:
        """Of the pieces that a match must contain, the one under which the fewest are filed."""
        texts = required_texts(pattern.source)
        for size in _WINDOWS:
            starts = (
                (text, at) for text in texts for at in (*range(0, len(text) - size, 4), len(text) - size) if at >= 0
            )
            if keys := [(subject, text[at : at + size]) for text, at in starts]:
                self._windows.add((subject, size))
                return min(keys, key=self._crowd)
        return (subject,)

    def _crowd(self, key: object) -> int:
        owners = self._owners.get(hash(key), [])
        return len(owners) if isinstance(owners, list) else 1

    def _lookups(self, traffic: Traffic) -> list[object]:
        keys: list[object] = []
        if traffic.host:
            labels = traffic.host.split(".")
            keys += [".".join(labels[at:]) for at in range(len(labels))]
        if address := traffic.address:
            number, bits = int(address), address.max_prefixlen
            keys += [(bits, prefix, number >> (bits - prefix)) for width, prefix in self._prefixes if width == bits]
        for subject, text in (("host", traffic.host), ("url", traffic.url and traffic.url.casefold())):
            for size in _WINDOWS if text else ():
                if text and (subject, size) in self._windows:
                    keys += [(subject, text[at : at + size]) for at in range(len(text) - size + 1)]
            keys += [(subject,)] if text else []
        return [*keys, ("any",)]
