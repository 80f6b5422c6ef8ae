"""Reads the plain format, which is that of v2fly's domain-list-community with addresses added.

example.com @ads &other     the name and its subdomains, with an attribute, and for the list `other` too
full:example.com            that name alone
include:other @-cn          the rules of the list `other` that lack the attribute `cn`
192.0.2.0/24                a network
"""

import re
from typing import NamedTuple

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.list_formats import entries
from pfdf.catalogue.list_formats.list_file import Inclusion, ListRule, Statement
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place
from pfdf.matching.patterns import with_subdomains

_FILTER_MAKERS_BY_KIND = {
    "domain": entries.domain_filter,
    "full": entries.name_filter,
    "keyword": entries.keyword_filter,
    "regexp": entries.expression_filter,
}

# Most lines are a short host name that needs no change, such as `cdn-1.example.com`. Reading those at once is quicker.
_USUAL_NAME = re.compile(r"(?:[a-z0-9][a-z0-9-]{0,62}\.){1,3}[a-z]{2,20}")


class _Line(NamedTuple):
    """The parts of a line. The attributes and affiliations are in lower case, and without their signs."""

    rule: str
    attributes: frozenset[str] = frozenset()
    affiliations: frozenset[str] = frozenset()


def has_prefix(line: str) -> bool:
    """Tell whether a line starts with `full:`, `include:` or another prefix that only this format has."""
    kind, colon, _ = line.partition(":")
    return bool(colon) and (kind in _FILTER_MAKERS_BY_KIND or kind == "include")


def read_line(place: Place, text: str) -> list[Statement]:
    if _USUAL_NAME.fullmatch(text):
        return [ListRule(place, Filter("domainNames", with_subdomains(text)), frozenset(), frozenset())]
    line = _split(text)
    if line.rule.lower().startswith("include:"):
        return [_inclusion(place, line)]
    return [ListRule(place, rule_filter, line.attributes, line.affiliations) for rule_filter in filters(line.rule)]


def filters(rule: str) -> list[Filter]:
    """Read an address, or a rule such as `full:example.com`. A bare name stands for itself and its subdomains."""
    if networks := parse_networks(rule):
        return entries.flow_filters(networks)
    if ":" in rule:
        return [_prefixed_filter(rule)]
    if rule.startswith(".*"):
        raise ValueError(f"{rule[:80]!r} is not a host name")
    if rule.startswith("."):
        return [entries.subdomains_filter(rule.removeprefix("."))]
    return [entries.domain_filter(rule.removeprefix("+."))]


def _prefixed_filter(rule: str) -> Filter:
    kind, _, value = rule.partition(":")
    make_filter = _FILTER_MAKERS_BY_KIND.get(kind.lower())
    if make_filter is None:
        expected = "a name, an address, or domain:, full:, keyword:, regexp: or include:"
        raise ValueError(f"expected {expected}, not {kind[:40].lower()}:{value[:60]}")
    return make_filter(value)


def _inclusion(place: Place, line: _Line) -> Inclusion:
    if line.affiliations:
        raise ValueError("an `include:` cannot have an &affiliation; write it in the other list")
    _, _, list_name = line.rule.partition(":")
    required = frozenset(attribute for attribute in line.attributes if not attribute.startswith("-"))
    forbidden = frozenset(attribute.removeprefix("-") for attribute in line.attributes - required)
    return Inclusion(place, list_name, required, forbidden)


def _split(text: str) -> _Line:
    if ":@" in text:  # v2fly's released lists have `domain:example.com:@ads,@cn`.
        text = text.replace(":@", " @").replace(",@", " @")
    rule, *tags = text.split()
    if not tags:
        return _Line(rule)
    is_range_with_spaces = "/" not in text and parse_networks(text)  # As in `192.0.2.4 - 192.0.2.7`
    if is_range_with_spaces:
        return _Line(text)
    has_space_after_kind = rule.endswith(":") and rule[:-1].isalpha()  # As in `full: example.com`
    if has_space_after_kind:
        rule += tags.pop(0)
    for tag in tags:
        if not tag.startswith(("@", "&")) or tag == "&":
            raise ValueError(f"only @attributes and &affiliations may follow a rule, not {tag[:80]!r}")
    attributes = frozenset(tag[1:].lower() for tag in tags if tag.startswith("@"))
    affiliations = frozenset(tag[1:].lower() for tag in tags if tag.startswith("&"))
    return _Line(rule, attributes, affiliations)
