r"""Derives plain text from a regular expression, for code that cannot afford to try it on everything.

For `^cdn\d+\.example\.com$`:

- An example of what it matches is `cdn0.example.com`. `pfdf check` sorts the expression among other entries by that.
- The texts that it requires are `cdn` and `.example.com`. An index uses those to rule it out without running it.
"""

import re
from functools import lru_cache

from pfdf.matching.regex_engine import SIMPLE_REGEX, found_in
from pfdf.matching.regex_syntax import REGEX_TOKEN, RegexNode, RegexTooHard, characters_matching, parse_regex

_ANY_TEXT = re.compile(r"(?<!\\)\.[*+]")
_ANY_CHARACTER_OR_TEXT = re.compile(r"(?<!\\)\.[*+]?")

# Counts within counts multiply, so an example needs bounds. One that was cut short fails its final test.
_MAX_EXAMPLE_REPEATS = 300
_MAX_REPEATED_CHARACTERS = 1000

_ASCII = [chr(code) for code in range(128)]
_PLAIN_TOKENS = {character: character.lower() for character in _ASCII if character not in ".^$*+?|()"}
_ESCAPED_TOKENS = {"\\" + character: character for character in _ASCII if not character.isalnum()}
_LITERAL_TOKENS = _PLAIN_TOKENS | _ESCAPED_TOKENS
"""For each token that stands for one fixed character, that character in lower case."""

# What follows one of these is part of it, and must not be taken for text: the `61` of `\x61`, or the `L` of `\pL`.
_LONG_ESCAPES = frozenset("\\" + character for character in "QxpP01234567")


def example(source: str) -> str | None:
    """Return some text that an expression matches, or None if none was found.

    A lone unescaped dot is taken for a dot, which is what most who write it mean.
    """
    if simple := SIMPLE_REGEX.fullmatch(source):
        return _ANY_TEXT.sub("x", simple["body"]).replace("\\", "")
    try:
        text = _example_of_node(parse_regex(source))
    except RegexTooHard:
        return None
    return text if found_in(source, text) else None  # Anchors and word boundaries can make the guess wrong.


def _example_of_node(node: RegexNode, *, is_repeated: bool = False) -> str:
    """Take the first alternative of each choice, and the fewest repeats. An anchor has no parts, and gives nothing."""
    if node.kind == "character":
        if node.token == "." and not is_repeated:
            return "."
        return characters_matching(node.token)[:1]
    if node.kind == "choice":
        return _example_of_node(node.parts[0])
    if node.kind == "repeat":
        (part,) = node.parts
        count = min(node.min_count, _MAX_EXAMPLE_REPEATS)
        if part.kind == "character" and node.max_count is None:
            count = max(count, 1)  # So `.*\.a` gives `x.a`, and no name with an empty label.
        text = _example_of_node(part, is_repeated=True) * count
        return text[:_MAX_REPEATED_CHARACTERS]
    return "".join(map(_example_of_node, node.parts))


def alternatives(source: str) -> list[str]:
    """Split an expression at each `|` that is in no group: `a|(b|c)d` gives `a` and `(b|c)d`."""
    if "|" not in source:
        return [source]
    parts = [""]
    group_depth = 0
    for token in REGEX_TOKEN.findall(source):
        if token[0] == "(":
            group_depth += 1
        elif token == ")":
            group_depth -= 1
        if token == "|" and group_depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


@lru_cache(maxsize=256)
def required_texts(source: str) -> list[str]:
    """Return stretches of text, in lower case, that whatever matches an expression must contain.

    They are the runs of fixed characters outside all groups. Some may be missing, but none is ever wrong.
    """
    if simple := SIMPLE_REGEX.fullmatch(source):
        escaped_runs = _ANY_CHARACTER_OR_TEXT.split(simple["body"].lower())
        return [run.replace("\\", "") for run in escaped_runs if run]

    # This runs for every URL of a catalogue, so it makes one pass over the tokens and builds no tree.
    runs = [""]
    group_depth = 0
    for token in REGEX_TOKEN.findall(source):
        if token[0] == "(":
            group_depth += 1
        elif token == ")":
            group_depth -= 1
        offers_an_alternative = token == "|" and group_depth == 0
        if offers_an_alternative or token in _LONG_ESCAPES:
            return []
        is_count = token[0] == "{" and len(token) > 1
        if is_count or token in ("?", "*"):  # The character before it may be absent.
            runs[-1] = runs[-1][:-1]
            runs.append("")
        elif group_depth == 0 and token in _LITERAL_TOKENS:
            runs[-1] += _LITERAL_TOKENS[token]
        elif runs[-1]:
            runs.append("")
    return [run for run in runs if run]
