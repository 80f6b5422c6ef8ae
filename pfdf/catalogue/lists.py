"""Lists, a file for each application, with a name, an address or another program's rule on each line."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pfdf.catalogue import lines
from pfdf.catalogue.builder import Builder, Place, meaning
from pfdf.catalogue.lines import LeftOut
from pfdf.catalogue.trees import payload_of
from pfdf.matching.owners import is_registry

SUFFIXES = (".txt", ".list", ".lst", ".cidr")
_ADBLOCK = re.compile(r"(?mi)^(\[adblock|\|\||@@|! ?title:)")
_COMMENT = re.compile(r"[#!;]|//|\[adblock", re.IGNORECASE)
_TITLES = {"address", "addresses", "cidr", "ip", "ips", "name", "names", "network", "networks", "prefix", "prefixes"}
_TITLES |= {"hosts", "hostnames", "site", "sites", "subnet", "subnets", "website", "websites"}
_WORDS = re.compile(r"([A-Za-z][A-Za-z0-9_]*(?: [A-Za-z0-9]+)*:?)\s*(?:#(?![#@$?%]).*)?")


class Rule(NamedTuple):
    place: Place
    member: str
    entry: str
    attributes: frozenset[str] = frozenset()


class Lists:
    """`read` gives a file's text and place, or None once it has reported why not."""

    def __init__(self, builder: Builder, read: Callable[[Path], tuple[str, Place] | None]) -> None:
        self._builder, self._read = builder, read
        self._rules: dict[Path, list[Rule]] = {}
        self._open: list[Path] = []
        self._left_out: dict[str, str] = {}

    def add(self, path: Path, name: str | None = None) -> None:
        home, faults = Place(str(path)), len(self._builder.errors)
        key = self._builder.clean(home, name or (path.stem if path.suffix.lower() in SUFFIXES else path.name))
        self._builder.application(home, key)
        for rule in (rules := self.rules_of(path)):
            self._builder.add(
                home._replace(line=rule.place.line if rule.place.file == home.file else 0), key, None, *rule[1:3]
            )
        if not rules and len(self._builder.errors) == faults and home.file in self._left_out:
            self._builder.error(home, f"it has no entry that a PFD can express: {self._left_out[home.file]}")

    def rules_of(self, path: Path) -> list[Rule]:
        if path not in self._rules:
            self._open.append(path)
            rules = self.rules_in(*self._read(path) or ("", Place(str(path))), path)
            self._rules[self._open.pop()] = rules
        return self._rules[path]

    def rules_in(self, text: str, home: Place, path: Path | None = None) -> list[Rule]:
        """Without a `path`, it can include no other list."""
        if (payload := payload_of(self._builder, home, text)) is not None:
            return self._each(home, payload, _as_in_a_payload)
        numbered = [
            (number, line) for number, each in enumerate(text.split("\n"), 1) if (line := each.strip()).strip(",")
        ]
        numbered = [each for each in numbered if not _COMMENT.match(each[1])]
        if re.search(r"(?m)^\+\.", text):  # Only Clash writes this, and there a bare name is that name alone.
            return self._each(home, [(at, line.partition(" #")[0].rstrip()) for at, line in numbered], _as_in_a_payload)
        is_adblock = bool(_ADBLOCK.search(text))
        headings = set() if is_adblock else _headings(numbered)
        return self._each(home, numbered, partial(self._line, path, is_adblock, headings))

    def _each(
        self, home: Place, numbered: Iterable[tuple[int, str]], read: Callable[[Place, str], list[Rule]]
    ) -> list[Rule]:
        rules, left_out, first = list[Rule](), Counter[str](), 0
        for number, line in numbered:
            try:
                rules += read(home.at(number), line)
            except LeftOut as kind:
                left_out[str(kind)] += 1
                first = first or number
            except ValueError as error:
                self._builder.error(home.at(number), str(error))
        if left_out:
            kinds = self._left_out[home.file] = ", ".join(
                f"{kind} ({count:,})" for kind, count in left_out.most_common(6)
            )
            count = f"{left_out.total():,} line{'s' * (left_out.total() > 1)}"
            self._builder.notes.append(f"{home.at(first)}: left out {count} that a PFD cannot express: {kinds}")
        return list(dict.fromkeys(rules))

    def _line(self, path: Path | None, is_adblock: bool, headings: set[int], place: Place, line: str) -> list[Rule]:
        if place.line in headings:
            raise LeftOut("heading")
        if lines.COSMETIC.match(line):
            raise LeftOut("rule that hides part of a page")
        if not (
            line := self._builder.clean(
                place, re.split(r"#|\s//|\s;" if not is_adblock else r"\s#", line, maxsplit=1)[0]
            )
        ):
            return []
        if is_adblock and line[0] in "./-_&?=":  # A piece of a URL
            raise LeftOut("Adblock rule with a path, a pattern or options")
        if (entries := lines.foreign_entries(line)) is not None:
            return [Rule(place, *each) for each in entries]
        if (
            is_adblock
            and not lines.is_on_the_internet(line)
            and not re.match(r"(domain|full|keyword|regexp|include):|[\d.]+(/\d+)?$", line)
        ):
            raise LeftOut("Adblock rule with a path, a pattern or options")
        return self._own_rule(path, place, line.split())

    def _own_rule(self, path: Path | None, place: Place, words: list[str]) -> list[Rule]:
        if words[0].endswith(":") and words[0][:-1].isalpha() and len(words) > 1:  # `full: example.com`
            words = [words[0] + words[1], *words[2:]]
        if odd := [word for word in words[1:] if not word.startswith("@")]:
            raise ValueError(f"only @attributes may follow a rule, not {odd[0][:80]!r}")
        attributes = frozenset(word[1:].lower() for word in words[1:])
        if not words[0].lower().startswith("include:"):
            return [Rule(place, *each, attributes) for each in lines.plain_entries(words[0])]
        barred = {name[1:] for name in attributes if name.startswith("-")}
        needed = {name for name in attributes if not name.startswith("-")}
        included = self.rules_of(self._sibling(path, words[0].partition(":")[2]))
        return [each for each in included if needed <= each.attributes and not barred & each.attributes]

    def _sibling(self, path: Path | None, name: str) -> Path:
        if path is None:
            raise ValueError("a list that comes from a URL cannot include another")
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


def _as_in_a_payload(place: Place, item: str) -> list[Rule]:
    return [Rule(place, *each) for each in lines.payload_entries(item)]


def _headings(numbered: list[tuple[int, str]]) -> set[int]:
    """Their line numbers. A bare word in lower case is a top-level domain, unless it can only be a column's title."""
    bare = {number: found[1] for number, line in numbered if "." not in line and (found := _WORDS.fullmatch(line))}
    headings = set()
    for number, text in bare.items():
        word, is_first = text.rstrip(":").lower(), number == numbered[0][0]
        is_title = bool(meaning(word)) or word.replace(" ", "").removeprefix("ip") in _TITLES | {""}
        if " " in word or text.endswith(":"):
            is_heading = is_title or (text[0].isupper() and (is_first or text.endswith(":")))
        elif text.islower():
            is_heading = is_title and (not is_registry(word) or (is_first and len(bare) == 1 < len(numbered)))
        else:
            is_heading = is_title or not (text.isupper() and is_registry(word) and len(bare) == len(numbered))
        if is_heading:
            headings.add(number)
    return headings
