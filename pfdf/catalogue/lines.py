"""One line of a list, in any of the dialects. It becomes a rule only if all of it is understood, and never a wider one.

Functions here raise LeftOut for what is sound but no PFD can express, and ValueError for what is not understood.
"""

import re
from ipaddress import ip_network

from pfdf.catalogue.addresses import networks_of
from pfdf.matching.names import wire_name
from pfdf.matching.owners import is_registry
from pfdf.matching.patterns import domain_pattern, url_pattern, with_subdomains

Entry = tuple[str, str]
"""The member of a PFD, and the entry; for a flow, just its network."""

COSMETIC = re.compile(r"[^\s#]*(#[@$?%]*#|\$@?\$|#[\w*]+\()")
_OWN_HOST = re.compile(r"localhost\d?(\.localdomain\d?)?|local|broadcasthost|ip6-[a-z]+|0\.0\.0\.0")
_GEOFEED = re.compile(r'"?([0-9a-fA-F.:/]+)"?\s*,\s*("?[a-zA-Z]{2}"?\s*(,.*)?|[\s,"]*)')
_TYPED = re.compile(r"([A-Z][A-Z0-9-]+|(?:domain|host)-[a-z]+|ip6?-cidr6?)\s*,\s*(.*)")
_TYPES = {"": "full", "-SUFFIX": "domain", "-KEYWORD": "keyword", "-REGEX": "regexp"}


class LeftOut(Exception):
    """Its text names the kind of entry."""


def foreign_entries(line: str) -> list[Entry] | None:
    """For a line without its comment; None if it is in none of the dialects of other programs."""
    if line.startswith(("||", "|", "@@")):
        return _adblock(line)
    if re.match("(server|address|local|ipset|nftset)=/", line):
        raise LeftOut("dnsmasq option")
    if re.fullmatch(r"[-*=_~+]{2,}", line):
        raise LeftOut("heading")
    if networks := networks_of(line) if "," not in line and "@" not in line and "/" not in line else None:
        return flows(networks)
    if (found := _GEOFEED.fullmatch(line)) and (networks := networks_of(found[1])):
        return flows(networks)
    if found := _TYPED.fullmatch(line):
        return _clash(found[1].upper(), *(each.strip() for each in found[2].split(",")))
    address, *names = line.split()
    if names and names[0][0] != "@" and "/" not in address and networks_of(address.partition("%")[0]):
        return _hosts(address, names)
    return None


def is_geofeed(line: str) -> bool:
    return bool((found := _GEOFEED.fullmatch(line.strip())) and re.search("[0-9][.:]", found[1]))


def plain_entries(word: str) -> list[Entry]:
    """An address, or a rule as v2fly's domain-list-community writes it."""
    if networks := networks_of(word):
        return flows(networks)
    kind, _, value = word.partition(":") if ":" in word else ("domain", "", word.removeprefix("+."))
    return [("domainNames", _domain(kind.lower(), f"*{value}" if word[0] == "." else value))]


def payload_entries(item: str) -> list[Entry]:
    """In a Clash rule provider, a bare name is that name alone, and a star is one label."""
    if (found := foreign_entries(item)) is not None:
        return found
    if item.startswith(("+.", ".")) and "*" not in item:
        return plain_entries(item)
    if networks := networks_of(item):
        return flows(networks)
    name = host_name(item, wildcards=True)
    return [("domainNames", "^" + name.replace(".", r"\.").replace("*", "[^.]+") + "$" if "*" in name else name)]


def flows(networks: list[str]) -> list[Entry]:
    return [("flowDescriptions", each) for each in networks]


def url_entry(text: str) -> Entry:
    if url_pattern(text).kind == "regex" or re.search(r"\s", text):
        raise ValueError(f"{text[:80]!r} is not a plain URL")
    return "urls", text


def host_name(text: str, *, wildcards: bool = False) -> str:
    name = wire_name(text, wildcards=wildcards)
    if name.rpartition(".")[2].replace("-", "").isdecimal():
        raise ValueError(f"{text[:80]!r} is not a host name")
    return name


def is_on_the_internet(word: str) -> bool:
    """Whether a bare word is a name and not, as it may be in an Adblock list, a piece of a URL."""
    return bool(re.fullmatch(r"(\w[\w-]*\.)+[\w-]+", word)) and is_registry(word.lower().rpartition(".")[2])


def _adblock(line: str) -> list[Entry]:
    if line.startswith("@@"):
        raise LeftOut("exception")
    if not (found := re.fullmatch(r"\|\|((?:\*\.)?[\w.-]*\w)\^\|?(\$important)?", line)):
        raise LeftOut("Adblock rule with a path, a pattern or options")
    return plain_entries(found[1])


def _clash(kind: str, value: str, *options: str) -> list[Entry]:
    """What follows the value is a policy, or says whether to resolve names."""
    family, dash, form = kind.partition("-")
    if family in ("DOMAIN", "HOST") and dash + form in _TYPES and not (form == "REGEX" and options):
        return [("domainNames", _domain(_TYPES[dash + form], value))]
    if family in ("DOMAIN", "HOST") and form == "WILDCARD" and "?" not in value:
        return [("domainNames", host_name(value, wildcards=True))]
    if kind in ("IP-CIDR", "IP-CIDR6", "IP6-CIDR") and "src" not in options:
        return flows([str(ip_network(value, strict=False))])  # There, bits beyond the prefix mean nothing.
    raise LeftOut(f"{kind} rule")


def _hosts(address: str, words: list[str]) -> list[Entry]:
    """The address is where a name is sent, not what is meant. A name without a dot is an alias on that machine."""
    names = [host_name(word) for word in words if not _OWN_HOST.fullmatch(word.lower())]
    if names and not any("." in name for name in names) and not address.startswith(("127.", "0.", "::")):
        raise ValueError(f"only host names, as in a hosts file, or @attributes may follow an address, not {names[0]!r}")
    if names and not any("." in name for name in names):
        raise LeftOut("host name without a dot")
    return [("domainNames", name) for name in names if "." in name]


def _domain(kind: str, value: str) -> str:
    if kind == "domain":
        name = host_name(value, wildcards=True)
        return name if "*" in name else with_subdomains(name)
    if kind == "full":
        return host_name(value)
    if kind == "keyword" and re.fullmatch(r"[\w.-]+", value, re.ASCII):
        return ".*" + value.lower().replace(".", r"\.") + ".*"
    if kind == "regexp" and value:
        entry = value if domain_pattern(value).kind in ("regex", "subdomains") else f"({value})"
        if error := domain_pattern(entry).error:
            raise ValueError(f"not a valid regular expression: {error}")
        return entry
    raise ValueError(
        f"expected a name, an address, or domain:, full:, keyword:, regexp: or include:, not {kind[:40]}:{value[:60]}"
    )
