"""Narrows a catalogue down to the few applications that some traffic could match."""

import re
import socket
from collections.abc import Iterator, Mapping
from typing import Any, Generic, TypeVar

from pfdf.domain.flows import parse_flow
from pfdf.matching.match import server_side
from pfdf.matching.patterns import PLAIN_NAME, domain_pattern, url_pattern
from pfdf.matching.regexes import found_in, required_texts
from pfdf.matching.traffic import Traffic

T = TypeVar("T")
_WINDOWS = 8, 3  # lengths of the pieces of text under which patterns are filed
_ANYWHERE = hash(("any address",))
_USUAL_FLOW = re.compile(r"permit out \w+ from ([0-9.]+)(?:/([1-9][0-9]?))? [0-9, -]*to assigned")


class PatternIndex(Generic[T]):
    """Finds the regular expressions that match a text, and tries few others."""

    def __init__(self) -> None:
        self._filed: dict[str, list[tuple[T, str]]] = {}
        self._windows: set[int] = set()

    def add(self, owner: T, source: str) -> None:
        """Of the pieces of text that a match must contain, it goes under one that has few."""
        texts, filed, key = required_texts(source), self._filed, ""
        for size in _WINDOWS:
            pieces = [text[at : at + size] for text in texts for at in range(len(text) - size, -1, -4)]
            pieces += [text[:size] for text in texts if len(text) > size]
            if pieces:
                self._windows.add(size)
                key = next((piece for piece in pieces if piece not in filed), "")
                key = key or min(pieces, key=lambda piece: len(filed[piece]))
                break
        filed.setdefault(key, []).append((owner, source))

    def candidates(self, text: str) -> Iterator[tuple[T, str]]:
        """Each with its expression, which `has` must still confirm."""
        lowered = text.lower()
        pieces = {lowered[at : at + size] for size in self._windows for at in range(len(lowered) - size + 1)}
        for piece in sorted(self._filed.keys() & (pieces | {""})):
            yield from self._filed[piece]


def has(text: str, source: str) -> bool:
    """Whether the expression is found in it. Compiling is dear, so its required text is looked for first."""
    return all(map(text.lower().__contains__, required_texts(source))) and found_in(source, text)


class Index(Generic[T]):
    """It may name too many, never too few. So it only grows: what an application no longer has does no harm.

    Keys are kept as hashes, which take a third of the memory.
    """

    def __init__(self) -> None:
        self._owners: dict[int, T | list[T]] = {}
        self._hosts, self._urls = PatternIndex[T](), PatternIndex[T]()
        self._prefixes: set[tuple[int, int]] = set()

    def add(self, application_id: T, pfds: Mapping[str, Any]) -> None:
        keys = set()
        for pfd in pfds.values():
            for entry in pfd.get("domainNames", ()):
                if PLAIN_NAME.fullmatch(entry):
                    keys.add(hash(entry))
                elif (pattern := domain_pattern(entry)).is_name:
                    keys.add(hash(pattern.source if pattern.kind == "literal" else f".{pattern.source}"))
                else:
                    self._hosts.add(application_id, pattern.source)
            for entry in pfd.get("urls", ()):
                self._urls.add(application_id, url_pattern(entry).source)
            keys.update(map(self._flow_key, pfd.get("flowDescriptions", ())))
        for key in keys:
            owners = self._owners.setdefault(key, application_id)
            if isinstance(owners, list):
                owners.append(application_id)
            elif owners != application_id:
                self._owners[key] = [owners, application_id]

    def candidates(self, traffic: Traffic, besides: T | None = None) -> Iterator[T]:
        """One may come more than once."""
        for owners in filter(None, map(self._owners.get, self._exact_keys(traffic))):
            yield from (key for key in (owners if isinstance(owners, list) else (owners,)) if key != besides)
        for index, text in ((self._hosts, traffic.host), (self._urls, traffic.url)):
            if text:
                yield from (key for key, source in index.candidates(text) if key != besides and has(text, source))

    def _flow_key(self, rule: str) -> int:
        if usual := _USUAL_FLOW.fullmatch(rule):
            width, address, prefix = 32, int.from_bytes(socket.inet_aton(usual[1])), int(usual[2] or 32)
        elif (server := server_side(parse_flow(rule))).network and not server.negated:
            width, address, prefix = server.network
        else:
            return _ANYWHERE
        self._prefixes.add((width, prefix))
        return hash((width, prefix, address >> (width - prefix)))

    def _exact_keys(self, traffic: Traffic) -> list[int]:
        keys: list[object] = []
        if traffic.host:
            labels = traffic.host.split(".")
            keys += [traffic.host, *(".".join(["", *labels[at:]]) for at in range(len(labels)))]
        if address := traffic.address:
            number, bits = int(address), address.max_prefixlen
            keys += [(bits, prefix, number >> (bits - prefix)) for width, prefix in self._prefixes if width == bits]
        return [*map(hash, keys), _ANYWHERE]
