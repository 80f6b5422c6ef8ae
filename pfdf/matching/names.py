"""Host names and paths: the one form in which they are compared, which is their form on the wire, and who owns a name.

Whether the names below a domain belong to one party or to many is told by the Public Suffix List that the library
ships. Its ICANN section has the registries, such as `com` and `co.uk`. Its private section has the domains of companies
that give names to their customers, such as `github.io`.
"""

import re
from functools import cache
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import idna

# The lengths are those of RFC 1035 clause 2.3.4. A star passes here, and is judged afterwards.
_HOST_NAME = re.compile(r"(?=.{1,253}$)[a-z0-9_*-]{1,63}(\.[a-z0-9_*-]{1,63})*")
_ESCAPE_OR_UNPRINTABLE = re.compile(r"%[0-9a-fA-F]{2}|[^!-~]+")

MAX_QUOTED_CHARACTERS = 80
"""How much of a user's text an error message repeats."""


def wire_name(name: str, *, wildcards: bool = False) -> str:
    """Return a host name in lower case and Punycode, without a final dot.

    `Bücher.example.` becomes `xn--bcher-kva.example`. Raises ValueError for what is no host name, and for a name with
    a star unless `wildcards` is set.
    """
    ascii_name = name if name.isascii() else _punycode(name)
    normal_name = ascii_name.lower().removesuffix(".")
    if not _HOST_NAME.fullmatch(normal_name) or ("*" in normal_name and not wildcards):
        raise ValueError(f"{name[:MAX_QUOTED_CHARACTERS]!r} is not a host name")
    return normal_name


def _punycode(name: str) -> str:
    """Encode an international name. The result is empty if it has no encoding."""
    try:
        labels = idna.uts46_remap(name, std3_rules=False).split(".")
        # An ASCII label is left alone, because IDNA would refuse its stars and underscores.
        return ".".join(label if label.isascii() else idna.alabel(label).decode() for label in labels)
    except UnicodeError:
        return ""


def wire_path(path_and_query: str) -> str:
    """Return a URL's path and query in the normal form of RFC 3986 clause 6.2.2.

    That form has the fewest escapes, in upper case, and no `.` or `..` segments: `/a/../%78%2f` becomes `/x%2F`.
    """
    escaped = _ESCAPE_OR_UNPRINTABLE.sub(_normal_escape, path_and_query)
    path, question_mark, query = escaped.partition("?")
    if "/." in path:
        path = _without_dot_segments(path)
    return path + question_mark + query


def _normal_escape(match: re.Match[str]) -> str:
    """Decode an escape if it is needless, and escape characters that a URL cannot hold."""
    text = match[0]
    if text.startswith("%"):
        return quote(unquote_to_bytes(text), safe="")
    return quote(text, errors="replace")


def _without_dot_segments(path: str) -> str:
    segments = path.split("/")[1:]
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            kept = kept[:-1]
        elif segment != ".":
            kept.append(segment)
    if segments[-1] in (".", ".."):
        kept.append("")  # The path names a folder, so it ends with a slash.
    return "/" + "/".join(kept)


def has_one_owner(name: str) -> bool:
    """Whether all names below this one are one party's. That is not so of `com`, `co.uk` or `github.io`."""
    return "." in name and not _is_public_suffix(name, only_icann=False)


def is_registry(name: str) -> bool:
    """Whether this is a top-level domain, or a level below one at which anyone can register, such as `co.uk`."""
    return _is_public_suffix(name, only_icann=True)


def is_whole_registry(domain: str) -> bool:
    """Whether a domain is like `com` or `co.uk`, or is a top-level domain that the list does not know."""
    return "." not in domain or is_registry(domain)


def _is_public_suffix(name: str, *, only_icann: bool) -> bool:
    # Putting the list's names into Punycode takes most of the time of loading it, and few catalogues need that.
    suffixes = _suffix_list(only_icann=only_icann, with_punycode="xn--" in name.lower())
    return bool(suffixes.is_public(name))


@cache
def _suffix_list(*, only_icann: bool, with_punycode: bool) -> Any:
    """Load the list on first use, since most processes never need it. The library has no type hints."""
    from publicsuffixlist import PublicSuffixList

    return PublicSuffixList(accept_unknown=False, accept_encoded_idn=with_punycode, only_icann=only_icann)
