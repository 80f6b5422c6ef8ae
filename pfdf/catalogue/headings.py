"""Finds the lines of a list that are headings, such as `Domain` or `Video servers:`, and no rules.

That takes care, since a bare word is also a valid rule: `org` stands for a whole top-level domain.

A list is a file that holds one application, with a rule on each line. `is_registry` tells whether a name is one under
which many owners register theirs, such as `org`.
"""

import re
from collections.abc import Mapping

from pfdf.catalogue.members import member_named
from pfdf.matching.names import is_registry

# Words with perhaps a colon, and then perhaps a comment. `##` and its kin start an Adblock rule, not a comment.
_BARE_WORDS = re.compile(r"(?P<words>[A-Za-z][A-Za-z0-9_]*(?: [A-Za-z0-9]+)*:?)\s*(?:#(?![#@$?%]).*)?")

# The line under a heading, or the title of a section, such as `[Rule]`
_DECORATION = re.compile(r"([-*=_~+]{2,}|\[[A-Za-z_ ]+\])\s*(#.*)?")

_IP_PREFIX = re.compile("^ip(v[46])?")
# What people call the one column of a list, besides the titles that a table may have. `IP` or `IPv4` may stand before
# each, or alone.
_COLUMN_TITLES = {
    "addr", "address", "addresses", "cidr", "cidrs", "domainlist", "fqdns", "hostnames", "hosts", "list", "name",
    "names", "network", "networks", "prefix", "prefixes", "range", "ranges", "site", "sites", "subnet", "subnets",
    "website", "websites",
}  # fmt: skip


def heading_line_numbers(lines: Mapping[int, str]) -> set[int]:
    """Return the numbers of the headings among a list's lines, which are given by number and without comment lines."""
    bare_lines = _bare_lines(lines)
    first_number = min(lines, default=0)
    all_are_bare = len(bare_lines) == len(lines)
    headings = {number for number, line in lines.items() if "." not in line and _DECORATION.fullmatch(line)}
    for number, words in bare_lines.items():
        is_first = number == first_number
        if " " in words or words.endswith(":"):
            is_heading = _is_heading_phrase(words, is_first=is_first)
        elif words.islower():
            stands_out = is_first and len(bare_lines) == 1 and not all_are_bare
            is_heading = _is_heading_in_lower_case(words, stands_out=stands_out)
        else:
            is_heading = _is_heading_with_capitals(words, all_are_bare=all_are_bare)
        if is_heading:
            headings.add(number)
    return headings


def _bare_lines(lines: Mapping[int, str]) -> dict[int, str]:
    """Return the lines that are only words, by number and without their comments. No other line can be a heading."""
    bare_lines = {}
    for number, line in lines.items():
        if "." in line:
            continue
        if match := _BARE_WORDS.fullmatch(line):
            bare_lines[number] = match["words"]
    return bare_lines


def _is_heading_phrase(phrase: str, *, is_first: bool) -> bool:
    """Judge several words, or words with a colon. What is not clearly a heading is left to be reported as a fault."""
    if _is_column_title(phrase):
        return True
    return phrase[0].isupper() and (is_first or phrase.endswith(":"))


def _is_heading_in_lower_case(word: str, *, stands_out: bool) -> bool:
    """Judge a word in lower case, which is a top-level domain unless it can only be a column's title.

    Some words are both, such as `network`. Such a word is a title only if it `stands_out`: it is the first line, and
    the only bare word among other lines.
    """
    return _is_column_title(word) and (stands_out or not is_registry(word))


def _is_heading_with_capitals(word: str, *, all_are_bare: bool) -> bool:
    """Judge a word with capitals. It is a heading, except in a list of top-level domains such as `COM` and `ORG`."""
    if _is_column_title(word):
        return True
    is_top_level_domain = all_are_bare and word.isupper() and is_registry(word.lower())
    return not is_top_level_domain


def _is_column_title(words: str) -> bool:
    title = words.rstrip(":").lower().replace(" ", "").replace("_", "")
    if member_named(title) is not None:
        return True
    is_only_ip = bool(_IP_PREFIX.fullmatch(title.removesuffix("s")))  # As in `IP`, `IPs` and `IPv6`
    return is_only_ip or _IP_PREFIX.sub("", title) in _COLUMN_TITLES
