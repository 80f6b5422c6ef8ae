r"""Finds the ways in which a regular expression for host names lets strangers choose a name that it matches.

Who owns a name is decided by its last labels. So the expression's tree is read backwards, and we follow each ending
that it can spell. An ending is dropped as soon as it lies below one owner's domain, since nothing before it matters:

    ^.+-cdn\.a\.net$    `.a.net` has one owner, so nothing is loose.
    ^.+-cdn\.net$       A wildcard comes before `-cdn.net`, and anyone can register such a name.
    a\.net$             The expression begins in the middle of `a.net`.

A small class such as `[0-9]` counts as a list of names that the author has chosen, unless it repeats without limit.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

from pfdf.matching.owners import has_one_owner, is_whole_registry
from pfdf.matching.regex_engine import found_in
from pfdf.matching.regex_syntax import RegexNode, RegexTooHard, characters_matching, parse_regex

LooseEnd = Literal["start", "end", "dot", "wildcard", "shared domain"]
"""A missing `^` or `$`, an unescaped dot, a wildcard in the name that an owner registers, or all of `github.io`."""

_HOST_CHARACTERS = frozenset("abcdefghijklmnopqrstuvwxyz0123456789-_.")
_MAX_SMALL_CLASS_CHARACTERS = 16  # So digits and hexadecimal digits are small classes, and the letters are not.
_MAX_ENDINGS_READ = 20_000  # Choices in a row multiply the work, and an AF chooses the expression.
_MADE_UP_LABEL = "qzx7vk3w"


class _Ending(NamedTuple):
    """The end of a host name that the expression matches, as far as it has been read."""

    text: str = ""
    has_end_anchor: bool = False
    has_start_anchor: bool = False
    has_letter_for_dot: bool = False
    """Whether an unescaped dot was taken for a letter."""


def loose_ends(source: str) -> set[LooseEnd]:
    """Return what is loose in a valid expression. Raises RegexTooHard."""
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
