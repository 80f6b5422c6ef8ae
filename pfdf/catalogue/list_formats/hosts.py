"""Reads hosts files, with lines such as `0.0.0.0 ads.example.com`.

Only the names are meant, each without its subdomains. The address is merely where they are sent.
"""

import re

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.list_formats.entries import host_name
from pfdf.catalogue.list_formats.list_file import ListRule, NotExpressible, rules_at
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place

_LINE = re.compile(
    r"""
    (?P<address> [0-9.]+ | [0-9a-fA-F]*:[0-9a-fA-F.]*:[0-9a-fA-F:.]* )
    (%\S*)? \s++                              # perhaps a zone, as in `fe80::1%lo0`
    (?! [@&] | [\u2013-]\s*[0-9a-fA-F.:]+$ )  # no plain rule's attribute or affiliation, and not the rest of a range
    (?P<names>.+)
    """,
    re.VERBOSE,
)
# The names that a hosts file gives to the machine itself
_OWN_HOST_NAME = re.compile(r"localhost\d?(\.localdomain\d?)?|local|broadcasthost|ip6-[a-z]+|0\.0\.0\.0")
_STARTS_OF_BLOCKING_ADDRESSES = ("127.", "0.", "::")  # A hosts file blocks a name by sending it to one of these.


def is_own_line(line: str) -> bool:
    return bool(_LINE.fullmatch(line))


def read_line(place: Place, line: str) -> list[ListRule]:
    """Read a line. A name without a dot is an alias on that machine, and is skipped."""
    match = _LINE.fullmatch(line)
    if not match or not parse_networks(match["address"]):
        raise ValueError(f"expected an address and host names, as in a hosts file, not {line[:80]!r}")
    names = [host_name(word) for word in match["names"].split() if not _OWN_HOST_NAME.fullmatch(word.lower())]
    dotted_names = [name for name in names if "." in name]
    if names and not dotted_names:
        if match["address"].startswith(_STARTS_OF_BLOCKING_ADDRESSES):
            raise NotExpressible("host name without a dot")
        raise ValueError(f"only host names, as in a hosts file, or @attributes may follow an address, not {names[0]!r}")
    return rules_at(place, [Filter("domainNames", name) for name in dotted_names])
