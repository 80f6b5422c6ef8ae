"""Reads the lists of Adblock Plus, uBlock Origin and AdGuard. Only a rule that blocks a whole domain becomes a filter.

||a.example^              blocks the name and its subdomains
||a.example^$badfilter    cancels the rule that is the same but for this option, wherever in the file that stands
@@||a.example^            is an exception, which lifts the rules for the name and its subdomains
||a.example^$important    holds in spite of an exception, unless that is important too
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.list_formats import plain
from pfdf.catalogue.list_formats.list_file import (
    COMMENT_AFTER_SPACE,
    LineReader,
    ListFile,
    ListRule,
    NotExpressible,
    Statement,
    rules_at,
)
from pfdf.catalogue.place import Place
from pfdf.matching.names import is_registry
from pfdf.matching.patterns import domain_pattern

_SIGN_OF_A_FILE = re.compile(r"(?mi)^(\[adblock|\|\||[ \t]*@@|[ \t]*\|\S*[$,]badfilter)")
_TITLE = re.compile(r"(?mi)^! ?title:")
_WHOLE_DOMAIN = re.compile(r"(@@)?\|\|(?P<name>(?:\*\.)?[\w.-]*\w)\^\|?")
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
        return match["name"] if match and self.options <= {"important", "all"} else None


def is_own_file(text: str) -> bool:
    return bool(_SIGN_OF_A_FILE.search(text))


def has_title(text: str) -> bool:
    """Tell whether there is a line `! Title:`. It is a weaker sign, since publishers keep it in other formats too."""
    return bool(_TITLE.search(text))


def is_own_line(line: str) -> bool:
    return line.startswith(("|", "@@"))


def read_line(place: Place, line: str) -> list[ListRule]:
    if line.startswith("@@"):
        raise NotExpressible("exception")
    domain = _Rule.parse(line).whole_domain
    if domain is None:
        raise NotExpressible(_NO_WHOLE_DOMAIN)
    return rules_at(place, plain.filters(domain))


def read(file: ListFile, reader_for: Callable[[str], LineReader]) -> None:
    """Read a list. `reader_for` gives the reader for each line, since these lists often have hosts lines and names."""
    lines = dict(file.rule_lines(COMMENT_AFTER_SPACE))
    rules = {place: _Rule.parse(line) for place, line in lines.items()}
    rules = _without_bad_filters(file, rules)
    read_any_line = partial(_read_any_line, reader_for)
    for place in rules:
        file.read_line(read_any_line, place, lines[place])
    _apply_exceptions(file, rules)


def _read_any_line(reader_for: Callable[[str], LineReader], place: Place, line: str) -> Sequence[Statement]:
    if line.startswith(_STARTS_OF_URL_PIECES):
        raise NotExpressible(_NO_WHOLE_DOMAIN)
    read_in_its_format = reader_for(line)
    if read_in_its_format is plain.read_line and not _is_clearly_plain_rule(line):
        raise NotExpressible(_NO_WHOLE_DOMAIN)
    return read_in_its_format(place, line)


def _is_clearly_plain_rule(line: str) -> bool:
    """Tell whether a line can only be a name or an address, even here, where `ads.js` is a piece of a URL."""
    _, _, last_label = line.lower().rpartition(".")
    if _DOTTED_NAME.fullmatch(line) and is_registry(last_label):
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
    by_any_exception = _excepted_domains(exceptions)
    by_important_exception = _excepted_domains([rule for rule in exceptions if "important" in rule.options])

    kept: list[Statement] = []
    lifted_places = []
    too_wide_places = []
    for statement in file.statements:
        if isinstance(statement, ListRule):
            is_important = "important" in rules[statement.place].options
            excepted = by_important_exception if is_important else by_any_exception
            pattern = domain_pattern(statement.filter.entry)
            name = pattern.host or pattern.source
            if not excepted.domains.isdisjoint(_name_and_parents(name)):
                lifted_places.append(statement.place)
                continue
            if pattern.kind != "literal" and name.removeprefix("*.") in excepted.parents:
                too_wide_places.append(statement.place)
        kept.append(statement)
    file.statements = kept
    _note_count(file, lifted_places, "left out {rules} that an exception (@@) lifts")
    _note_count(file, too_wide_places, "kept {rules} whole, although an exception (@@) takes some subdomains out")


class _ExceptedDomains(NamedTuple):
    """The domains that exceptions name, and all domains that have one of those within them."""

    domains: set[str]
    parents: set[str]


def _excepted_domains(exceptions: list[_Rule]) -> _ExceptedDomains:
    # A pattern's host is in Punycode, as the filters are.
    domains = {domain_pattern(rule.whole_domain or "").host or "" for rule in exceptions}
    parents = {parent for domain in domains for parent in _name_and_parents(domain)}
    return _ExceptedDomains(domains, parents)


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
