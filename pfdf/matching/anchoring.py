r"""Tells whether a pattern also matches names that belong to other owners, who could then pass as its application.

`zoom\.us$` matches `notzoom.us`, and `^https://a\.com` matches `https://a.com.evil.example/`. A regular expression for
host names is judged by what it matches; see `loose_ends`. One for URLs is judged by how it is written, and the
verdict is tried on an example. Who owns a name is judged by the Public Suffix List.
"""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from pfdf.matching.names import has_one_owner, is_whole_registry
from pfdf.matching.patterns import Pattern, domain_after_stars, enclosing_domain
from pfdf.matching.regex_engine import found_in
from pfdf.matching.regex_syntax import RegexNode, RegexTooHard, characters_matching, parse_regex
from pfdf.matching.regexes import alternatives, example

LooseEnd = Literal["start", "end", "dot", "wildcard", "shared domain"]
"""A missing `^` or `$`, an unescaped dot, a wildcard in the name that an owner registers, or all of `github.io`."""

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

_HOST_CHARACTERS = frozenset("abcdefghijklmnopqrstuvwxyz0123456789-_.")
_MAX_SMALL_CLASS_CHARACTERS = 16  # So digits and hexadecimal digits are small classes, and the letters are not.
_MAX_ENDINGS_READ = 20_000  # Choices in a row multiply the work, and an AF chooses the expression.
_MADE_UP_LABEL = "qzx7vk3w"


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


class _Ending(NamedTuple):
    """The end of a host name that the expression matches, as far as it has been read."""

    text: str = ""
    has_end_anchor: bool = False
    has_start_anchor: bool = False
    has_letter_for_dot: bool = False
    """Whether an unescaped dot was taken for a letter."""


def loose_ends(source: str) -> set[LooseEnd]:
    r"""Return what is loose in a valid expression. Raises RegexTooHard.

    Who owns a name is decided by its last labels. So the expression's tree is read backwards, and we follow each ending
    that it can spell. An ending is dropped as soon as it lies below one owner's domain, since nothing before it
    matters:

        ^.+-cdn\.a\.net$    `.a.net` has one owner, so nothing is loose.
        ^.+-cdn\.net$       A wildcard comes before `-cdn.net`, and anyone can register such a name.
        a\.net$             The expression begins in the middle of `a.net`.

    A small class such as `[0-9]` counts as a list of names that the author has chosen, unless it repeats without limit.
    """
    walk = _BackwardWalk(source)
    for ending in walk.before(parse_regex(source), {_Ending()}):
        walk.finish(ending)
    return walk.found


class _BackwardWalk:
    """Reads one expression from its end, and collects what is loose in it."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._endings_read = 0
        self.found: set[LooseEnd] = set()

    def before(self, node: RegexNode, endings: set[_Ending]) -> set[_Ending]:
        """Return the endings that are still undecided once the node's text is put before these."""
        if not endings:
            return endings
        self._endings_read += len(endings)
        if self._endings_read > _MAX_ENDINGS_READ:
            raise RegexTooHard("it is too long")
        if node.kind == "character":
            return {longer for ending in endings for longer in self._before_character(node.token, ending)}
        if node.kind == "start":
            return {ending._replace(has_start_anchor=True) for ending in endings}
        if node.kind == "end":
            return {ending._replace(has_end_anchor=True) for ending in endings if not ending.text}
        if node.kind == "choice":
            return {longer for part in node.parts for longer in self.before(part, endings)}
        if node.kind == "repeat":
            return self._before_repeat(node, endings)
        for part in reversed(node.parts):
            endings = self.before(part, endings)
        return endings

    def finish(self, ending: _Ending) -> None:
        """Judge an ending that is still undecided at the start of the expression."""
        if not ending.text and not ending.has_end_anchor:
            self.found.add("end")
        if ending.has_start_anchor:
            if ending.has_letter_for_dot and "." in ending.text:
                self.found.add("dot")
        elif not ending.text.startswith("."):
            self.found.add("start")
        elif not is_whole_registry(ending.text[1:]):
            self.found.add("shared domain")

    def _before_repeat(self, node: RegexNode, endings: set[_Ending]) -> set[_Ending]:
        (part,) = node.parts
        if node.max_count is None:
            longer_endings = self.before(part, endings)
            texts = {ending.text for ending in endings}
            if any(longer.text not in texts for longer in longer_endings):  # It can grow without limit.
                for ending in endings:
                    self._note_wildcard(ending)
            return endings if node.min_count == 0 else {longer for longer in longer_endings if longer.text in texts}
        reached = set(endings) if node.min_count == 0 else set()
        for count in range(1, node.max_count + 1):
            endings = self.before(part, endings)
            if count >= node.min_count:
                reached |= endings
        return reached

    def _before_character(self, token: str, ending: _Ending) -> list[_Ending]:
        characters = _host_characters(token)
        if ending.has_start_anchor or not characters:
            return []
        if not ending.text and not ending.has_end_anchor:
            self.found.add("end")  # We read on as if the `$` were there, to learn whether the start is loose too.
        if token == ".":
            as_letter = ending._replace(has_letter_for_dot=True)
            return [*self._extended(".", ending), *self._extended("x", as_letter)]
        if len(characters) > _MAX_SMALL_CLASS_CHARACTERS:
            self._note_wildcard(ending)
            return []
        # Within a label, one character of a class can stand for all.
        samples = characters.replace(".", "")[:1] + ("." if "." in characters else "")
        return [longer for character in samples for longer in self._extended(character, ending)]

    def _extended(self, character: str, ending: _Ending) -> list[_Ending]:
        """Return the ending with one more character, or nothing if that decides its owner or makes it no host name."""
        if character == ".":
            has_empty_label = ending.text.startswith(".") or (ending.has_end_anchor and not ending.text)
            if has_empty_label:
                return []
            if has_one_owner(ending.text):
                if ending.has_letter_for_dot:
                    self.found.add("dot")
                return []
        return [ending._replace(text=character + ending.text)]

    def _note_wildcard(self, ending: _Ending) -> None:
        """Record a wildcard before an ending. To claim all names, or all below `com`, is no slip but `broad`."""
        if not ending.text and found_in(self._source, f"{_MADE_UP_LABEL}.com"):
            return
        takes_whole_domain = ending.text.startswith(".") and found_in(self._source, _MADE_UP_LABEL + ending.text)
        if not takes_whole_domain:
            self.found.add("wildcard")
        elif not is_whole_registry(ending.text[1:]):
            self.found.add("shared domain")


@lru_cache(maxsize=4096)
def _host_characters(token: str) -> str:
    return "".join(character for character in characters_matching(token) if character in _HOST_CHARACTERS)
