r"""Reads an entry of `domainNames` or `urls` as a literal, a glob or a regular expression.

The standard does not say how to tell them apart, so the characters in the entry decide. docs/matching.md has the rules.

    entry               kind         source
    a.com               literal      a.com
    (^|\.)a\.com$       subdomains   a.com
    *.a.com             glob         ^.*\.a\.com$
    ^v\d\.a\.com$       regex        (?i)^v\d\.a\.com$
    https://a.com/v     literal      ^https://a\.com/v([/?&]|$)
"""

import re
from contextlib import suppress
from itertools import takewhile
from typing import Literal, NamedTuple

from pfdf.matching.names import wire_name, wire_path
from pfdf.matching.regex_engine import error_in, found_in
from pfdf.matching.regex_syntax import REGEX_TOKEN
from pfdf.matching.regexes import alternatives, required_texts

PLAIN_NAME = re.compile(r"[a-z0-9_-]++(?:\.[a-z0-9_-]++)*+")
"""Recognises a host name that is written as on the wire. Most entries are, so hot loops test for this first."""

# A leading `.*` is what people write in a regular expression, so it makes no glob.
_NAME_OR_GLOB = re.compile(r"(?!\.\*)[\w.*-]+")
# This recognises what `with_subdomains` writes.
_WITH_SUBDOMAINS = re.compile(r"\(\^\|\\\.\)(?P<escaped_name>(?:[a-z0-9_-]+\\\.)*[a-z0-9_-]+)\$")
# This finds the `\.a\.com` in `^v\d+\.a\.com$`.
_FINAL_LABELS = re.compile(r"(?<!\\)(?P<labels>(?:\\\.[a-zA-Z0-9-]+)+)\$$")
_MAX_FINAL_LABELS_CHARACTERS = 300  # The search for them takes quadratic time, so it sees only an entry's end.

_SIGN_OF_A_URL_REGEX = re.compile(
    r"""
      ^\^ | \$$         # an anchor
    | [\\{}|]           # an escape, a count or a choice
    | \(\? | \)[?*+]    # a group with flags, or a repeated one
    | \.[*+]            # any text
    | (?<!//)\[         # a character class, but not the bracket before an IPv6 address
    """,
    re.VERBOSE,
)
_URL_PARTS = re.compile(
    r"(?:(?P<scheme>[a-z*][a-z0-9+.*-]*)://)?(?P<authority>[^/?]*)(?P<path>.*)", re.IGNORECASE | re.DOTALL
)
_FINAL_PORT = re.compile(r":\d+$")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}
_SPECIAL_CHARACTER = re.compile(r"[\\.+?()|\[\]{}^$]")


class Pattern(NamedTuple):
    """An entry of `domainNames` or `urls`, ready to be compared with a host name or a URL."""

    kind: Literal["literal", "subdomains", "glob", "regex"]
    """`subdomains` is the regular expression for a name and all below it. It is so common that it is never compiled."""
    source: str
    """A host name if `is_name` is set, and otherwise the regular expression that the entry comes to."""
    example: str | None = None
    """Something that it matches. None for a regular expression."""
    is_name: bool = False
    """Whether it is a literal of `domainNames`, or of the kind `subdomains`."""
    host: str | None = None
    """For a literal or a glob, the host name, with any stars and without a port."""
    path: str = ""
    """For a literal or a glob of `urls`, the path and the query, with any stars."""

    def matches(self, text: str) -> bool:
        """Whether it matches a host name or a URL, which must be in its normal form."""
        if self.is_name:
            return text == self.source or (self.kind == "subdomains" and text.endswith(f".{self.source}"))
        return found_in(self.source, text)

    @property
    def error(self) -> str | None:
        """Why its regular expression is not valid, if so."""
        return None if self.is_name else error_in(self.source)

    @property
    def spelt_text(self) -> str:
        """The text that it spells out, without wildcards and without a scheme."""
        if self.kind == "regex":
            return "".join(required_texts(self.source)).split("://")[-1]
        host = self.host or self.source
        return (host + self.path).replace("*", "")


def with_subdomains(name: str) -> str:
    """Return the entry for a name and all below it, as the regular expression that the standard allows."""
    return r"(^|\.)" + name.replace(".", r"\.") + "$"


def domain_pattern(entry: str) -> Pattern:
    """Read an entry of `domainNames`. This never fails: an entry that is not valid matches nothing."""
    if PLAIN_NAME.fullmatch(entry):
        return Pattern("literal", entry, example=entry, is_name=True, host=entry)
    if match := _WITH_SUBDOMAINS.fullmatch(entry):
        name = match["escaped_name"].replace("\\", "")
        return Pattern("subdomains", name, example=name, is_name=True)
    if entry and not _NAME_OR_GLOB.fullmatch(entry):
        return Pattern("regex", f"(?i){entry}")

    name = f"*{entry}" if entry.startswith(".") else entry
    with suppress(ValueError):
        name = wire_name(name, wildcards=True)
    if "*" in name:
        return Pattern("glob", f"^{_glob_to_regex(name)}$", example=name.replace("*", "x"), host=name)
    return Pattern("literal", name, example=name, is_name=True, host=name)


def url_pattern(entry: str) -> Pattern:
    """Read an entry of `urls`. This never fails: an entry that is not valid matches nothing."""
    if entry.startswith("^") or _SIGN_OF_A_URL_REGEX.search(entry):  # The first test is only a short cut.
        return Pattern("regex", entry)
    scheme, authority, path = _normal_url_parts(entry)
    return Pattern(
        kind="glob" if "*" in entry else "literal",
        source=_url_regex(scheme, authority, path),
        example=_url_example(scheme, authority, path),
        host=_FINAL_PORT.sub("", authority) or "*",
        path=path,
    )


def enclosing_domain(entry: str) -> str | None:
    r"""Return the domain below which all lies that a glob or a regular expression of `domainNames` matches.

    That is `a.com` for `*cdn.a.com`, and for `^v\d+\.a\.com$`. It is None unless the entry plainly ends with one.
    """
    glob = domain_pattern(entry).host
    if glob is not None:
        return domain_after_stars(glob) or None
    if len(alternatives(entry)) > 1:
        return None
    if match := _FINAL_LABELS.search(entry[-_MAX_FINAL_LABELS_CHARACTERS:]):
        return match["labels"].replace("\\", "").removeprefix(".").lower()
    return None


def host_part(url: Pattern) -> str:
    r"""Return the part of a URL's expression that is about the host: `v\d\.a\.com` of `^https://v\d\.a\.com/x`.

    It may be cut within a group. So it serves to index the URL by its required texts, and not to be run.
    """
    after_scheme = url.source.replace(r"\/", "/").split("://", 1)[-1]
    tokens = REGEX_TOKEN.findall(after_scheme)
    return "".join(takewhile(lambda token: token not in ("/", ":"), tokens))


def domain_after_stars(glob: str) -> str:
    """Return the whole labels that follow a glob's last star: `a.com` for `*cdn.a.com`."""
    after_last_star = glob.rpartition("*")[2]
    return after_last_star.partition(".")[2]


def _normal_url_parts(entry: str) -> tuple[str, str, str]:
    """Return the scheme, the host with its port, and the path with its query. Each may be empty or have stars."""
    parts = _URL_PARTS.fullmatch(entry)
    assert parts  # Every part is optional.
    scheme = (parts["scheme"] or "").lower()
    authority = parts["authority"].lower()
    # URLs are compared without a default port, so `a.com:443` has to become `https://a.com`.
    for web_scheme, default_port in _DEFAULT_PORTS.items():
        if scheme in ("", web_scheme) and authority.endswith(default_port):
            scheme = web_scheme
            authority = authority.removesuffix(default_port)
    with suppress(ValueError):
        authority = wire_name(authority, wildcards=True)
    return scheme, authority, wire_path(parts["path"])


def _url_regex(scheme: str, authority: str, path: str) -> str:
    """Return the expression for a URL and all below it. A star in the scheme or in the host stays within that part."""
    scheme_regex = _glob_to_regex(scheme or "*", star="[a-z0-9+.-]*")
    authority_regex = _glob_to_regex(authority or "*", star="[^/]*")
    source = f"^{scheme_regex}://{authority_regex}{_glob_to_regex(path)}"
    if path.endswith(("/", "?", "=", "&", "*")):
        return source
    return source + "([/?&]|$)"  # So `/v` matches `/v/1` and `/v?x`, but not `/video`.


def _url_example(scheme: str, authority: str, path: str) -> str:
    example_scheme = scheme.replace("*", "s") if scheme.strip("*") else "https"  # `http*` gives `https`.
    return f"{example_scheme}://{authority or 'x'}{path or '/'}".replace("*", "x")


def _glob_to_regex(glob: str, star: str = ".*") -> str:
    """Escape a glob's text, and put the expression `star` in place of each star."""
    return star.join(_SPECIAL_CHARACTER.sub(r"\\\g<0>", text) for text in glob.split("*"))
