"""Reads an entry of `domainNames` or `urls` as a literal, a glob or a regular expression.

RE2 runs them all, in time linear in the text, so no pattern can hang anything.
"""

import re
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import re2

from pfdf.matching.names import wire_name, wire_path

_PLAIN_NAME = re.compile(r"(?!\.\*)[\w.*-]+")
_WITH_SUBDOMAINS = re.compile(r"\(\^\|\\\.\)((?:[a-z0-9_-]+\\\.)*[a-z0-9_-]+)\$")
_URL_REGEX = re.compile(r"^\^|\$$|[\\{}|]|\(\?|\)[?*+]|\.[*+]|(?<!//)\[")
_URL_PARTS = re.compile(r"(?:([a-z*][a-z0-9+.*-]*)://)?([^/?]*)(.*)", re.IGNORECASE | re.DOTALL)
_TOKENS = re.compile(r"\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\{\d+,?\d*\}|.", re.DOTALL)
_OPTIONS = re2.Options()
_OPTIONS.log_errors, _OPTIONS.never_capture, _OPTIONS.max_mem = False, True, 1 << 20


class Pattern(NamedTuple):
    kind: Literal["literal", "subdomains", "glob", "regex"]
    source: str
    """A host name for a literal or `subdomains` of a domain; otherwise the regular expression that it comes to."""
    example: str | None = None
    """Something that it matches, where that is plain."""
    is_name: bool = False

    def matches(self, text: str) -> bool:
        if self.is_name:
            return text == self.source or (self.kind == "subdomains" and text.endswith(f".{self.source}"))
        program = _compiled(self.source)
        return not isinstance(program, str) and program.search(text) is not None

    @property
    def error(self) -> str | None:
        program = None if self.is_name else _compiled(self.source)
        return program if isinstance(program, str) else None


def with_subdomains(name: str) -> str:
    """The entry for a name and all below it, as the regular expression that the standard allows."""
    return r"(^|\.)" + name.replace(".", r"\.") + "$"


def domain_pattern(entry: str) -> Pattern:
    if found := _WITH_SUBDOMAINS.fullmatch(entry):
        name = found[1].replace("\\", "")
        return Pattern("subdomains", name, name, is_name=True)
    if entry and not _PLAIN_NAME.fullmatch(entry):
        return Pattern("regex", f"(?i){entry}")
    name = f"*{entry}" if entry.startswith(".") else entry
    with suppress(ValueError):
        name = wire_name(name, wildcards=True)
    if "*" in name:
        return Pattern("glob", f"^{_glob(name)}$", name.replace("*", "x"))
    return Pattern("literal", name, name, is_name=True)


def url_pattern(entry: str) -> Pattern:
    if _URL_REGEX.search(entry):
        return Pattern("regex", entry)
    parts = _URL_PARTS.fullmatch(entry)
    assert parts
    scheme, host, path = (parts[1] or "").lower(), parts[2].lower(), wire_path(parts[3])
    for usual, port in (("http", ":80"), ("https", ":443")):
        if scheme in ("", usual) and host.endswith(port):
            scheme, host = usual, host.removesuffix(port)
    with suppress(ValueError):
        host = wire_name(host, wildcards=True)
    # A star in the host stays within the host. A path matches what lies below it.
    source = f"^{_glob(scheme or '*', '[a-z0-9+.-]*')}://{_glob(host or '*', '[^/]*')}{_glob(path)}"
    source += "" if path.endswith(("/", "?", "=", "&", "*")) else "([/?&]|$)"
    example = f"{scheme.replace('*', 's') if scheme.strip('*') else 'https'}://{host or 'x'}{path or '/'}".replace(
        "*", "x"
    )
    return Pattern("glob" if "*" in entry else "literal", source, example)


def alternatives(source: str) -> list[str]:
    """A regular expression, split at each `|` that is in no group."""
    parts, depth = [""], 0
    for token in _TOKENS.findall(source):
        depth += (token == "(") - (token == ")")
        if token == "|" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def required_texts(source: str) -> list[str]:
    """Stretches of text, in lower case, that whatever matches a regular expression must contain."""
    runs, depth = [""], 0
    for token in _TOKENS.findall(source):
        depth += (token == "(") - (token == ")")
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


def _glob(text: str, star: str = ".*") -> str:
    return star.join(re.sub(r"[\\.+?()|\[\]{}^$]", r"\\\g<0>", part) for part in text.split("*"))


@lru_cache(maxsize=1024)
def _compiled(source: str) -> Any:
    """The program, or why there is none."""
    try:
        return re2.compile(source, _OPTIONS)
    except re2.error as error:
        reason = error.args[0]
        return (reason.decode(errors="replace") if isinstance(reason, bytes) else str(reason))[:120]
