"""Turns one line of a list into filters, whichever program's dialect it is in.

A list is a file that holds one application, and a filter is one domain name, URL or flow for its PFDs.

A line becomes a filter only if all of it is understood, and never a wider one than it states. The functions here raise
NotExpressible for a line that is sound but that no PFD can express, and ValueError for one that is not understood.

The plain dialect is that of v2fly's domain-list-community, with addresses added. The foreign ones are those of
Adblock, Clash and Surge, hosts files and geofeeds (RFC 8805).
"""

import re
from ipaddress import ip_network

from pfdf.catalogue.addresses import parse_networks
from pfdf.catalogue.members import Filter
from pfdf.matching.names import wire_name
from pfdf.matching.owners import is_registry
from pfdf.matching.patterns import domain_pattern, with_subdomains

_UNDERLINE = re.compile(r"[-*=_~+]{2,}")
_DNSMASQ_OPTION = re.compile("(server|address|local|ipset|nftset)=/")

# A network and a comma, and then either a country code with perhaps more fields, or only empty fields
_GEOFEED_LINE = re.compile(r'"?(?P<network>[0-9a-fA-F.:/]+)"?\s*,\s*("?[a-zA-Z]{2}"?\s*(,.*)?|[\s,"]*)')

# The names that a hosts file gives to the machine itself
_OWN_HOST_NAME = re.compile(r"localhost\d?(\.localdomain\d?)?|local|broadcasthost|ip6-[a-z]+|0\.0\.0\.0")
_STARTS_OF_BLOCKING_ADDRESSES = ("127.", "0.", "::")  # A hosts file blocks a name by sending it to one of these.

_ADBLOCK_DOMAIN_RULE = re.compile(r"\|\|(?P<name>(?:\*\.)?[\w.-]*\w)\^\|?(\$important)?")  # `||example.com^`
_ADBLOCK_COSMETIC_RULE = re.compile(r"[^\s#]*(#[@$?%]*#|\$@?\$|#[\w*]+\()")  # `example.com##.banner` and its kin
_STARTS_OF_URL_PIECES = tuple("./-_&?=")
_DOTTED_NAME = re.compile(r"(\w[\w-]*\.)+[\w-]+")
_PREFIXED_RULE_OR_IPV4 = re.compile(r"(domain|full|keyword|regexp|include):|[\d.]+(/\d+)?$")

# `DOMAIN-SUFFIX,example.com,Proxy`. Only the types that we know may be in lower case.
_CLASH_RULE = re.compile(r"(?P<type>[A-Z][A-Z0-9-]+|(?:domain|host)-[a-z]+|ip6?-cidr6?)\s*,\s*(?P<arguments>.*)")
_CLASH_NETWORK_TYPES = ("IP-CIDR", "IP-CIDR6", "IP6-CIDR")
_V2FLY_KINDS_BY_CLASH_TYPE = {
    "DOMAIN": "full",
    "DOMAIN-SUFFIX": "domain",
    "DOMAIN-KEYWORD": "keyword",
    "DOMAIN-REGEX": "regexp",
    "HOST": "full",
    "HOST-SUFFIX": "domain",
    "HOST-KEYWORD": "keyword",
    "HOST-REGEX": "regexp",
}

ADBLOCK_PATTERN = "Adblock rule with a path, a pattern or options"
"""What the note on left-out lines calls an Adblock rule that blocks something other than a whole domain."""


class NotExpressible(Exception):
    """A line is sound, but no PFD can express it. The text names the kind of line, for a note that counts them."""


def plain_filters(word: str) -> list[Filter]:
    """Read an address, or a rule such as `full:example.com`. A bare name stands for itself and its subdomains."""
    if networks := parse_networks(word):
        return flow_filters(networks)
    if ":" in word:
        kind, _, value = word.partition(":")
    else:
        kind = "domain"
        value = word.removeprefix("+.")
    if word.startswith("."):  # `.example.com` means only the names below example.com.
        value = f"*{value}"
    return [Filter("domainNames", _domain_entry(kind.lower(), value))]


def foreign_filters(line: str) -> list[Filter] | None:
    """Read a line, without its comment, in a foreign dialect. Returns None if it is in none of them."""
    if line.startswith(("|", "@@")):
        return _adblock_filters(line)
    if _DNSMASQ_OPTION.match(line):
        raise NotExpressible("dnsmasq option")
    if _UNDERLINE.fullmatch(line):
        raise NotExpressible("heading")
    if networks := _address_line_networks(line) or _geofeed_networks(line):
        return flow_filters(networks)
    if match := _CLASH_RULE.fullmatch(line):
        value, *options = [argument.strip() for argument in match["arguments"].split(",")]
        return _clash_filters(match["type"].upper(), value, options)
    first_word, *other_words = line.split()
    if _is_hosts_line(first_word, other_words):
        return _hosts_filters(first_word, other_words)
    return None


def clash_payload_filters(item: str) -> list[Filter]:
    """Read an item of a Clash rule provider. There, a bare name is that name alone, and a star is one label."""
    filters = foreign_filters(item)
    if filters is not None:
        return filters
    if item.startswith(("+.", ".")) and "*" not in item:
        return plain_filters(item)
    if networks := parse_networks(item):
        return flow_filters(networks)
    name = host_name(item, wildcards=True)
    if "*" not in name:
        return [Filter("domainNames", name)]
    expression = name.replace(".", r"\.").replace("*", "[^.]+")
    return [Filter("domainNames", f"^{expression}$")]


def flow_filters(networks: list[str]) -> list[Filter]:
    return [Filter("flowDescriptions", network) for network in networks]


def host_name(text: str, *, wildcards: bool = False) -> str:
    """Return a name as DNS carries it. One whose last label is a number is refused, as a mistyped address."""
    name = wire_name(text, wildcards=wildcards)
    _, _, last_label = name.rpartition(".")
    if last_label.replace("-", "").isdecimal():
        raise ValueError(f"{text[:80]!r} is not a host name")
    return name


def is_geofeed_line(line: str) -> bool:
    """Tell whether a line is a geofeed's. Its first field must have a digit, since `face,de` is valid hex too."""
    match = _GEOFEED_LINE.fullmatch(line.strip())
    return bool(match and re.search("[0-9][.:]", match["network"]))


def is_cosmetic_rule(line: str) -> bool:
    """Tell whether a line is an Adblock rule that hides part of a page, and so blocks no traffic."""
    return bool(_ADBLOCK_COSMETIC_RULE.match(line))


def starts_like_url_piece(line: str) -> bool:
    """Tell whether a line of an Adblock list starts as only a piece of a URL can, such as `/banner/` or `.gif`."""
    return line.startswith(_STARTS_OF_URL_PIECES)


def is_clearly_plain_rule(line: str) -> bool:
    """Tell whether a line can only be a plain rule, even in an Adblock list, where `ads.js` is a piece of a URL."""
    _, _, last_label = line.lower().rpartition(".")
    if _DOTTED_NAME.fullmatch(line) and is_registry(last_label):
        return True
    return bool(_PREFIXED_RULE_OR_IPV4.match(line))


def _address_line_networks(line: str) -> list[str] | None:
    """Read a line that is one address or range. A range may have spaces, and must not pass for a hosts file's line."""
    if "," in line or "@" in line or "/" in line:
        return None
    return parse_networks(line)


def _geofeed_networks(line: str) -> list[str] | None:
    match = _GEOFEED_LINE.fullmatch(line)
    return parse_networks(match["network"]) if match else None


def _adblock_filters(line: str) -> list[Filter]:
    if line.startswith("@@"):
        raise NotExpressible("exception")
    match = _ADBLOCK_DOMAIN_RULE.fullmatch(line)
    if not match:
        raise NotExpressible(ADBLOCK_PATTERN)
    return plain_filters(match["name"])


def _clash_filters(rule_type: str, value: str, options: list[str]) -> list[Filter]:
    """Read a rule of Clash or Surge. Most `options` name a policy or say whether to resolve names, and are ignored."""
    kind = _V2FLY_KINDS_BY_CLASH_TYPE.get(rule_type)
    # A comma may be part of a regular expression, so it is not known where one with options ends.
    is_ambiguous = kind == "regexp" and bool(options)
    if kind and not is_ambiguous:
        return [Filter("domainNames", _domain_entry(kind, value))]
    if rule_type in ("DOMAIN-WILDCARD", "HOST-WILDCARD") and "?" not in value:
        return [Filter("domainNames", host_name(value, wildcards=True))]
    if rule_type in _CLASH_NETWORK_TYPES and "src" not in options:  # With `src`, the address is the client's.
        network = ip_network(value, strict=False)  # For Clash, bits beyond the prefix mean nothing.
        return flow_filters([str(network)])
    raise NotExpressible(f"{rule_type} rule")


def _is_hosts_line(first_word: str, other_words: list[str]) -> bool:
    """Tell whether these words are one address followed by names, rather than by the @attributes of a plain rule."""
    if not other_words or other_words[0].startswith("@") or "/" in first_word:
        return False
    address, _, _zone = first_word.partition("%")  # As in `fe80::1%lo0`
    return bool(parse_networks(address))


def _hosts_filters(address: str, words: list[str]) -> list[Filter]:
    """Read a line of a hosts file. Only its names are meant; the address is merely where they are sent.

    A name without a dot is an alias on that machine, and is skipped.
    """
    names = [host_name(word) for word in words if not _OWN_HOST_NAME.fullmatch(word.lower())]
    dotted_names = [name for name in names if "." in name]
    if names and not dotted_names:
        if address.startswith(_STARTS_OF_BLOCKING_ADDRESSES):
            raise NotExpressible("host name without a dot")
        raise ValueError(f"only host names, as in a hosts file, or @attributes may follow an address, not {names[0]!r}")
    return [Filter("domainNames", name) for name in dotted_names]


def _domain_entry(kind: str, value: str) -> str:
    """Return the entry of `domainNames` that matches the same names as v2fly's rule `kind:value`."""
    if kind == "domain":
        name = host_name(value, wildcards=True)
        return name if "*" in name else with_subdomains(name)
    if kind == "full":
        return host_name(value)
    if kind == "keyword" and re.fullmatch(r"[\w.-]+", value, re.ASCII):
        escaped = value.lower().replace(".", r"\.")
        return f".*{escaped}.*"
    if kind == "regexp" and value:
        return _regular_expression_entry(value)
    raise ValueError(
        f"expected a name, an address, or domain:, full:, keyword:, regexp: or include:, not {kind[:40]}:{value[:60]}"
    )


def _regular_expression_entry(expression: str) -> str:
    """Check a regular expression, and put it in parentheses if it would otherwise be taken for a plain name."""
    is_recognisable = domain_pattern(expression).kind in ("regex", "subdomains")
    entry = expression if is_recognisable else f"({expression})"
    if error := domain_pattern(entry).error:
        raise ValueError(f"not a valid regular expression: {error}")
    return entry
