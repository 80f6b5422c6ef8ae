"""Reads lists in which people have pasted lines of several formats.

Some lines can mean only one thing wherever they stand, such as `0.0.0.0 a.example` or `DOMAIN,a.example`. Each of those
goes to the reader of its own format. All other lines, and so all bare names, are read in the plain format.
"""

from collections.abc import Sequence

from pfdf.catalogue.list_formats import adblock, dnsmasq, geofeed, hosts, plain, proxy_rules
from pfdf.catalogue.list_formats.list_file import (
    USUAL_COMMENT,
    LineReader,
    ListFile,
    ListRule,
    NotExpressible,
    Statement,
)
from pfdf.catalogue.place import Place


def read(file: ListFile) -> None:
    adblock.read_with_exceptions(file, read_line, USUAL_COMMENT)


def read_line(place: Place, line: str) -> Sequence[Statement]:
    read_in_its_format = reader_for(line)
    return read_in_its_format(place, line)


def reader_for(line: str) -> LineReader:
    """Return the reader of the format that a line's form shows, or else the plain one."""
    if adblock.is_own_line(line):
        return adblock.read_line
    if dnsmasq.is_own_line(line):
        return _leave_out_dnsmasq_option
    if geofeed.is_own_line(line):
        return geofeed.read_line
    if proxy_rules.is_own_line(line):
        return proxy_rules.read_line
    if hosts.is_own_line(line):
        return hosts.read_line
    return plain.read_line


def _leave_out_dnsmasq_option(_place: Place, _line: str) -> list[ListRule]:
    """Among other lines, `server=/a.example/192.0.2.53` may only say how to resolve a name, and not that it belongs."""
    raise NotExpressible("dnsmasq option")
