r"""Tells whether an entry is malformed or can never match. It says so only when that is certain.

A regular expression can be valid and yet match no host name, as `^a\.com:443$` does not. So an example text is
generated from it, and if that is well formed, it can match. Otherwise it is run over an automaton that reads only
well-formed host names, or URLs; `automata.py` explains how. If that automaton cannot end where a whole name or URL
ends, the expression matches none.

A finding is a fault that `pfdf check` reports. Its message is the rest of a sentence that begins with the entry.
"""

import re

from pfdf.domain.flows import Flow
from pfdf.matching.automata import final_states
from pfdf.matching.flow_ends import server_end
from pfdf.matching.patterns import Pattern
from pfdf.matching.regex_syntax import REGEX_TOKEN, RegexTooHard
from pfdf.matching.regexes import example

_HOST = r"[\w-]+(\.[\w-]+)*"
_WELL_FORMED_HOST = re.compile(_HOST, re.ASCII)
_WELL_FORMED_URL = re.compile(rf"[a-z]+://{_HOST}(:\d+)?/[^\\]*", re.ASCII)


class _SyntaxAutomaton:
    """Reads well-formed texts of one kind, and has no next state for a character that is out of place."""

    def __init__(self, first_state: str, last_state: str, transitions: dict[str, dict[str, str]]) -> None:
        """For each state, `transitions` maps a regular expression for one character to the state that follows it."""
        self._first_state = first_state
        self._last_state = last_state
        self._transitions = transitions

    def may_accept_a_match_of(self, source: str) -> bool:
        """Whether an expression may be found in some well-formed text. One that is too hard to analyse may."""
        try:
            return self._last_state in final_states(source, self._first_state, self._step)
        except RegexTooHard:
            return True

    def _step(self, state: str, character: str) -> str | None:
        for allowed, next_state in self._transitions[state].items():
            if re.match(allowed, character):
                return next_state
        return None


_LABEL_CHARACTER = "[a-z0-9_-]"  # Lower case is enough, since a host name is lowered before it is matched.
_HOST_SYNTAX = _SyntaxAutomaton(
    first_state="before label",
    last_state="label",
    transitions={
        "before label": {_LABEL_CHARACTER: "label"},
        "label": {_LABEL_CHARACTER: "label", r"\.": "before label"},
    },
)
_URL_SYNTAX = _SyntaxAutomaton(
    first_state="scheme",
    last_state="path",
    transitions={
        "scheme": {"[a-z0-9+.-]": "scheme", ":": "colon"},
        "colon": {"/": "first slash"},
        "first slash": {"/": "before label"},
        "before label": {_LABEL_CHARACTER: "label", r"\[": "path"},  # From an IPv6 address on, anything passes.
        "label": {_LABEL_CHARACTER: "label", r"\.": "before label", ":": "port", "/": "path"},
        "port": {r"\d": "port", "/": "path"},
        "path": {r"[^\\]": "path"},  # A client escapes a backslash.
    },
)


def why_flow_is_invalid(flow: Flow) -> str | None:
    """Return the message of a finding if the server's network is like 10.1.2.3/24, and otherwise None."""
    network = server_end(flow).network
    if network is None:
        return None
    network_size = 1 << (network.address_bits - network.prefix_length)
    if network.address % network_size != 0:
        return "has address bits beyond its prefix length"
    return None


def why_pattern_is_invalid(entry: str, pattern: Pattern, *, is_url: bool) -> str | None:
    """Return the message of a finding if an entry of `urls` or `domainNames` is invalid, and otherwise None."""
    if not entry:
        return "is empty"
    if pattern.kind == "regex" and pattern.error:
        return f"is not a valid regular expression: {pattern.error}"
    if pattern.is_name:
        return _why_name_is_invalid(pattern.source)
    if _may_match(pattern, is_url=is_url):
        return None
    if not is_url and {"/", r"\/"} & set(REGEX_TOKEN.findall(entry)):
        return "has a slash, which no host name has"
    if r"\\" in entry:
        return "can never match: its backslashes are doubled, as in JSON or a program"
    if is_url:
        return "can never match: a URL reads scheme://host/path"
    return "can never match: a host name has no port, scheme, path, space or final dot"


def _why_name_is_invalid(name: str) -> str | None:
    last_label = name.rpartition(".")[2]
    if last_label.isdecimal():
        return "can never match: an address belongs in a flow"
    return None if _WELL_FORMED_HOST.fullmatch(name) else "can never match: it is no host name"


def _may_match(pattern: Pattern, *, is_url: bool) -> bool:
    """Whether a glob, a URL or a valid expression may match some well-formed URL or host name."""
    well_formed_text = _WELL_FORMED_URL if is_url else _WELL_FORMED_HOST
    if well_formed_text.fullmatch(pattern.example or example(pattern.source) or ""):
        return True
    syntax = _URL_SYNTAX if is_url else _HOST_SYNTAX
    return syntax.may_accept_a_match_of(pattern.source)
