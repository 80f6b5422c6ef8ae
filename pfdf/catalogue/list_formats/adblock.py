"""Reads the lists of Adblock Plus, uBlock Origin and AdGuard, and those of AutoProxy, such as gfwlist.

Only a rule that blocks whole domains becomes a filter.

||a.example^              blocks the name and its subdomains, and is read the same without the `^`
||ads-*.a.example^        does so for each name that has any text in place of the star
||a.example^$badfilter    cancels the rule that is the same but for this option, wherever in the file that stands
@@||a.example^            is an exception, which lifts the rules for the name and its subdomains
||a.example^$important    holds in spite of an exception, unless that is important too
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.list_formats import entries, plain
from pfdf.catalogue.list_formats.list_file import (
    COMMENT_AFTER_SPACE,
    LineReader,
    ListFile,
    ListRule,
    NotExpressible,
    Statement,
    rules_at,
)
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place
from pfdf.matching.names import is_registry
from pfdf.matching.patterns import Pattern, domain_pattern

_TITLE = re.compile(r"(?mi)^(! ?title:|\[adblock)")
_AUTOPROXY_HEADER = re.compile(r"\s*\[autoproxy", re.IGNORECASE)
_WHOLE_DOMAIN = re.compile(r"(@@)?\|\|(?P<name>[\w.*-]*[\w*])(?P<end>\^[|*]?|/\*?)?")
_STARTS_OF_URL_PIECES = tuple("./-_&?=")  # As in `/banner/` and `.gif`
_DOTTED_NAME = re.compile(r"(\w[\w-]*\.)+[\w-]+")
_IPV4_NETWORK = re.compile(r"[\d.]+(/\d+)?")
_NO_WHOLE_DOMAIN = "Adblock rule with a path, a pattern or options"


class _Rule(NamedTuple):
    """A line in the form in which two are compared: in lower case, and with its options in no order."""

    pattern: str
    options: frozenset[str]

    @classmethod
    def parse(cls, line: str) -> "_Rule":
        pattern, _, options = line.lower().partition("$")
        return cls(pattern, frozenset(option.strip() for option in options.split(",") if option))

    @property
    def whole_domain(self) -> str | None:
        """The domain, if the rule or exception holds for all traffic to it. Options but these two narrow it."""
        match = _WHOLE_DOMAIN.fullmatch(self.pattern)
        if not match or not self.options <= {"important", "all"}:
            return None
        name = match["name"]
        if not name.strip("*."):  # That is all traffic, and no domain.
            return None
        is_usual_name = "." in name and "*" not in name
        if match["end"] or is_usual_name or _ends_in_top_level_domain(name):
            return name
        return None  # As in `||banner` and `||a.example*.gif`, which are pieces of URLs


def has_autoproxy_header(text: str) -> bool:
    """Tell whether the first line is like `[AutoProxy 0.2.9]`, as that format requires."""
    return bool(_AUTOPROXY_HEADER.match(text))


def has_title(text: str) -> bool:
    """Tell whether there is a line `! Title:` or `[Adblock]`. Publishers keep those in other formats too."""
    return bool(_TITLE.search(text))


def is_own_line(line: str) -> bool:
    return line.startswith(("|", "@@"))


def read_line(place: Place, line: str) -> list[ListRule]:
    if line.startswith("@@"):
        raise NotExpressible("exception")
    domain = _Rule.parse(line).whole_domain
    if domain is None:
        raise NotExpressible(_NO_WHOLE_DOMAIN)
    return rules_at(place, _filters(domain))


def read(file: ListFile, reader_for: Callable[[str], LineReader]) -> None:
    """Read a list. `reader_for` gives the reader for each line, since these lists often have hosts lines and names."""
    read_any_line = partial(_read_any_line, reader_for, is_autoproxy=has_autoproxy_header(file.text))
    read_with_exceptions(file, read_any_line, COMMENT_AFTER_SPACE)


def read_with_exceptions(file: ListFile, read_any_line: LineReader, comment_start: re.Pattern[str]) -> None:
    """Read a list in which exceptions and `$badfilter` may undo other lines."""
    lines = dict(file.rule_lines(comment_start))
    rules = {place: _Rule.parse(line) for place, line in lines.items()}
    rules = _without_bad_filters(file, rules)
    for place in rules:
        file.read_line(read_any_line, place, lines[place])
    _apply_exceptions(file, rules)


def _filters(domain: str) -> list[Filter]:
    """Return the filters for what follows `||`, which may be an address or have stars."""
    if "*" not in domain.removeprefix("*.") or entries.looks_like_address(domain):
        return plain.filters(domain)
    name = entries.host_name(domain, wildcards=True)
    expression = re.sub(r"\*+", ".*", name.replace(".", r"\."))
    return [Filter("domainNames", rf"(^|\.){expression}$")]


def _read_any_line(
    reader_for: Callable[[str], LineReader], place: Place, line: str, *, is_autoproxy: bool
) -> Sequence[Statement]:
    if is_autoproxy and line.startswith(".") and _is_clearly_name(line.removeprefix(".")):
        return plain.read_line(place, line)
    if line.startswith(_STARTS_OF_URL_PIECES):
        raise NotExpressible(_NO_WHOLE_DOMAIN)
    read_in_its_format = reader_for(line)
    if read_in_its_format is plain.read_line and not _is_clearly_plain_rule(line):
        raise NotExpressible(_NO_WHOLE_DOMAIN)
    return read_in_its_format(place, line)


def _ends_in_top_level_domain(name: str) -> bool:
    _, _, last_label = name.lower().rpartition(".")
    return is_registry(last_label)


def _is_clearly_name(text: str) -> bool:
    return bool(_DOTTED_NAME.fullmatch(text)) and _ends_in_top_level_domain(text)


def _is_clearly_plain_rule(line: str) -> bool:
    """Tell whether a line can only be a name or an address, even here, where `ads.js` is a piece of a URL."""
    if _is_clearly_name(line.removeprefix("*.")):
        return True
    if plain.has_prefix(line) or _IPV4_NETWORK.fullmatch(line):
        return True
    return "/" not in line and parse_networks(line) is not None


def _without_bad_filters(file: ListFile, rules: dict[Place, _Rule]) -> dict[Place, _Rule]:
    """Drop the rules with `$badfilter`, and those that they cancel."""
    present = set(rules.values())
    cancelled = set()
    other_rules = {}
    for place, rule in rules.items():
        if "badfilter" not in rule.options:
            other_rules[place] = rule
            continue
        target = _Rule(rule.pattern, rule.options - {"badfilter"})
        cancelled.add(target)
        if target not in present:
            file.leave_out(place, "$badfilter for a rule that is not in this list")
    cancelled_places = [place for place, rule in other_rules.items() if rule in cancelled]
    _note_count(file, cancelled_places, "left out {rules} that $badfilter cancels")
    return {place: rule for place, rule in other_rules.items() if rule not in cancelled}


def _apply_exceptions(file: ListFile, rules: dict[Place, _Rule]) -> None:
    """Drop the filters that an exception lifts wholly, and note those that one lifts only in part."""
    exceptions = [rule for rule in rules.values() if rule.pattern.startswith("@@") and rule.whole_domain]
    if not exceptions:
        return
    by_any_exception = _ExceptedDomains(exceptions)
    by_important_exception = _ExceptedDomains([rule for rule in exceptions if "important" in rule.options])

    kept: list[Statement] = []
    lifted_places = []
    too_wide_places = []
    for statement in file.statements:
        if isinstance(statement, ListRule):
            rule = rules[statement.place]
            excepted = by_important_exception if "important" in rule.options else by_any_exception
            pattern = domain_pattern(statement.filter.entry)
            name = _name_of(pattern, rule)
            if excepted.cover(name):
                lifted_places.append(statement.place)
                continue
            if excepted.cut_into(name, pattern):
                too_wide_places.append(statement.place)
        kept.append(statement)
    file.statements = kept
    _note_count(file, lifted_places, "left out {rules} that an exception (@@) lifts")
    _note_count(file, too_wide_places, "kept {rules} whole, although an exception (@@) takes some subdomains out")


def _name_of(pattern: Pattern, rule: _Rule) -> str:
    """Return the name that a filter stands for, in Punycode and with any stars."""
    if pattern.kind == "regex" and rule.whole_domain:
        return entries.host_name(rule.whole_domain, wildcards=True)
    return pattern.host or pattern.source


class _ExceptedDomains:
    """The domains that some exceptions name."""

    def __init__(self, exceptions: Collection[_Rule]) -> None:
        patterns = [domain_pattern(rule.whole_domain or "") for rule in exceptions]
        self._starred = [pattern for pattern in patterns if pattern.kind == "glob"]
        self._domains = {pattern.host or "" for pattern in patterns}  # In Punycode, as the filters are
        self._parents = {parent for domain in self._domains for parent in _name_and_parents(domain)}

    def cover(self, name: str) -> bool:
        """Tell whether a name is one of the domains, or lies below one."""
        for candidate in _name_and_parents(name):
            if candidate in self._domains or any(pattern.matches(candidate) for pattern in self._starred):
                return True
        return False

    def cut_into(self, name: str, pattern: Pattern) -> bool:
        """Tell whether one of the domains is among those that a filter matches. `name` is what it stands for."""
        if pattern.kind == "regex":
            return any(pattern.matches(domain) for domain in self._domains)
        return pattern.kind != "literal" and name.removeprefix("*.") in self._parents


def _name_and_parents(name: str) -> Iterator[str]:
    """Yield `a.b.example`, `b.example` and `example` for the first of these."""
    while name:
        yield name
        _, _, name = name.partition(".")


def _note_count(file: ListFile, places: list[Place], template: str) -> None:
    """Add one note about some rules, at the first of them. `{rules}` in the template becomes their count."""
    if places:
        count = "1 rule" if len(places) == 1 else f"{len(places):,} rules"
        file.builder.add_note(places[0], template.format(rules=count))
