"""Names the formats of lists, and decides on one for each file.

A format that somebody states is taken. Otherwise it is guessed from how many lines have each form, so that a stray line
cannot change what the others mean. The formats differ on bare names and leading dots, so a guess on those is reported.
"""

import re
from collections import Counter
from collections.abc import Callable
from enum import Enum, auto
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
from pfdf.catalogue.place import Place

# Nearly every line of a plain list is like this, and no other format's can be. Testing for it first saves time.
_COMMON_PLAIN_LINE = re.compile(r"[a-z0-9][a-z0-9.:/-]*+( @[a-z!-]++)*+")
_NAME = re.compile(r"(?P<mark>\+?\.)?(?P<name>(?:[\w*-]++\.)*+(?![\d*-]++$)[\w*-]++|(?<=\+\.)[\w.*-]++)")
_FORMAT_COMMENT = re.compile(r"(?mi)^[ \t]*(?:[#!;]|//)[ \t]*list-format[ \t]*:(?P<name>.*)")

_MAX_RIVALS_PER_SIGN = 20  # With more lines against each of them, the lines of a form are strays.
_MAX_LINES_FOR_ONE_SIGN = 4  # In a longer list, a single line of a form is always a stray.
_NEARLY_ALL = 0.9

_WITH_SUBDOMAINS = "bare names include their subdomains; if they are exact names, use --list-format surge or clash"
_WITHOUT_SUBDOMAINS = "bare names do not include their subdomains; if they should, use --list-format plain"
_ONLY_SUBDOMAINS = "a leading dot means only the subdomains; if it means the name too, use --list-format surge"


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
MIXED = ListFormat("mixed", "a list with lines of several formats", mixed.read)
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
    geofeed.read_line: GEOFEED,
}


class Choice(NamedTuple):
    """The format to read a file in."""

    list_format: ListFormat
    guesses: dict[str, Place]
    """The meanings that are only guessed, as sentences for the user, each with the first line that it holds for."""


class _Form(Enum):
    """What a line looks like, as far as that tells the formats apart."""

    BARE_NAME = auto()  # a.example
    DOT_NAME = auto()  # .a.example
    DOT_WORD = auto()  # .ua, which plain lists have too, or Adblock's .gif
    PLUS_NAME = auto()  # +.a.example
    ONLY_PLAIN = auto()  # full:a.example, or a.example @ads
    ADBLOCK_RULE = auto()  # ||a.example^
    OTHER = auto()


def format_named(name: str) -> ListFormat:
    """Return the format that a catalogue or a list names. Raises ValueError."""
    if name.lower() not in FORMATS_BY_NAME:
        raise ValueError(f"{name[:40]!r} is no list format; expected {', '.join(FORMATS_BY_NAME)}")
    return FORMATS_BY_NAME[name.lower()]


def choose_format(file: ListFile, *, of_source: ListFormat | None, of_run: ListFormat | None) -> Choice:
    """Choose a file's format. `of_source` is what a catalogue states for it, and `of_run` is `--list-format`."""
    if known_format := structured_format(file.text) or of_source or _format_in_comment(file) or of_run:
        return Choice(known_format, {})
    if adblock.has_autoproxy_header(file.text):
        return Choice(ADBLOCK, {})
    lines = {number: _as_seen(line) for number, line in file.lines.items() if number not in file.headings}
    forms = {number: _form_of(line) for number, line in lines.items()}
    list_format = _guess_format(file, list(lines.values()), Counter(forms.values()))
    return Choice(list_format, _guessed_meanings(file, list_format, forms))


def structured_format(text: str) -> ListFormat | None:
    """Return the format of a list that is written in YAML or JSON, and None for any other text."""
    if domain_sets.is_clash_payload(text):
        return CLASH
    if sing_box.is_own_file(text):
        return SING_BOX
    return None


def _format_in_comment(file: ListFile) -> ListFormat | None:
    """Return the format that a list states for itself, in a comment such as `# list-format: surge`."""
    match = _FORMAT_COMMENT.search(file.text)
    if not match:
        return None
    try:
        return format_named(match["name"].strip())
    except ValueError as error:
        line = file.text.count("\n", 0, match.start()) + 1
        file.builder.add_fault(file.place.at_line(line), str(error))
        return None


def _guess_format(file: ListFile, lines: list[str], counts: Counter[_Form]) -> ListFormat:
    if dnsmasq.is_own_file(lines):
        return DNSMASQ

    bare_count = counts[_Form.BARE_NAME]
    dot_count = counts[_Form.DOT_NAME] + counts[_Form.DOT_WORD]
    plain_count = counts[_Form.ONLY_PLAIN]
    adblock_count = counts[_Form.ADBLOCK_RULE]
    if _outweighs(counts[_Form.PLUS_NAME], max(bare_count, dot_count, plain_count, adblock_count), len(lines)):
        return CLASH
    if _outweighs(adblock_count, max(bare_count, dot_count, plain_count), len(lines)):
        return ADBLOCK

    format_of_lines = _format_of_lines(file, lines)
    if format_of_lines.is_published:
        return format_of_lines
    has_title = adblock.has_title(file.text)
    if _is_surge_set(counts, has_title=has_title):
        return SURGE
    # A title is enough for an Adblock list only if some line may be a piece of a URL, or is broken.
    if has_title and (dot_count > bare_count or any(_fits_no_format(file, line) for line in lines)):
        return ADBLOCK
    return format_of_lines


def _is_surge_set(counts: Counter[_Form], *, has_title: bool) -> bool:
    bare_count = counts[_Form.BARE_NAME]
    dot_count = counts[_Form.DOT_NAME] + counts[_Form.DOT_WORD]
    if dot_count <= counts[_Form.ONLY_PLAIN]:
        return False
    if counts[_Form.DOT_NAME] == 0 and dot_count < bare_count:
        return False
    if has_title and counts[_Form.DOT_NAME] + bare_count <= counts.total() / 2:
        return False  # The dots may belong to Adblock's pieces of URLs, such as `.banner.js`.
    return _outweighs(dot_count, bare_count, counts.total())


def _outweighs(sign_count: int, rival_count: int, line_count: int) -> bool:
    """Tell whether the lines that show a format are enough against those whose meaning that format would change."""
    if sign_count <= 1:
        return sign_count == 1 and rival_count <= 1 and line_count <= _MAX_LINES_FOR_ONE_SIGN
    return rival_count <= sign_count * _MAX_RIVALS_PER_SIGN


def _guessed_meanings(file: ListFile, list_format: ListFormat, forms: dict[int, _Form]) -> dict[str, Place]:
    """Say what a guessed format makes of the lines that another format would read differently."""
    meanings_by_form = {}
    if list_format in (SURGE, CLASH):
        meanings_by_form[_Form.BARE_NAME] = _WITHOUT_SUBDOMAINS
    elif list_format in (PLAIN, MIXED, ADBLOCK) and _Form.ONLY_PLAIN not in forms.values():
        meanings_by_form[_Form.BARE_NAME] = _WITH_SUBDOMAINS
    if list_format in (PLAIN, MIXED, CLASH):
        meanings_by_form[_Form.DOT_NAME] = _ONLY_SUBDOMAINS
    guesses = {}
    for number, form in forms.items():
        if meaning := meanings_by_form.pop(form, None):
            guesses[meaning] = file.place.at_line(number)
    return guesses


def _form_of(line: str) -> _Form:
    if match := _NAME.fullmatch(line):
        has_several_labels = "." in match["name"]
        if match["mark"] == "+.":
            return _Form.PLUS_NAME
        if match["mark"] == ".":
            return _Form.DOT_NAME if has_several_labels else _Form.DOT_WORD
        return _Form.BARE_NAME if has_several_labels and "*" not in line else _Form.OTHER
    if adblock.is_own_line(line) or is_cosmetic_rule(line):
        return _Form.ADBLOCK_RULE
    return _Form.ONLY_PLAIN if plain.has_prefix(line) or " @" in line else _Form.OTHER


def _format_of_lines(file: ListFile, lines: list[str]) -> ListFormat:
    """Choose among the formats whose lines mean the same in a mixed list."""
    agreed_format = _format_of_all(lines)
    if agreed_format is not MIXED:
        return agreed_format
    # A broken line does not make a hosts file, say, a mixed list, in which it would be a fault.
    sound_lines = [line for line in lines if not _fits_no_format(file, line)]
    if len(sound_lines) == len(lines):
        return MIXED
    format_of_the_rest = _format_of_all(sound_lines, share=_NEARLY_ALL)
    return format_of_the_rest if format_of_the_rest.is_published else MIXED


def _fits_no_format(file: ListFile, line: str) -> bool:
    if not line or _format_of_line(line) is not PLAIN:
        return False
    try:
        plain.read_line(file.place, line)
    except ValueError:
        return True
    return False


def _format_of_all(lines: list[str], share: float = 1) -> ListFormat:
    """Return the format on which all lines agree, or this share of them, or else MIXED."""
    if geofeed.is_own_file(lines):
        return GEOFEED
    if dnsmasq.is_own_file(lines):
        return DNSMASQ
    counts = Counter(_format_of_line(line) for line in lines if line)
    if not counts:
        return PLAIN
    commonest, count = counts.most_common(1)[0]
    return commonest if count >= share * counts.total() else MIXED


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
