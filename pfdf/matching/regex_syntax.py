r"""Parses a regular expression into a tree, so that other modules can reason about what it matches.

The expression is cut into tokens, and a recursive descent builds the tree. The whole, and each group, is a choice among
sequences. So `^a\d+|b` has the tokens `^`, `a`, `\d`, `+`, `|` and `b`, and becomes:

    choice
      sequence: start, character `a`, repeat (at least once) of character `\d`
      sequence: character `b`

RE2 alone judges what is valid, and what a character class holds. For syntax that this parser could read differently
from RE2, it raises RegexTooHard and does not guess.
"""

import re
import string
from functools import lru_cache
from typing import Literal, NamedTuple

from pfdf.matching.regex_engine import error_in, found_in

REGEX_TOKEN = re.compile(
    r"""
      \\.                                              # an escape
    | \[ \^? \]? (?: \[:\^?\w+:\] | \\. | [^\]\\] )* \]  # a character class, perhaps with [:alpha:] in it
    | \{ \d+ ,? \d* \}                                 # a count
    | \(\? (?: P?<\w+> | [a-zA-Z-]*: )                 # the opening of a group with a name or with flags
    | .                                                # any other character
    """,
    re.DOTALL | re.VERBOSE,
)
_LEADING_FLAGS = re.compile(r"(\(\?[a-zA-Z-]+\))*")
_POSIX_CLASS = re.compile(r"\[:\^?\w+:\]")
# These reach beyond their token, as `\Q...\E`, `\x61`, `\pL` and `\141` do, or stand for a byte, as `\C` does.
_UNSUPPORTED_ESCAPE = re.compile(r"\\[QExpPC0-9]")
_MAX_GROUP_DEPTH = 40  # Parsing and walking the tree are recursive, and must stay within Python's stack.

# Printable ASCII without the space. An example takes the first that fits, so those that suit a host name come first.
_ALPHABET = "x0" + string.ascii_lowercase + string.digits + ".-_/" + string.punctuation + string.ascii_uppercase


class RegexNode(NamedTuple):
    """A part of a parsed regular expression."""

    kind: Literal["character", "start", "end", "sequence", "choice", "repeat"]
    """`start` and `end` are the anchors `^` and `$`."""
    parts: tuple["RegexNode", ...] = ()
    """The steps of a sequence, the alternatives of a choice, or the one thing that a repeat repeats."""
    token: str = ""
    """For a character, the expression that matches it, such as `a`, `.` or `[0-9]`."""
    min_count: int = 0
    max_count: int | None = None
    """For a repeat, how often its part may come. None stands for no limit."""


class RegexTooHard(ValueError):
    """An expression cannot be analysed, so nothing is known about what it matches."""


def parse_regex(source: str) -> RegexNode:
    """Return the tree of an expression, or raise RegexTooHard.

    Flags and word boundaries are left out, so the tree may match more than the expression does.
    """
    if error_in(source):
        raise RegexTooHard("it is not valid")
    tokens = REGEX_TOKEN.findall(_LEADING_FLAGS.sub("", source, count=1))
    tokens.reverse()  # The functions below take the next token off the end.
    tree = _parse_choice(tokens, depth=0)
    if tokens:
        raise RegexTooHard("its groups are unclear")
    return tree


@lru_cache(maxsize=4096)
def characters_matching(token: str) -> str:
    """Return the printable ASCII characters that a character's token can stand for, whether or not case counts."""
    return "".join(
        character
        for character in dict.fromkeys(_ALPHABET)
        if found_in(token, character) or found_in(f"(?i){token}", character)
    )


def _parse_choice(tokens: list[str], depth: int) -> RegexNode:
    """Take the tokens up to the `)` that closes the present group, or up to the end."""
    if depth > _MAX_GROUP_DEPTH:
        raise RegexTooHard("it is nested too deeply")
    alternatives = [_parse_sequence(tokens, depth)]
    while tokens and tokens[-1] == "|":
        tokens.pop()
        alternatives.append(_parse_sequence(tokens, depth))
    return RegexNode("choice", tuple(alternatives))


def _parse_sequence(tokens: list[str], depth: int) -> RegexNode:
    """Take the tokens of one alternative."""
    steps: list[RegexNode] = []
    while tokens and tokens[-1] not in ("|", ")"):
        token = tokens.pop()
        is_count = token[0] == "{" and len(token) > 1
        if token[0] == "(":
            steps.append(_parse_choice(tokens, depth + 1))
            if not tokens:
                raise RegexTooHard("its groups are unclear")
            tokens.pop()  # This is the closing parenthesis.
        elif is_count or token in ("*", "+", "?"):
            if not steps:  # In a valid expression, only the `?` of flags such as `(?i)` follows nothing.
                raise RegexTooHard("it sets flags halfway")
            steps[-1] = _repeat(steps[-1], token)
            if tokens and tokens[-1] == "?":  # Whether a repeat is greedy changes nothing of what matches.
                tokens.pop()
        else:
            steps.append(_leaf(token))
    return RegexNode("sequence", tuple(steps))


def _repeat(part: RegexNode, quantifier: str) -> RegexNode:
    min_count, max_count = _counts(quantifier)
    return RegexNode("repeat", (part,), min_count=min_count, max_count=max_count)


def _counts(quantifier: str) -> tuple[int, int | None]:
    """Return the least and the greatest count that `*`, `+`, `?`, `{2}`, `{2,}` or `{2,5}` allows."""
    if quantifier == "*":
        return 0, None
    if quantifier == "+":
        return 1, None
    if quantifier == "?":
        return 0, 1
    minimum, comma, maximum = quantifier[1:-1].partition(",")
    if any(len(number) > 1 and number[0] == "0" for number in (minimum, maximum)):
        raise RegexTooHard("RE2 takes a count with a leading zero for text")
    if not comma:
        maximum = minimum
    return int(minimum), int(maximum) if maximum else None


def _leaf(token: str) -> RegexNode:
    """Return the node for an anchor, a word boundary or one character."""
    if token in ("^", r"\A"):
        return RegexNode("start")
    if token in ("$", r"\z"):
        return RegexNode("end")
    if token in (r"\b", r"\B"):
        return RegexNode("sequence")  # An empty one matches everywhere.
    is_stray_bracket = token in ("{", "[")
    has_unclear_class = "[:" in _POSIX_CLASS.sub("", token[1:])
    if is_stray_bracket or has_unclear_class or _UNSUPPORTED_ESCAPE.search(token) or error_in(token):
        raise RegexTooHard("it has a token that RE2 may read differently")
    return RegexNode("character", token=token)
