"""Reads an entry of `domainNames` or `urls` as a literal, a glob or a regular expression."""

import re
from contextlib import suppress
from typing import Literal, NamedTuple

from pfdf.matching.names import wire_name, wire_path
from pfdf.matching.regexes import alternatives, error_in, found_in, required_texts

PLAIN_NAME = re.compile(r"[a-z0-9_-]++(?:\.[a-z0-9_-]++)*+")
"""A literal that is written as it appears on the wire."""
_NAME_OR_GLOB = re.compile(r"(?!\.\*)[\w.*-]+")
_WITH_SUBDOMAINS = re.compile(r"\(\^\|\\\.\)((?:[a-z0-9_-]+\\\.)*[a-z0-9_-]+)\$")
_URL_REGEX = re.compile(r"^\^|\$$|[\\{}|]|\(\?|\)[?*+]|\.[*+]|(?<!//)\[")
_URL_PARTS = re.compile(r"(?:([a-z*][a-z0-9+.*-]*)://)?([^/?]*)(.*)", re.IGNORECASE | re.DOTALL)
_NAMED_ENDING = re.compile(r"(?<!\\)((?:\\\.[a-zA-Z0-9-]+)+)\$$")
__all__ = [
    "PLAIN_NAME",
    "Pattern",
    "alternatives",
    "domain_pattern",
    "named_ending",
    "required_texts",
    "url_pattern",
    "with_subdomains",
]


class Pattern(NamedTuple):
    kind: Literal["literal", "subdomains", "glob", "regex"]
    source: str
    """A host name for a literal or `subdomains` of a domain; otherwise the regular expression that it comes to."""
    example: str | None = None
    """Something that it matches, where that is plain."""
    is_name: bool = False
    host: str | None = None
    """Of a literal or a glob: the name, with any stars, and without a port."""
    path: str = ""

    def matches(self, text: str) -> bool:
        if self.is_name:
            return text == self.source or (self.kind == "subdomains" and text.endswith(f".{self.source}"))
        return found_in(self.source, text)

    @property
    def error(self) -> str | None:
        return None if self.is_name else error_in(self.source)


def with_subdomains(name: str) -> str:
    """The entry for a name and all below it, as the regular expression that the standard allows."""
    return r"(^|\.)" + name.replace(".", r"\.") + "$"


def domain_pattern(entry: str) -> Pattern:
    if PLAIN_NAME.fullmatch(entry):
        return Pattern("literal", entry, entry, True, entry)
    if found := _WITH_SUBDOMAINS.fullmatch(entry):
        name = found[1].replace("\\", "")
        return Pattern("subdomains", name, name, is_name=True)
    if entry and not _NAME_OR_GLOB.fullmatch(entry):
        return Pattern("regex", f"(?i){entry}")
    name = f"*{entry}" if entry.startswith(".") else entry
    with suppress(ValueError):
        name = wire_name(name, wildcards=True)
    if "*" in name:
        return Pattern("glob", f"^{_glob(name)}$", name.replace("*", "x"), host=name)
    return Pattern("literal", name, name, True, name)


def url_pattern(entry: str) -> Pattern:
    if entry[:1] == "^" or _URL_REGEX.search(entry):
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
    return Pattern(
        "glob" if "*" in entry else "literal", source, example, host=re.sub(r":\d+$", "", host) or "*", path=path
    )


def named_ending(entry: str) -> str | None:
    """The name below which all that a domain's glob or regular expression matches must lie, where that is plain."""
    if (glob := domain_pattern(entry).host) is not None:
        return glob.rpartition("*")[2].partition(".")[2] or None
    ending = len(alternatives(entry)) == 1 and _NAMED_ENDING.search(entry[-300:])
    return ending[1].replace("\\", "")[1:].lower() if ending else None


def _glob(text: str, star: str = ".*") -> str:
    return star.join(re.sub(r"[\\.+?()|\[\]{}^$]", r"\\\g<0>", part) for part in text.split("*"))
