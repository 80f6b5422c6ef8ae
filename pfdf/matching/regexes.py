"""Looks into regular expressions: their structure, an example of what they match, and the text that they require."""

import re
import string
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import re2

_TOKENS = re.compile(
    r"\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\{\d+,?\d*\}|\(\?(?:P?<\w+>|[a-zA-Z-]*:)|.", re.DOTALL
)
_LEADING_FLAGS = re.compile(r"(\(\?[a-zA-Z-]+\))*")
# Most are text with dots and `.*`. Those are always valid, and need no parser.
_SIMPLE = re.compile(r"(?:\(\?i\))?\^?((?:[\w/:=&%~,-]++|\\[./?-]|\.[*+]?)*+)\$?", re.ASCII)
_WILD = re.compile(r"(?<!\\)\.[*+]?")
_OPTIONS = re2.Options()
_OPTIONS.log_errors, _OPTIONS.never_capture, _OPTIONS.max_mem = False, True, 1 << 20
ALPHABET = "x0" + string.ascii_lowercase + string.digits + ".-_/" + string.punctuation + string.ascii_uppercase
_MAX_DEPTH = 40


class Node(NamedTuple):
    kind: Literal["character", "start", "end", "sequence", "choice", "repeat"]
    parts: tuple["Node", ...] = ()
    text: str = ""
    """For a character: a regular expression for one."""
    least: int = 0
    most: int | None = None


class TooHard(ValueError):
    """The expression uses something that we do not look into."""


@lru_cache(maxsize=1024)
def compiled(source: str) -> Any:
    """The program, or why there is none. RE2's time is linear in the text, so no pattern can hang anything."""
    try:
        return re2.compile(source, _OPTIONS)
    except re2.error as error:
        reason = error.args[0]
        return (reason.decode(errors="replace") if isinstance(reason, bytes) else str(reason))[:120]


def error_in(source: str) -> str | None:
    program = None if len(source) < 1000 and _SIMPLE.fullmatch(source) else compiled(source)
    return program if isinstance(program, str) else None


def found_in(source: str, text: str) -> bool:
    program = compiled(source)
    return not isinstance(program, str) and program.search(text) is not None


def parse(source: str) -> Node:
    """Of a valid expression. Flags and word boundaries are left out, so it may match more than the original."""
    if error_in(source):
        raise TooHard("it is not valid")
    tokens = _TOKENS.findall(_LEADING_FLAGS.sub("", source, 1))[::-1]
    tree = _choice(tokens, 0)
    if tokens:
        raise TooHard("its groups are unclear")
    return tree


def _choice(tokens: list[str], depth: int) -> Node:
    if depth > _MAX_DEPTH:
        raise TooHard("it is nested too deeply")
    branches: list[list[Node]] = [[]]
    while tokens and tokens[-1] != ")":
        token, branch = tokens.pop(), branches[-1]
        if token == "|":
            branches.append([])
        elif token[0] == "(":
            branch.append(_choice(tokens, depth + 1))
            if not tokens:
                raise TooHard("its groups are unclear")
            tokens.pop()
        elif token in "*+?" or (token[0] == "{" and len(token) > 1):
            if not branch:  # As in `(?i)`
                raise TooHard("it sets flags halfway")
            branch[-1] = _repeated(branch[-1], token)
            if tokens[-1:] == ["?"]:  # Whether it is greedy changes nothing of what matches.
                tokens.pop()
        else:
            branch.append(_single(token))
    return Node("choice", tuple(Node("sequence", tuple(branch)) for branch in branches))


def _repeated(node: Node, token: str) -> Node:
    if token[0] != "{":
        return Node("repeat", (node,), least=int(token == "+"), most=1 if token == "?" else None)
    least, comma, most = token[1:-1].partition(",")
    if any(len(number) > 1 and number[0] == "0" for number in (least, most)):
        raise TooHard("RE2 takes a count with a leading zero for text")
    return Node("repeat", (node,), least=int(least), most=int(most) if most else None if comma else int(least))


def _single(token: str) -> Node:
    if token in ("^", r"\A", "$", r"\z"):
        return Node("start" if token in ("^", r"\A") else "end")
    if token in (r"\b", r"\B"):
        return Node("sequence")
    odd_class = "[:" in re.sub(r"\[:\^?\w+:\]", "", token[1:])
    if token in "{[" or odd_class or re.search(r"\\[QExpPC0-9]", token) or error_in(token):
        raise TooHard(f"it has {token[:20]}")
    return Node("character", text=token)


@lru_cache(maxsize=4096)
def characters(text: str) -> str:
    """Those of printable ASCII that a character node can stand for, whether or not case counts."""
    return "".join(c for c in dict.fromkeys(ALPHABET) if found_in(text, c) or found_in(f"(?i){text}", c))


def example(source: str) -> str | None:
    """Some text in which it is found. A lone dot is taken for a dot, which is what most who write it mean."""
    if simple := _SIMPLE.fullmatch(source):
        return re.sub(r"(?<!\\)\.[*+]", "x", simple[1]).replace("\\", "")
    try:
        text = _example(parse(source))
    except TooHard:
        return None
    return text if found_in(source, text) else None


def _example(node: Node, alone: bool = True) -> str:
    if node.kind == "character":
        return "." if node.text == "." and alone else characters(node.text)[:1]
    if node.kind == "repeat":
        wanted = node.parts[0].kind == "character" and node.most is None  # So that `.*\.a` gives no empty label
        return (_example(node.parts[0], alone=False) * min(max(node.least, wanted), 300))[:1000]
    return "".join(map(_example, node.parts[:1] if node.kind == "choice" else node.parts))


def alternatives(source: str) -> list[str]:
    """A regular expression, split at each `|` that is in no group."""
    if "|" not in source:
        return [source]
    parts, depth = [""], 0
    for token in _TOKENS.findall(source):
        depth += (token[0] == "(") - (token == ")")
        if token == "|" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


@lru_cache(maxsize=256)
def required_texts(source: str) -> list[str]:
    """Stretches of text, in lower case, that whatever matches a regular expression must contain."""
    if simple := _SIMPLE.fullmatch(source):
        return [text.replace("\\", "") for text in _WILD.split(simple[1].lower()) if text]
    runs, depth = [""], 0
    for token in _TOKENS.findall(source):
        depth += (token[0] == "(") - (token == ")")
        escape = token[0] == "\\" and len(token) == 2
        if (token == "|" and not depth) or (escape and token[1] in "QxpP01234567"):
            return []
        if token in ("?", "*") or (token[0] == "{" and len(token) > 1):  # What came last is optional.
            runs[-1] = runs[-1][:-1]
            runs.append("")
        elif (
            not depth
            and token.isascii()
            and (not token[1].isalnum() if escape else token not in ".^$+)" and len(token) == 1)
        ):
            runs[-1] += token[-1].lower()
        elif runs[-1]:
            runs.append("")
    return list(filter(None, runs))
