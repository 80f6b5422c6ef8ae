r"""Guesses what the author meant by an entry that reaches beyond the AF's domains, as `^a.example` does.

Each repair mends one common slip. A guess is worth telling only if the mended entry stays within the domains, which
`confinement.py` decides.
"""

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

from pfdf.matching.regex_syntax import REGEX_TOKEN
from pfdf.matching.regexes import alternatives

_STAR_AFTER_HOST = re.compile(r"^(?P<up_to_host>(?:[^/]*://)?[^/]*\w)\.?\*(?=/|$)")
_LEADING_FLAGS = re.compile(r"^(?P<flags>\(\?i\))?")
_STARTS_WITH_AN_ANCHOR = re.compile(r"(\(\?i\))?(\((\?:)?)*(\^|\\A)")
# This finds the `.*` in `^https://.*\.a\.example/`.
_ANY_TEXT_IN_HOST = re.compile(r"(?P<before>:\\?/\\?/[^/]*?)(?<!\\)\.(?=[*+])")


class Repair(NamedTuple):
    """One change to an entry."""

    advice: str
    apply: Callable[[str], str]


class MendedEntry(NamedTuple):
    """An entry after some repairs."""

    entry: str
    advice: list[str]


def mended_entries(entry: str, domains: Collection[str], *, is_regex: bool, is_url: bool) -> Iterator[MendedEntry]:
    """Yield the entry with each combination of the repairs that change it, those with the fewest repairs first."""
    all_repairs = _repairs(domains, is_regex=is_regex, is_url=is_url)
    repairs = [repair for repair in all_repairs if repair.apply(entry) != entry]
    for count in range(1, len(repairs) + 1):
        for chosen_repairs in combinations(repairs, count):
            mended_entry = entry
            for repair in chosen_repairs:
                mended_entry = repair.apply(mended_entry)
            yield MendedEntry(mended_entry, [repair.advice for repair in chosen_repairs])


def _repairs(domains: Collection[str], *, is_regex: bool, is_url: bool) -> list[Repair]:
    add_dot = Repair("put a dot before the domain", partial(_add_dot, domains, r"\." if is_regex else "."))
    if not is_regex:
        return [add_dot, Repair("remove the * after the domain", partial(_STAR_AFTER_HOST.sub, r"\g<up_to_host>"))]
    repairs = [
        Repair(r"write ^ and $ for \A and \z", _use_common_anchors),
        Repair("write .* for the leading *", partial(re.sub, r"^\*", ".*")),
        Repair("escape each dot", _escape_dots),
        add_dot,
    ]
    if is_url:
        repairs += [
            Repair("keep the host's wildcard from matching /", partial(_ANY_TEXT_IN_HOST.sub, r"\g<before>[^/]")),
            Repair("begin with ^ and the scheme", partial(_in_each_alternative, _anchor_url_start)),
            Repair("end the host with /", partial(_in_each_alternative, _end_host)),
        ]
    else:
        repairs += [
            Repair("begin with ^", partial(_in_each_alternative, _anchor_start)),
            Repair("end with $", partial(_in_each_alternative, _anchor_end)),
        ]
    return repairs


def _add_dot(domains: Collection[str], dot: str, entry: str) -> str:
    """Put a dot between a wildcard and a domain: `*a.example` becomes `*.a.example`."""
    for domain in sorted(domains):
        domain_with_any_dots = domain.replace(".", r"\\?\.")
        entry = re.sub(rf"(?i)(?<=[*+])(?={domain_with_any_dots})", lambda _: dot, entry)
    return entry


def _use_common_anchors(entry: str) -> str:
    common_anchors = {r"\A": "^", r"\z": "$"}
    return "".join(common_anchors.get(token, token) for token in REGEX_TOKEN.findall(entry))


def _escape_dots(entry: str) -> str:
    """Escape each dot that is not repeated, since `.*` is meant as a wildcard."""
    tokens = REGEX_TOKEN.findall(entry)
    next_tokens = [*tokens[1:], ""]
    return "".join(
        r"\." if token == "." and not next_token.startswith(("*", "+", "{")) else token
        for token, next_token in zip(tokens, next_tokens, strict=True)
    )


def _in_each_alternative(change: Callable[[str], str], entry: str) -> str:
    return "|".join(map(change, alternatives(entry)))


def _anchor_start(source: str, start: str = "^") -> str:
    if _STARTS_WITH_AN_ANCHOR.match(source) or source.startswith("*"):  # `^*` is valid, but anchors nothing.
        return source
    return _LEADING_FLAGS.sub(rf"\g<flags>{start}", source)


def _anchor_url_start(source: str) -> str:
    if source.startswith("://"):
        return f"^https?{source}"
    has_scheme = "://" in source.replace("\\", "")
    return _anchor_start(source, "^" if has_scheme else "^https?://")


def _anchor_end(source: str) -> str:
    return source if source.endswith(("$", r"\z")) else f"{source}$"


def _end_host(source: str) -> str:
    return source if source.endswith(("$", r"\z", "/")) else f"{source.removesuffix('.*')}/"
