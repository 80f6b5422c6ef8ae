"""Reads sing-box's rule sets in JSON, of any version: `{"version": 3, "rules": [{"domain_suffix": ["a.example"]}]}`.

Traffic matches a rule if it matches any of the rule's names and networks, and also each of its other conditions, such
as `port` or `process_name`. So a rule with another condition is left out: its names alone would match too much.
"""

import json
import re
from collections.abc import Callable
from functools import partial

from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.list_formats import entries
from pfdf.catalogue.list_formats.list_file import ListFile, ListRule, NotExpressible
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place
from pfdf.catalogue.trees import is_null, line_of, read_trees

_RULES_KEY = re.compile(r'"rules"\s*:\s*\[')
_STRING_OR_COMMENT = re.compile(r'(?P<string>"(?:[^"\\\n]++|\\.)*+")|(?://|#).*|/\*(?s:.*?)(?:\*/|\Z)')
_STRING_OR_FINAL_COMMA = re.compile(r'(?P<string>"(?:[^"\\\n]++|\\.)*+")|,(?=\s*+[\]}])')


def _suffix_filter(suffix: str) -> Filter:
    """Read `a.example`, which has the name itself in it, or `.a.example` or `*.a.example`, which have not."""
    if suffix.startswith((".", "*.")):
        _, _, name = suffix.partition(".")
        return entries.subdomains_filter(entries.host_name(name))
    return entries.domain_filter(entries.host_name(suffix))


_FILTER_MAKERS_BY_KEY: dict[str, Callable[[str], Filter]] = {
    "domain": entries.name_filter,
    "domain_suffix": _suffix_filter,
    "domain_keyword": entries.keyword_filter,
    "domain_regex": entries.expression_filter,
    "ip_cidr": entries.masked_network_filter,
}


def is_own_file(text: str) -> bool:
    """Tell whether this is a JSON object with an array `rules`, and with a `version` or nothing else."""
    if not _RULES_KEY.search(text):
        return False
    try:
        document = json.loads(_as_strict_json(text))
    except (ValueError, RecursionError):
        return False
    if not isinstance(document, dict) or not isinstance(document.get("rules"), list):
        return False
    return "version" in document or len(document) == 1


def read(file: ListFile) -> None:
    file.unit = "rule"
    for root in read_trees(file.builder, file.place, _as_strict_json(file.text), is_json=True) or []:
        rules = _members(root).get("rules")
        if rules is None:
            file.add_fault(file.place, "expected a sing-box rule set, with at least one rule under `rules`")
            continue
        for rule in _items(rules):
            _read_rule(file, rule)


def _as_strict_json(text: str) -> str:
    """Remove comments, and commas before a closing bracket, which sing-box allows. Every line keeps its number."""

    def string_or_line_ends(match: re.Match[str]) -> str:
        return match["string"] or "\n" * match.group().count("\n")

    without_comments = _STRING_OR_COMMENT.sub(string_or_line_ends, text)
    return _STRING_OR_FINAL_COMMA.sub(string_or_line_ends, without_comments)


def _read_rule(file: ListFile, rule: Node) -> None:
    place = file.place.at_line(line_of(rule))
    members = _members(rule)
    rule_type = members.pop("type").value if "type" in members else "default"
    if not isinstance(rule, MappingNode) or rule_type not in ("default", "logical"):
        file.add_fault(place, "expected a rule: an object whose type, if it has one, is default or logical")
    elif "invert" in members:
        file.leave_out(place, "inverted rule")
    elif rule_type == "logical":
        _read_logical_rule(file, place, members)
    elif other_conditions := sorted(members.keys() - _FILTER_MAKERS_BY_KEY.keys()):
        file.leave_out(place, f"rule with {' and '.join(other_conditions)}")
    elif not members:
        file.leave_out(place, "empty rule")
    else:
        for key, values in members.items():
            _read_values(file, key, values)


def _read_logical_rule(file: ListFile, place: Place, members: dict[str, Node]) -> None:
    """Read a rule that joins others. With `or` each of them is enough, but with `and` they narrow each other."""
    mode = members["mode"].value if "mode" in members else None
    if mode not in ("and", "or") or "rules" not in members:
        file.add_fault(place, "a logical rule has `rules`, and the mode `and` or `or`")
        return
    rules = _items(members["rules"])
    if mode == "and" and len(rules) > 1:
        file.leave_out(place, "logical rule with `and`")
        return
    for rule in rules:
        _read_rule(file, rule)


def _read_values(file: ListFile, key: str, values: Node) -> None:
    for node in _items(values):
        place = file.place.at_line(line_of(node))
        if isinstance(node, ScalarNode) and not is_null(node):
            file.read_line(partial(_read_value, key), place, file.builder.clean_text(place, node.value))
        else:
            file.add_fault(place, f"expected text under `{key}`")


def _read_value(key: str, place: Place, value: str) -> list[ListRule]:
    if key in ("domain", "domain_suffix") and entries.looks_like_address(value):
        raise NotExpressible(f"address under `{key}`")
    make_filter = _FILTER_MAKERS_BY_KEY[key]
    return [ListRule(place, make_filter(value))]


def _members(node: Node) -> dict[str, Node]:
    """Return an object's members. One that is null, false or empty is the same as none, and is not returned."""
    if not isinstance(node, MappingNode):
        return {}
    return {
        key.value: value for key, value in node.value if not is_null(value) and value.value not in ("", "false", [])
    }


def _items(node: Node) -> list[Node]:
    """Return an array's items. One item needs no brackets."""
    return list(node.value) if isinstance(node, SequenceNode) else [node]
