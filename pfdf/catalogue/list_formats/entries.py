"""Makes filters of the kinds of rule that most list formats have. Each function raises ValueError for a bad value."""

import re
from ipaddress import ip_network

from pfdf.catalogue.members import Filter
from pfdf.matching.names import wire_name
from pfdf.matching.patterns import domain_pattern, with_subdomains

# An IPv4 address, perhaps with stars after its first number, or an IPv6 address
_ADDRESS = re.compile(r"[0-9]+(\.([0-9]+|\*)){3}|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*")


def looks_like_address(text: str) -> bool:
    """Tell whether a rule for names has an address instead. Proxies compare it as text, which no PFD can do."""
    return bool(_ADDRESS.fullmatch(text))


def host_name(text: str, *, wildcards: bool = False) -> str:
    """Return a name as DNS carries it. One whose last label is a number is refused, as a mistyped address."""
    name = wire_name(text, wildcards=wildcards)
    _, _, last_label = name.rpartition(".")
    if last_label.replace("-", "").isdecimal():
        raise ValueError(f"{text[:80]!r} is not a host name")
    return name


def name_filter(text: str) -> Filter:
    """Match this name alone."""
    return Filter("domainNames", host_name(text))


def domain_filter(text: str) -> Filter:
    """Match a name and its subdomains. A name with stars stays as it is, since they say what it matches."""
    name = host_name(text, wildcards=True)
    return Filter("domainNames", name if "*" in name else with_subdomains(name))


def subdomains_filter(text: str) -> Filter:
    """Match the names below this one, but not the name itself."""
    return Filter("domainNames", f"*.{host_name(text, wildcards=True)}")


def keyword_filter(keyword: str) -> Filter:
    """Match every name that has this text in it."""
    if not re.fullmatch(r"[\w.-]+", keyword, re.ASCII):
        raise ValueError(f"the keyword {keyword[:80]!r} cannot be part of a host name")
    escaped = keyword.lower().replace(".", r"\.")
    return Filter("domainNames", f".*{escaped}.*")


def expression_filter(expression: str) -> Filter:
    """Match a regular expression. It is put in parentheses if it would otherwise be taken for a plain name."""
    if not expression:
        raise ValueError("the regular expression is empty")
    is_recognisable = domain_pattern(expression).kind in ("regex", "subdomains")
    entry = expression if is_recognisable else f"({expression})"
    if error := domain_pattern(entry).error:
        raise ValueError(f"not a valid regular expression: {error}")
    return Filter("domainNames", entry)


def masked_network_filter(text: str) -> Filter:
    """Match a network as proxies read it: they ignore the bits beyond the prefix, so `192.0.2.1/24` is the network."""
    return Filter("flowDescriptions", str(ip_network(text, strict=False)))


def flow_filters(networks: list[str]) -> list[Filter]:
    return [Filter("flowDescriptions", network) for network in networks]
