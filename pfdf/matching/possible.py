"""Whether a pattern can match anything at all. It says no only when that is certain."""

import re
from collections.abc import Hashable

from pfdf.matching.automata import final_states
from pfdf.matching.patterns import Pattern
from pfdf.matching.regexes import TooHard, example

_HOST = r"[\w-]+(\.[\w-]+)*"
_NAME, _URL = re.compile(_HOST, re.ASCII), re.compile(rf"[a-z]+://{_HOST}(:\d+)?/.*", re.ASCII)
_LABEL = r"[a-z0-9_-]"
# For each state, which characters lead where.
_NAMES = {"dot": [(_LABEL, "label")], "label": [(_LABEL, "label"), (r"\.", "dot")]}
_URLS = {
    "scheme": [("[a-z0-9+.-]", "scheme"), (":", "colon")],
    "colon": [("/", "slash")],
    "slash": [("/", "dot")],
    "dot": [*_NAMES["dot"], (r"\[", "path")],
    "label": [*_NAMES["label"], (":", "port"), ("/", "path")],
    "port": [(r"\d", "port"), ("/", "path")],
    "path": [(".", "path")],
}


def why_never(pattern: Pattern, *, is_url: bool) -> str | None:
    if pattern.is_name:
        if pattern.source.rpartition(".")[2].isdecimal():
            return "an address belongs in a flow"
        return None if _NAME.fullmatch(pattern.source) else "it is no host name"
    if pattern.kind == "regex" and "\\\\." in pattern.source:
        return "its backslashes are doubled, as in JSON or a program"
    if (_URL if is_url else _NAME).fullmatch(pattern.example or example(pattern.source) or ""):
        return None
    try:
        ends = (
            final_states(pattern.source, "scheme", _url_step)
            if is_url
            else final_states(pattern.source, "dot", _name_step)
        )
    except TooHard:
        return None
    if ("path" if is_url else "label") in ends:
        return None
    return "a URL reads scheme://host/path" if is_url else "a host name has no port, scheme, path, space or final dot"


def _name_step(state: Hashable, character: str) -> str | None:
    return next((to for allowed, to in _NAMES[str(state)] if re.match(allowed, character)), None)


def _url_step(state: Hashable, character: str) -> str | None:
    return next((to for allowed, to in _URLS[str(state)] if re.match(allowed, character)), None)
