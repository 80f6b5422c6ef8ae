r"""Tells whether a pattern also matches names that belong to other owners, who could then pass as its application.

`zoom\.us$` matches `notzoom.us`, and `^https://a\.com` matches `https://a.com.evil.example/`. A regular expression for
host names is judged by what it matches; see `loose_ends.py`. One for URLs is judged by how it is written, and the
verdict is tried on an example. Who owns a name is judged by the Public Suffix List.
"""

import re

from pfdf.matching.loose_ends import LooseEnd, loose_ends
from pfdf.matching.owners import has_one_owner, is_whole_registry
from pfdf.matching.patterns import Pattern, domain_after_stars, enclosing_domain
from pfdf.matching.regex_engine import found_in
from pfdf.matching.regex_syntax import RegexTooHard
from pfdf.matching.regexes import alternatives, example

_STARTS_WITH_AN_ANCHOR = re.compile(r"(\(\?[a-zA-Z-]+\))?(\((\?:)?)*(\^|\\A)")
_NEGATED_CLASS = re.compile(r"\[\^[^\]]*\]")

_COVERS_A_SHARED_DOMAIN = "covers a public suffix, under which the names have many owners"
_MESSAGES: dict[LooseEnd, str] = {
    "end": "is a regular expression that can match without a $ at its end, so it matches inside other names",
    "start": r"is a regular expression that can match without ^ or \. at its start, so it matches inside other names",
    "shared domain": _COVERS_A_SHARED_DOMAIN,
    "wildcard": "has a wildcard in the part of the name that an owner registers, so it matches other owners' names",
    "dot": "has an unescaped dot, which stands for any character, so it matches other owners' names",
}
"""Of several faults, the one that comes first here is reported."""
_BOTH_ENDS_MESSAGE = r"is a regular expression without ^ or (^|\.) and $, so it matches inside other names"


def why_unanchored(entry: str, pattern: Pattern, *, is_url: bool) -> str | None:
    """Return what `pfdf check` says of a valid entry that matches other owners' names, or None if it matches none."""
    if pattern.kind == "subdomains" and _is_shared_domain(pattern.source):
        return _COVERS_A_SHARED_DOMAIN
    if pattern.kind == "glob" and _has_loose_star(pattern.host or ""):
        return "has a star that lets it match other owners' names"
    if pattern.kind == "regex" and not is_url:
        return _why_domain_regex_is_unanchored(entry, pattern)
    if pattern.kind == "regex":
        for alternative in alternatives(entry.removeprefix("(?i)")):
            if message := _why_url_regex_is_unanchored(alternative):
                return message
    return None


def _is_shared_domain(domain: str) -> bool:
    """Whether a company gives the names below a domain to its customers, as with `github.io`.

    To claim all below `com` is no slip; it is `broad`, if anything.
    """
    return not is_whole_registry(domain) and not has_one_owner(domain)


def _has_loose_star(host_glob: str) -> bool:
    """Whether a star can stand for part of the name that an owner registers, as in `*zoom.us` and `*.github.io`."""
    if "*" not in host_glob:
        return False
    domain = domain_after_stars(host_glob)
    if host_glob == f"*.{domain}":
        return _is_shared_domain(domain)
    return not has_one_owner(domain)


def _why_domain_regex_is_unanchored(entry: str, pattern: Pattern) -> str | None:
    if has_one_owner(enclosing_domain(entry) or ""):
        return None  # Most expressions plainly end with one owner's domain, and need not be parsed.
    try:
        faults = loose_ends(pattern.source)
    except RegexTooHard:
        faults = _plainly_loose_ends(entry)
    has_no_anchor = "^" not in entry and "$" not in entry
    if has_no_anchor and faults >= {"start", "end"}:
        return _BOTH_ENDS_MESSAGE
    return next((message for fault, message in _MESSAGES.items() if fault in faults), None)


def _plainly_loose_ends(entry: str) -> set[LooseEnd]:
    """Return what can be seen without parsing an expression."""
    faults: set[LooseEnd] = set()
    if "$" not in entry and r"\z" not in entry:
        faults.add("end")
    if re.match(r"[\w-]+\\\.[\w-]+\$", entry):  # It begins with a name such as `zoom\.us$`.
        faults.add("start")
    return faults


def _why_url_regex_is_unanchored(source: str) -> str | None:
    if not _STARTS_WITH_AN_ANCHOR.match(source):
        return "is a regular expression without ^ at its start, so it matches inside other URLs"
    after_scheme = source.replace("\\/", "/").split("://")[-1]
    stops_in_the_host = after_scheme != "" and "/" not in _NEGATED_CLASS.sub("", after_scheme)
    allows_nothing_more = _ends_with_an_anchor(source) and not source.endswith(".*$")
    if stops_in_the_host and not allows_nothing_more and _may_match_a_longer_host(source):
        return "is a regular expression with no / after the host, so it matches longer host names"
    return None


def _may_match_a_longer_host(source: str) -> bool:
    r"""Whether an example of the expression can go on as a host name. That of `^https://a\.com:8443` cannot."""
    text = example(source)
    if text is None:
        return True
    after_scheme = text.partition("://")[2]
    has_left_the_host = any(character in after_scheme for character in ":/?")
    return not has_left_the_host and found_in(source, f"{text}.other.example/")


def _ends_with_an_anchor(source: str) -> bool:
    return source.rstrip(")").endswith(("$", r"\z"))
