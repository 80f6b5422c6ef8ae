"""Reads Surge's domain sets and Clash's rule providers. In both, a bare name stands for that name alone.

    line          in Surge                      in Clash
    .a.example    the name and its subdomains   only its subdomains
    +.a.example                                 the name and its subdomains
    *.a.example                                 the names one label below it

A line that is no name is read as in a mixed list.
"""

import re
from collections.abc import Sequence

from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.list_formats import entries, mixed, plain
from pfdf.catalogue.list_formats.list_file import ListFile, ListRule, Statement, rules_at
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place
from pfdf.catalogue.trees import line_of, read_trees

_CLASH_PAYLOAD = re.compile(r"(?m)^payload:\s*+(?:#.*+\s*+)*+[-\[]")  # `payload:`, perhaps comments, and a YAML list
_EMPTY_PAYLOAD = re.compile(r"(?:\s++|#.*+|---)*+payload:\s*+(?:null|~)?(?:\s++|#.*+)*+")  # The whole of a file
_COMMENT_IN_CLASH = re.compile(r"\s#|\s//|\s;")  # A `#` without a space before it may be part of a rule.
_ONLY_PAYLOAD = "expected only `payload`, with a rule in each item"
_SURGE_NAME = re.compile(r"\.?\w[\w.-]*")


def is_clash_payload(text: str) -> bool:
    """Tell whether this is a Clash rule provider in YAML, which lists its rules under `payload`."""
    return bool(_CLASH_PAYLOAD.search(text) or _EMPTY_PAYLOAD.fullmatch(text))


def _is_surge_suffix(line: str) -> bool:
    return line.startswith(".") and bool(_SURGE_NAME.fullmatch(line))


def read_surge_line(place: Place, line: str) -> Sequence[Statement]:
    if _is_surge_suffix(line):
        return [ListRule(place, entries.domain_filter(line.removeprefix(".")))]
    if _SURGE_NAME.fullmatch(line) and not parse_networks(line):
        return [ListRule(place, entries.name_filter(line))]
    return mixed.read_line(place, line)


def read_clash(file: ListFile) -> None:
    """Read a rule provider, in YAML or as text."""
    if not is_clash_payload(file.text):
        file.read_lines(_read_clash_item, _COMMENT_IN_CLASH)
        return
    if _EMPTY_PAYLOAD.fullmatch(file.text):
        file.add_fault(file.place, "this is a Clash rule provider with no rules under `payload`")
        return
    for key, value in _top_level_pairs(file):
        if key.value != "payload":  # It may be an application, so it must not be left out like a faulty line.
            file.builder.add_fault(file.place.at_line(line_of(value)), _ONLY_PAYLOAD)
            continue
        nodes = value.value if isinstance(value, SequenceNode) else [value]
        for node in nodes:
            place = file.place.at_line(line_of(node))
            is_rule = isinstance(node, ScalarNode)
            item = file.builder.clean_text(place, node.value) if is_rule else ""
            if item:
                file.read_line(_read_clash_item, place, item)
            else:
                file.add_fault(place, _ONLY_PAYLOAD)


def _top_level_pairs(file: ListFile) -> list[tuple[Node, Node]]:
    """Return the keys and values at the top of each YAML document in the file."""
    pairs = []
    roots = read_trees(file.builder, file.place, file.text, is_json=False) or []
    for root in roots:
        if isinstance(root, MappingNode):
            pairs.extend(root.value)
    return pairs


def _read_clash_item(place: Place, item: str) -> Sequence[Statement]:
    read_in_its_format = mixed.reader_for(item)
    if read_in_its_format is not plain.read_line:
        return read_in_its_format(place, item)
    if networks := parse_networks(item):
        return rules_at(place, entries.flow_filters(networks))
    return [ListRule(place, _clash_name_filter(item))]


def _clash_name_filter(item: str) -> Filter:
    if item.startswith("+."):
        name = item.removeprefix("+.")
        return _starred_filter(r"(^|\.)", name) if "*" in name else entries.domain_filter(name)
    if item.startswith("."):
        name = item.removeprefix(".")
        return _starred_filter(r"\.", name) if "*" in name else entries.subdomains_filter(name)
    return _starred_filter("^", item) if "*" in item else entries.name_filter(item)


def _starred_filter(start: str, starred_name: str) -> Filter:
    """Match a name in which each star is one label. `start` is the expression for what may come before the name."""
    name = entries.host_name(starred_name, wildcards=True)
    expression = name.replace(".", r"\.").replace("*", "[^.]+")
    return Filter("domainNames", f"{start}{expression}$")
