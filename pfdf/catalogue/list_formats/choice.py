"""Names the formats of lists, and decides on one for each file."""

import re
from collections.abc import Callable
from typing import NamedTuple

from pfdf.catalogue.list_formats import (
    adblock,
    dnsmasq,
    domain_sets,
    geofeed,
    hosts,
    mixed,
    plain,
    proxy_rules,
    sing_box,
)
from pfdf.catalogue.list_formats.list_file import USUAL_COMMENT, ListFile, is_cosmetic_rule

# Nearly every line of a plain list is like this, and no other format's can be. Testing for it first saves time.
_COMMON_PLAIN_LINE = re.compile(r"[a-z0-9][a-z0-9.:/-]*+( @[a-z!-]++)*+")


class ListFormat(NamedTuple):
    """One way of writing a list."""

    name: str
    """What `--list-format` and `--json` call it."""
    description: str
    """What a plan calls it, after the words `read as`."""
    read: Callable[[ListFile], None]

    @property
    def is_published(self) -> bool:
        """Whether such lists come from others. The operator writes the plain and mixed ones, and can mend a typo."""
        return self not in (PLAIN, MIXED)


PLAIN = ListFormat("plain", "a plain list", lambda file: file.read_lines(plain.read_line))
MIXED = ListFormat("mixed", "a list with lines of several formats", lambda file: file.read_lines(mixed.read_line))
HOSTS = ListFormat("hosts", "a hosts file", lambda file: file.read_lines(hosts.read_line))
ADBLOCK = ListFormat("adblock", "an Adblock list", lambda file: adblock.read(file, mixed.reader_for))
RULES = ListFormat("rules", "Clash or Surge rules", lambda file: file.read_lines(proxy_rules.read_line))
SURGE = ListFormat("surge", "a Surge domain set", lambda file: file.read_lines(domain_sets.read_surge_line))
CLASH = ListFormat("clash", "a Clash rule provider", domain_sets.read_clash)
SING_BOX = ListFormat("sing-box", "a sing-box rule set", sing_box.read)
GEOFEED = ListFormat("geofeed", "a geofeed", geofeed.read)
DNSMASQ = ListFormat("dnsmasq", "dnsmasq options", dnsmasq.read)

FORMATS_BY_NAME = {
    list_format.name: list_format
    for list_format in (PLAIN, MIXED, HOSTS, ADBLOCK, RULES, SURGE, CLASH, SING_BOX, GEOFEED, DNSMASQ)
}

_FORMATS_BY_LINE_READER: dict[object, ListFormat] = {
    plain.read_line: PLAIN,
    hosts.read_line: HOSTS,
    adblock.read_line: ADBLOCK,
    proxy_rules.read_line: RULES,
}


def choose_format(file: ListFile, requested: ListFormat | None) -> ListFormat:
    """Return the format to read a file in. YAML and JSON leave no doubt, so a `requested` one is for the others."""
    return structured_format(file.text) or requested or _guess_from_lines(file)


def structured_format(text: str) -> ListFormat | None:
    """Return the format of a list that is written in YAML or JSON, and None for any other text."""
    if domain_sets.is_clash_payload(text):
        return CLASH
    if sing_box.is_own_file(text):
        return SING_BOX
    return None


def _guess_from_lines(file: ListFile) -> ListFormat:
    lines = [_as_seen(line) for number, line in file.lines.items() if number not in file.headings]
    # One line is enough for these three, since it changes what the bare names around it mean.
    if any(line.startswith("+.") for line in lines):
        return CLASH
    if adblock.is_own_file(file.text):
        return ADBLOCK
    if adblock.has_title(file.text) and not domain_sets.is_mostly_surge_names(lines):
        return ADBLOCK
    if domain_sets.is_surge_file(lines):
        return SURGE
    agreed_format = _format_of_all(lines)
    if agreed_format is not MIXED:
        return agreed_format
    # A broken line does not make a hosts file, say, a mixed list.
    format_of_the_rest = _format_of_all([line for line in lines if not _fits_no_format(file, line)])
    return format_of_the_rest if format_of_the_rest.is_published else MIXED


def _fits_no_format(file: ListFile, line: str) -> bool:
    if not line or _format_of_line(line) is not PLAIN:
        return False
    try:
        plain.read_line(file.place, line)
    except ValueError:
        return True
    return False


def _format_of_all(lines: list[str]) -> ListFormat:
    """Return the format on which all lines agree, or else MIXED."""
    if geofeed.is_own_file(lines):
        return GEOFEED
    if dnsmasq.is_own_file(lines):
        return DNSMASQ
    formats = {_format_of_line(line) for line in lines if line}
    if len(formats) > 1:
        return MIXED
    return formats.pop() if formats else PLAIN


def _as_seen(line: str) -> str:
    """Return a line without its comment, and without the invisible characters that a paste may add."""
    if _COMMON_PLAIN_LINE.fullmatch(line) or is_cosmetic_rule(line):
        return line
    rule = USUAL_COMMENT.split(line, maxsplit=1)[0]
    with_plain_spaces = " ".join(rule.split())
    return "".join(filter(str.isprintable, with_plain_spaces)).strip()


def _format_of_line(line: str) -> ListFormat:
    if _COMMON_PLAIN_LINE.fullmatch(line):
        return PLAIN
    if is_cosmetic_rule(line):
        return ADBLOCK
    return _FORMATS_BY_LINE_READER.get(mixed.reader_for(line), MIXED)
