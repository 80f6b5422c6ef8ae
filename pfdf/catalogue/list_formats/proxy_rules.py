"""Reads the rules of Clash, mihomo, Surge and Quantumult X, such as `DOMAIN-SUFFIX,example.com,Proxy`."""

import re

from pfdf.catalogue.list_formats import entries
from pfdf.catalogue.list_formats.list_file import ListRule, NotExpressible
from pfdf.catalogue.members import Filter
from pfdf.catalogue.place import Place

_RULE = re.compile(
    r"""
    (?P<type> [A-Z][A-Z0-9-]+
      # Only the types that we know may be in another case. `domain,notes` is no rule, but a table's header.
      | (?i: (domain|host)-[a-z]+ | (domain|host)(?=\s*,[^,]*\.) | ip6?-cidr6? | ip-asn | geoip | user-agent | final )
    ) \s*,\s* (?P<arguments>.*)
    """,
    re.VERBOSE,
)
# The first argument. A comma does not end it within quotes, or within the `{1,3}` or `[a,b]` of an expression.
_VALUE = re.compile(r"""(?P<quote>["'])(?P<quoted>.*?)(?P=quote)\s*(?=,|$)|(?:\{\d*,\d*\}|\[[^\[\]]*+\]|[^,])*+""")
_NETWORK_TYPES = ("IP-CIDR", "IP-CIDR6", "IP6-CIDR")

# One piece of a wildcard: a set of characters such as `[0-9]` or `[!a-c]`, or any other character
_WILDCARD_PIECE = re.compile(r"\[(?P<negation>[!^]?)(?P<characters>[a-z0-9_.-]+)\]|.")
_EXPRESSIONS_BY_WILDCARD_SIGN = {"*": ".*", "?": ".", ".": r"\."}


def is_own_line(line: str) -> bool:
    return bool(_RULE.fullmatch(line))


def read_line(place: Place, line: str) -> list[ListRule]:
    match = _RULE.fullmatch(line)
    if not match:
        raise ValueError(f"expected a rule such as DOMAIN-SUFFIX,example.com, not {line[:80]!r}")
    arguments = match["arguments"]
    first = next(_VALUE.finditer(arguments))
    value = first["quoted"] or first.group().strip()
    _, *options = [option.strip() for option in arguments[first.end() :].split(",")]
    return [ListRule(place, _filter(match["type"].upper(), value, options))]


def _filter(rule_type: str, value: str, options: list[str]) -> Filter:
    """Read a rule. Most `options` name a policy or say whether to resolve names, and are ignored."""
    if rule_type in _NETWORK_TYPES and "src" not in options:  # With `src`, the address is the client's.
        return entries.masked_network_filter(value)
    match re.sub("^HOST", "DOMAIN", rule_type):  # Quantumult X says HOST.
        case "DOMAIN" | "DOMAIN-SUFFIX" | "DOMAIN-WILDCARD" if entries.looks_like_address(value):
            raise NotExpressible(f"{rule_type} rule with an address")
        case "DOMAIN":
            return entries.name_filter(value)
        case "DOMAIN-SUFFIX" if value.startswith("."):
            return entries.subdomains_filter(value.removeprefix("."))
        case "DOMAIN-SUFFIX":
            return entries.domain_filter(value)
        case "DOMAIN-KEYWORD":
            return entries.keyword_filter(value)
        case "DOMAIN-WILDCARD":
            return _wildcard_filter(value)
        # A comma may be part of a regular expression, so only a `$` shows where one with options ends.
        case "DOMAIN-REGEX" if not options or value.endswith("$"):
            return entries.expression_filter(value)
    raise NotExpressible(f"{rule_type} rule")


def _wildcard_filter(wildcard: str) -> Filter:
    """Read a name in which `*` is any text, `?` is one character, and `[0-9]` is one of those characters."""
    if "?" not in wildcard and "[" not in wildcard:
        return Filter("domainNames", entries.host_name(wildcard, wildcards=True))
    expression = ""
    for piece in _WILDCARD_PIECE.finditer(wildcard.lower()):
        text = piece.group()
        if piece["characters"]:
            negation = "^" if piece["negation"] else ""
            expression += f"[{negation}{piece['characters']}]"
        elif re.fullmatch(r"[a-z0-9_*?.-]", text):
            expression += _EXPRESSIONS_BY_WILDCARD_SIGN.get(text, text)
        else:
            raise ValueError(f"{wildcard[:80]!r} is not a host name with the wildcards *, ? and [...]")
    return entries.expression_filter(f"^{expression}$")
