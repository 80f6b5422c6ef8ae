"""Lists, a file for each application: addresses, or domain rules as v2fly's domain-list-community writes them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pfdf.catalogue.builder import Builder, Place, address_rule
from pfdf.matching.names import wire_name
from pfdf.matching.patterns import domain_pattern, with_subdomains

SUFFIXES = (".txt", ".list", ".lst", ".cidr")


class Rule(NamedTuple):
    place: Place
    member: str
    entry: str
    attributes: frozenset[str]


class Lists:
    """`read` gives a file's text and place, or None once it has reported why not."""

    def __init__(self, builder: Builder, read: Callable[[Path], tuple[str, Place] | None]) -> None:
        self._builder, self._read = builder, read
        self._rules: dict[Path, list[Rule]] = {}
        self._open: list[Path] = []

    def add(self, path: Path) -> None:
        home = Place(str(path))
        key = self._builder.clean(home, path.stem if path.suffix.lower() in SUFFIXES else path.name)
        self._builder.application(home, key)
        for rule in self._rules_of(path):
            self._builder.add(
                home._replace(line=rule.place.line if rule.place.file == home.file else 0), key, None, *rule[1:3]
            )

    def _rules_of(self, path: Path) -> list[Rule]:
        if path not in self._rules:
            self._open.append(path)
            text, home = self._read(path) or ("", Place(str(path)))
            rules: list[Rule] = []
            for number, line in enumerate(text.split("\n"), 1):
                try:
                    if words := self._builder.clean(home.at(number), line.partition("#")[0]).split():
                        rules += self._line(path, home.at(number), words)
                except ValueError as error:
                    self._builder.error(home.at(number), str(error))
            self._rules[self._open.pop()] = list(dict.fromkeys(rules))
        return self._rules[path]

    def _line(self, path: Path, place: Place, words: list[str]) -> list[Rule]:
        if words[0].endswith(":") and words[0][:-1].isalpha() and len(words) > 1:  # `full: example.com`
            words = [words[0] + words[1], *words[2:]]
        if odd := [word for word in words[1:] if not word.startswith("@")]:
            raise ValueError(f"only @attributes may follow a rule, not {odd[0][:80]!r}")
        attributes = frozenset(word[1:].lower() for word in words[1:])
        if rule := address_rule(words[0]):
            return [Rule(place, "flowDescriptions", rule, attributes)]
        kind, _, value = words[0].partition(":") if ":" in words[0] else ("domain", "", words[0])
        if kind.lower() != "include":
            return [Rule(place, "domainNames", _entry(kind.lower(), value), attributes)]
        barred = {name[1:] for name in attributes if name.startswith("-")}
        needed = {name for name in attributes if not name.startswith("-")}
        included = self._rules_of(self._sibling(path, value))
        return [each for each in included if needed <= each.attributes and not barred & each.attributes]

    def _sibling(self, path: Path, name: str) -> Path:
        if not re.fullmatch(r"[^./\\\0][^/\\\0]{0,200}", name):
            raise ValueError(f"{name[:80]!r} is not the name of a list in this folder")
        for candidate in (path.with_name(each + suffix) for each in (name, name.lower()) for suffix in ("", *SUFFIXES)):
            if candidate in self._open or len(self._open) > 100:
                raise ValueError(
                    f"the lists include each other: {' > '.join(p.name for p in (*self._open[-5:], candidate))}"
                )
            if candidate.is_file():
                return candidate
        raise ValueError(f"there is no list named {name!r} in this folder")


def _entry(kind: str, value: str) -> str:
    if kind == "domain":
        name = wire_name(value, wildcards=True)
        return name if "*" in name else with_subdomains(name)
    if kind == "full":
        return wire_name(value)
    if kind == "keyword" and re.fullmatch(r"[\w.-]+", value, re.ASCII):
        return ".*" + value.lower().replace(".", r"\.") + ".*"
    if kind == "regexp" and value:
        entry = value if domain_pattern(value).kind in ("regex", "subdomains") else f"({value})"
        if error := domain_pattern(entry).error:
            raise ValueError(f"not a valid regular expression: {error}")
        return entry
    raise ValueError(
        f"expected a name, an address, or domain:, full:, keyword:, regexp: or include:, not {kind}:{value[:60]}"
    )
