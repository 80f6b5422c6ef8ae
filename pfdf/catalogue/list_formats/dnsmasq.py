"""Reads dnsmasq's options for domains, such as `server=/a.example/b.example/192.0.2.53`.

Each domain stands for itself and its subdomains. What dnsmasq is to do with them does not matter.
"""

import re
from collections.abc import Collection

from pfdf.catalogue.list_formats.entries import domain_filter
from pfdf.catalogue.list_formats.list_file import COMMENT_AFTER_SPACE, ListFile, ListRule, NotExpressible, rules_at
from pfdf.catalogue.place import Place

_OPTION_FOR_DOMAINS = re.compile(r"(?P<option>server|address|local|ipset|nftset)=/(?P<arguments>.*)")
# Such as `cache-size=1000` or `no-resolv`. A word without a hyphen, or in Punycode, may be a top-level domain.
_ANY_OPTION = re.compile(r"[a-z][a-z0-9-]*=.*|[a-z]+(-[a-z0-9]+)+")


def is_own_line(line: str) -> bool:
    return bool(_OPTION_FOR_DOMAINS.match(line))


def is_own_file(lines: Collection[str]) -> bool:
    """Tell whether three lines in four are options, and one of them names a domain."""
    if not any(is_own_line(line) for line in lines):
        return False
    option_count = sum(1 for line in lines if _ANY_OPTION.fullmatch(line))
    return option_count >= len(lines) * 3 / 4


def read(file: ListFile) -> None:
    file.read_lines(_read_line, COMMENT_AFTER_SPACE)


def _read_line(place: Place, line: str) -> list[ListRule]:
    if not _ANY_OPTION.fullmatch(line):
        raise ValueError(f"expected one of dnsmasq's options, not {line[:80]!r}")
    match = _OPTION_FOR_DOMAINS.fullmatch(line)
    if not match:
        raise NotExpressible("dnsmasq option")
    *domains, target = match["arguments"].split("/")
    if not domains:
        raise ValueError(f"a slash must follow the domain in {line[:80]!r}")
    if match["option"] in ("server", "local") and target == "#":  # This sends them to the usual servers after all.
        raise NotExpressible("exception")
    if "#" in domains or "" in domains:  # These stand for all names, and for those without a dot.
        raise NotExpressible("dnsmasq option")
    return rules_at(place, [domain_filter(domain.removeprefix(".")) for domain in domains])
