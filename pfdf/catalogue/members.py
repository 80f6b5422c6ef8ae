"""The members of an application and of a PFD, and the ways in which people spell them as keys and column titles."""

import re
from typing import NamedTuple

from pfdf.domain.pfds import FilterMember

DEFAULT_PFD_IDS: dict[FilterMember, str] = {"domainNames": "domains", "urls": "urls", "flowDescriptions": "flows"}
"""The PFD that a filter goes into if its file names none.

Traffic must fit every kind of filter that one PFD has. Each kind gets its own PFD, so that any one filter is enough.
"""

FILTER_MEMBERS = tuple(DEFAULT_PFD_IDS)

DN_PROTOCOLS = ("DNS_QNAME", "TLS_SNI", "TLS_SAN", "TLS_SCN")
"""The values of `dnProtocol`, as the standard's text spells them."""

# `ports` and `protocol` are no members of the standard's. They end up in flow descriptions.
_SPELLINGS_BY_MEMBER = {
    "domainNames": "domain domains domainname domainnames host hostname fqdn",
    "urls": "url urls",
    "flowDescriptions": "flow flows flowdescription flowdescriptions",
    "dnProtocol": "dnprotocol",
    "allowedDelay": "alloweddelay",
    "externalAppId": "application applications app appid applicationid externalappid",
    "pfdId": "pfd pfdid",
    "pfds": "pfds",
    "ports": "port ports portnumber portrange destinationport destinationports dstport serverport serverports",
    "protocol": "protocol protocols proto ipprotocol transport transportprotocol",
}
MEMBERS_BY_SPELLING = {
    spelling: member for member, spellings in _SPELLINGS_BY_MEMBER.items() for spelling in spellings.split()
}


class Filter(NamedTuple):
    """One domain name, URL or flow, with the list of a PFD that it belongs in."""

    member: FilterMember
    entry: str
    """For a flow, this may be just a network. The builder makes a flow description of it."""


def member_named(name: str) -> str | None:
    """Return the member that a key or a column's title stands for. Case, spaces and punctuation do not matter."""
    letters_and_digits = re.sub(r"[\W_]", "", name.lower())
    return MEMBERS_BY_SPELLING.get(letters_and_digits)


def is_dn_protocol(value: str) -> bool:
    """Tell whether this is a value of `dnProtocol`, in any case. The standard's YAML spells the last one TSL_SCN."""
    return value.upper() in (*DN_PROTOCOLS, "TSL_SCN")
