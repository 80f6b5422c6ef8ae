r"""Tells whether a pattern also matches names that belong to other owners, who could then pass as its application.

`zoom\.us$` matches `notzoom.us`, and `^https://a\.com` matches `https://a.com.evil.example/`. Regular expressions are
judged by how they are written. Who owns a name is judged by the Public Suffix List.
"""

import re

from pfdf.matching.owners import has_one_owner, is_registry
from pfdf.matching.patterns import Pattern, domain_after_stars, enclosing_domain
from pfdf.matching.regexes import alternatives

# Perhaps within a group, this is the start of the text, or a dot, or any text and then a dot.
_STARTS_AT_A_LABEL = re.compile(r"\(?(\?:)?(\^|\\A|\\\.|\.[*+]\\\.)")
_STARTS_WITHIN_A_LABEL = re.compile(r"\^\.[*+][\w-]")  # `^.*zoom` is anchored only in form.
_STARTS_WITH_AN_ANCHOR = re.compile(r"\(?(\^|\\A)")


def why_unanchored(entry: str, pattern: Pattern, *, is_url: bool) -> str | None:
    """Return what `pfdf check` says of a valid entry that matches other owners' names, or None if it matches none."""
    if pattern.kind == "subdomains" and _is_shared_domain(pattern.source):
        return "covers a public suffix, under which the names have many owners"
    if pattern.kind == "glob" and _has_loose_star(pattern.host or ""):
        return "has a star that lets it match other owners' names"
    if pattern.kind == "regex":
        judge = _why_url_regex_is_unanchored if is_url else _why_domain_regex_is_unanchored
        for alternative in alternatives(entry.removeprefix("(?i)")):
            if message := judge(alternative):
                return message
    return None


def _is_shared_domain(domain: str) -> bool:
    """Whether a company gives the names below a domain to its customers, as with `github.io`."""
    return not _is_whole_registry(domain) and not has_one_owner(domain)


def _has_loose_star(host_glob: str) -> bool:
    """Whether a star can stand for part of the name that an owner registers, as in `*zoom.us` and `*.github.io`."""
    if "*" not in host_glob:
        return False
    domain = domain_after_stars(host_glob)
    if host_glob == f"*.{domain}":
        return _is_shared_domain(domain)
    return not has_one_owner(domain)


def _is_whole_registry(domain: str) -> bool:
    """Whether a domain is like `com` or `co.uk`. To claim all below one is no slip; it is `broad`, if anything."""
    return "." not in domain or is_registry(domain)


def _why_domain_regex_is_unanchored(source: str) -> str | None:
    starts_at_a_label = _STARTS_AT_A_LABEL.match(source) is not None and not _STARTS_WITHIN_A_LABEL.match(source)
    if starts_at_a_label and _ends_with_an_anchor(source):
        return None
    if has_one_owner(enclosing_domain(source) or ""):
        return None  # However it starts, it stays within one owner's domain.
    return r"is a regular expression without ^ or (^|\.) and $, so it matches inside other names"


def _why_url_regex_is_unanchored(source: str) -> str | None:
    if not _STARTS_WITH_AN_ANCHOR.match(source):
        return "is a regular expression without ^, so it matches inside other URLs"
    after_scheme = source.replace("\\/", "/").split("://")[-1]
    stops_in_the_host = after_scheme != "" and "/" not in after_scheme
    allows_nothing_more = _ends_with_an_anchor(source) and not source.endswith(".*$")
    if stops_in_the_host and not allows_nothing_more:
        return "is a regular expression with no / after the host, so it matches longer host names"
    return None


def _ends_with_an_anchor(source: str) -> bool:
    return source.rstrip(")").endswith(("$", r"\z"))
