"""Reads geofeeds (RFC 8805), with lines such as `192.0.2.0/24,US,US-TX,Dallas,`.

The fields are the network, the country, the region, the city and the postal code. All but the first may be empty or
missing, and only the first is used.
"""

import re
from collections.abc import Collection

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.list_formats.entries import flow_filters
from pfdf.catalogue.list_formats.list_file import USUAL_COMMENT, ListFile, ListRule, NotExpressible, rules_at
from pfdf.catalogue.place import Place

# It must have a digit before a dot or a colon, since `face` is valid hex too.
_NETWORK = r'"?(?P<network>(?=[^,]*[0-9][.:]|[^,]*::)[0-9a-fA-F.:/]+)"?\s*'
_COUNTRY = r'\s*"?[a-zA-Z]{2}"?\s*'
_REGION = r'\s*"?[a-zA-Z]{2}-[a-zA-Z0-9]{1,3}"?\s*'  # ISO 3166-2
# Some publishers write `TX` or `Texas` for `US-TX`. A protocol in that field shows a row of a table instead.
_NO_PROTOCOL = r'(?![\s"]*(?i:tcp|udp|sctp|icmp|icmpv6|ip|any|esp|ah|gre|quic|https?)\b)'
_LOOSE_REGION = rf'{_NO_PROTOCOL}\s*"?([A-Z]{{2}}"?\s*|[^\W\d][^,\d]*(?=,[^,\d]*,[^,]*$))'
_EMPTY = r'[\s"]*'
_PORT = r"\s*[0-9]+\s*(,|$)"

# Any line of a file that is known to be a geofeed
_LINE = re.compile(rf"{_NETWORK}(,({_COUNTRY}|{_EMPTY})(,.*)?)?")
# A line that can be nothing else. `192.0.2.0/24,,tcp,443` is none: it was cut from a table, and means one port only.
_UNMISTAKABLE_LINE = re.compile(
    rf"{_NETWORK},({_COUNTRY}(,.*)?|{_EMPTY}(,({_REGION}|{_LOOSE_REGION}|{_EMPTY})(,(?!{_PORT}).*)?)?)"
)
# The RFC has no header row, but some publishers write one.
_HEADER = re.compile(r'"?(ip[ _]?)?(prefix|range|network)"?\s*,\s*"?(alpha2|country)[^.]*', re.IGNORECASE)
# A city's name is cut off like a comment, so that its spelling and its encoding cannot be faults.
_COMMENT_OR_LOCATION = re.compile(rf"{USUAL_COMMENT.pattern}|,(?=[^,]*[^\x00-\x7f])")


def is_own_line(line: str) -> bool:
    return bool(_UNMISTAKABLE_LINE.fullmatch(line))


def is_own_file(lines: Collection[str]) -> bool:
    """Tell whether all lines fit a geofeed, and at least half of them fit nothing else."""
    return all(_LINE.fullmatch(line) or _HEADER.fullmatch(line) for line in lines) and has_mostly_own_lines(lines)


def has_mostly_own_lines(lines: Collection[str]) -> bool:
    own_count = sum(1 for line in lines if is_own_line(line))
    return own_count > 0 and own_count >= len(lines) / 2


def read(file: ListFile) -> None:
    file.read_lines(read_line, _COMMENT_OR_LOCATION)


def read_line(place: Place, line: str) -> list[ListRule]:
    if _HEADER.fullmatch(line):
        raise NotExpressible("heading")
    match = _LINE.fullmatch(line)
    networks = parse_networks(match["network"]) if match else None
    if not networks:
        raise ValueError(f"expected a network and a country code, as in a geofeed, not {line[:80]!r}")
    return rules_at(place, flow_filters(networks))
