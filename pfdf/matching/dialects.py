r"""Tells how other engines than RE2 read a regular expression. The standard names no dialect, so a UPF may use any.

Each dialect's reading is written as an expression for RE2, which the rest of this package can reason about:

    written      dialect       reads it as
    [a\]|b]      POSIX         [a\\]|b]         A backslash in brackets is only a character.
    \d           POSIX         [\dd]            It is a digit to some libraries, and the letter to others.
    a+?          POSIX         a*               The `?` does not make the repeat lazy, but optional.
    a\|b|c       GNU basic     a|b\|c           The escaped signs are the operators, and the bare ones are characters.
    [[:alpha:]]  Python        [\[:alpha:]]     There are no named classes, so the first `]` closes.
    [^]a]        JavaScript    .a]              A `]` closes even at the start.

A reading may match more than the dialect does, but never less. PCRE, Hyperscan and Go read all that is allowed here as
RE2 does. Only the syntax in _COMMON_TOKEN and in brackets is allowed. Nothing is guessed of any other, such as `\<`.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from pfdf.matching.regex_syntax import RegexTooHard

_QUANTIFIER = r"(?: [*+?] | \{ \d+ ,? \d* \} ) \??"
_GROUP_OPENING = r"\( \? (?: P?<\w+> | [imsU-]* [:)] )"
_BASIC_REPEATS = r"(?: \* | \\[+?] | \\\{ [\d,]* \\\} )+"  # In GNU's basic expressions, one may follow another.
_BASIC_OPERATORS = frozenset((r"\|", r"\(", r"\)", r"\{", r"\}", r"\+", r"\?"))
_COMMON_TOKEN = re.compile(
    rf"""
      {_QUANTIFIER}
    | {_BASIC_REPEATS}
    | {_GROUP_OPENING}            # A dialect that lacks such a group refuses to compile it.
    | \\ [dDwWsSbBAztnrf]
    | \\ (?! [<>`'] ) [ -/:-@\[-`{{-~]   # Escaped punctuation, but for the four that are anchors to glibc.
    | (?! [\\\[{{] ) [ -~]        # Printable ASCII. Engines differ on the case of other letters.
    """,
    re.ASCII | re.VERBOSE,
)
_COMMON_BRACKETS = re.compile(
    r"""
    \[ (?:
        (?<!-) \[: \^? [a-z]+ :\]        # A named class, but not as the end of a range.
      | \\ [dDwWsStnrf]
      | \\ (?! \[ [.=:] ) [ -/:-@\[-`{-~]
      # To POSIX, `[.x.]` and `[=x=]` name characters. To Java and Rust, `[` opens a nested set and `&&` intersects two.
      | (?! \[ | && | \\ [0-9A-Za-z] ) [ -~]
    )*+
    """,
    re.VERBOSE,
)
_POSIX_BRACKET_ITEM = re.compile(r"(?P<named_class>\[:\^?\w+:\])|(?P<first>.)(?:-(?P<last>.))?")
_ANY_CHARACTER = "."
_NO_CHARACTER = r"[^\s\S]"


class UnportableSyntax(RegexTooHard):
    """An expression has syntax of which we do not know how every dialect reads it."""

    def __init__(self, token: str) -> None:
        super().__init__(f"engines differ on {token}")


class Reading(NamedTuple):
    """What one dialect takes an expression to mean."""

    dialect: str
    source: str
    """An expression for RE2 that matches at least what the dialect matches."""
    differing_tokens: tuple[str, ...]
    """The parts of the written expression that had to be rewritten."""


class _Dialect(NamedTuple):
    """How one family of engines cuts an expression into tokens, and what it takes each to mean."""

    name: str
    token: re.Pattern[str]
    translate: Callable[[str], str]


def readings(source: str) -> list[Reading]:
    """Return the different readings of an expression, first that of RE2. Raises UnportableSyntax."""
    readings_by_source: dict[str, Reading] = {}
    dialects = list(_DIALECTS)
    # Without an escaped operator, a basic expression differs only by asking for signs that no host has, such as `(`.
    if not _BASIC_OPERATORS.isdisjoint(_POSIX.token.findall(source)):
        dialects.append(_GNU_BASIC)
    for dialect in dialects:
        reading = _read(source, dialect)
        readings_by_source.setdefault(reading.source, reading)
    return list(readings_by_source.values())


def _read(source: str, dialect: _Dialect) -> Reading:
    translated_tokens = []
    differing_tokens = []
    for token in dialect.token.findall(source):
        allowed_syntax = _COMMON_BRACKETS if _is_brackets(token) else _COMMON_TOKEN
        if not allowed_syntax.fullmatch(token):
            raise UnportableSyntax(token)
        translated_token = dialect.translate(token)
        translated_tokens.append(translated_token)
        if translated_token != token:
            differing_tokens.append(token)
    return Reading(dialect.name, "".join(translated_tokens), tuple(dict.fromkeys(differing_tokens)))


def _is_brackets(token: str) -> bool:
    return token.startswith("[") and len(token) > 1


def _as_posix_reads(token: str) -> str:
    """Translate for extended expressions as `regcomp` reads them. Libraries differ on escaped letters."""
    if _is_brackets(token):
        return _as_posix_reads_brackets(token)
    if re.fullmatch(r"\\[dDwWsStnrf]", token):
        return f"[{token}{token[1]}]"
    if token in (r"\b", r"\B"):
        return f"(?:{token}|{token[1]})"
    if token in (r"\A", r"\z"):
        return token[1]
    is_lazy_repeat = len(token) > 1 and token[0] in "+{" and token.endswith("?")
    return "*" if is_lazy_repeat else token


def _as_gnu_basic_reads(token: str) -> str:
    """Translate for basic expressions as glibc's `regcomp` reads them without REG_EXTENDED."""
    operators = {r"\|": "|", r"\(": "(?:", r"\)": ")", r"\+": "+", r"\?": "?"}
    if token in operators:
        return operators[token]
    if re.fullmatch(_BASIC_REPEATS, token, re.VERBOSE):
        return "*"  # That covers any count, and any repeat of a repeat.
    if _is_brackets(token) or token.startswith("\\"):
        return _as_posix_reads(token)
    return re.sub(r"[|(){}+?]", r"\\\g<0>", token)


def _as_posix_reads_brackets(token: str) -> str:
    is_negated = token.startswith("[^")
    opening = "[^" if is_negated else "["
    items = []
    for item in _POSIX_BRACKET_ITEM.finditer(token[len(opening) : -1]):
        if item["last"] is None:
            items.append(item[0])
        else:
            items += _posix_ranges(item["first"], item["last"], is_negated=is_negated)
    body = "".join(items).replace("\\", r"\\")
    if not body or (body.startswith("^") and not is_negated):  # Either comes only of a range that was left out.
        return _ANY_CHARACTER
    return f"{opening}{body}]"


def _posix_ranges(first: str, last: str, *, is_negated: bool) -> list[str]:
    r"""Return what to write for a range. One that runs backwards, as `\-.` does, is an error or is empty.

    To ignore case, glibc puts a range's ends in upper case. That moves a range such as `!-z` or `w-_`.
    """
    ranges = [f"{first}-{last}"] if first <= last else []
    if first.islower() == last.islower():
        return ranges
    if is_negated:
        return []  # To exclude less is to match more.
    if first.upper() <= last.upper():
        ranges.append(f"{first.upper()}-{last.upper()}")
    return ranges


def _as_python_reads(token: str) -> str:
    if _is_brackets(token):
        return "[" + re.sub(r"(\\.)|\[", lambda match: match[1] or r"\[", token[1:])
    return token


def _as_javascript_reads(token: str) -> str:
    peculiar_tokens = {"[]": _NO_CHARACTER, "[^]": _ANY_CHARACTER, r"\A": "A", r"\z": "z"}
    return peculiar_tokens.get(token) or _as_python_reads(token)


def _tokens_with(brackets: str) -> re.Pattern[str]:
    """Return the expression for one token of a dialect. Dialects differ in where brackets end."""
    return re.compile(rf"{brackets} | \\. | {_GROUP_OPENING} | {_QUANTIFIER} | .", re.DOTALL | re.VERBOSE)


_POSIX_BRACKETS = r"\[ \^?+ \]?+ (?: \[:\^?\w+:\] | [^\]] )*+ \]"
_POSIX = _Dialect("POSIX", _tokens_with(_POSIX_BRACKETS), _as_posix_reads)
_GNU_BASIC = _Dialect("GNU basic", _tokens_with(f"{_POSIX_BRACKETS} | {_BASIC_REPEATS}"), _as_gnu_basic_reads)
_DIALECTS = (
    _Dialect("RE2", _tokens_with(r"\[ \^?+ \]?+ (?: \[:\^?\w+:\] | \\. | [^\]\\] )*+ \]"), str),
    _POSIX,
    _Dialect("Python", _tokens_with(r"\[ \^?+ \]?+ (?: \\. | [^\]\\] )*+ \]"), _as_python_reads),
    _Dialect("JavaScript", _tokens_with(r"\[ \^?+ (?: \\. | [^\]\\] )*+ \]"), _as_javascript_reads),
)
