"""Faults of single rules that cost money or stop a UPF."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

from pfdf.domain.flows import Flow, parse_flow
from pfdf.domain.pfds import FILTERS
from pfdf.matching.match import server_side
from pfdf.matching.owners import has_one_owner, is_registry
from pfdf.matching.patterns import PLAIN_NAME, Pattern, domain_pattern, named_ending, url_pattern
from pfdf.matching.possible import why_never
from pfdf.matching.regexes import alternatives, required_texts

Kind = Literal["broad", "overlap", "invalid", "unanchored", "upf"]
KINDS: tuple[Kind, ...] = ("broad", "overlap", "invalid", "unanchored", "upf")  # the dearest first
UPFS = ("Open5GS", "free5GC", "eUPF", "upg-vpp", "SD-Core")

# From reading these UPFs' parsers, not from running them.
_SPELLINGS: list[tuple[str, Callable[[Flow, str], bool], tuple[str, ...]]] = [
    ("'deny'", lambda flow, _: flow.action == "deny", ("Open5GS", "free5GC", "eUPF")),
    ("the direction 'in'", lambda flow, _: flow.direction == "in", ("Open5GS", "eUPF")),
    ("a protocol by name", lambda _, rule: rule.split()[2] in ("tcp", "udp"), ("free5GC", "upg-vpp")),
    ("a protocol by number", lambda _, rule: rule.split()[2] in ("6", "17"), ("eUPF",)),
    (
        "a list of ports",
        lambda flow, _: len(flow.source.ports) > 1 or len(flow.destination.ports) > 1,
        ("Open5GS", "SD-Core", "upg-vpp", "eUPF"),
    ),
    (
        "'from assigned' with 'out'",
        lambda flow, _: flow.direction == "out" and flow.source.assigned,
        ("Open5GS", "upg-vpp", "eUPF"),
    ),
    ("an option", lambda flow, _: bool(flow.options), ("eUPF",)),
    ("'!'", lambda _, rule: "!" in rule, ("eUPF",)),
    ("two spaces in a row, or a final one", lambda _, rule: "  " in rule or rule.endswith(" "), ("eUPF",)),
]
# Nobody's names: a rule that matches one matches strangers.
_STRANGERS = [f"{host}.{tld}" for host in ("qzx7vk3w", "www.jw9fq2zk") for tld in ("com", "net", "org")]
_STRANGE_URLS = [f"{scheme}://{host}/" for scheme in ("http", "https") for host in _STRANGERS[::3]]
_STARTS_AT_A_LABEL = re.compile(r"\(?(\?:)?(\^|\\A|\\\.|\.[*+]\\\.)")


class Finding(NamedTuple):
    kind: Kind
    application: str
    pfd: str
    entry: str
    message: str
    upfs: tuple[str, ...] = ()
    other: str | None = None
    relation: Literal["same", "partly", "contains"] | None = None
    """Of an overlap. With `contains`, it is `application` that contains `other`."""


def cost(kind: Kind, relation: str | None) -> tuple[int, bool]:
    """Sorts the costliest first. One application within another is as a rule meant, so that comes last."""
    return len(KINDS) if relation == "contains" else KINDS.index(kind), relation != "same"


def rule_findings(application_id: str, pfds: Mapping[str, Any]) -> Iterator[Finding]:
    """A spelling that UPFs refuse is reported once for an application."""
    spellings: dict[str, Finding] = {}
    for key, pfd in pfds.items():
        broad: dict[str, str] = {}
        for member, read in (("domainNames", domain_pattern), ("urls", url_pattern)):
            for entry in pfd.get(member, ()):
                if (
                    member == "domainNames"
                    and "." in entry
                    and PLAIN_NAME.fullmatch(entry)
                    and not entry[-1].isdecimal()
                ):
                    continue
                pattern = read(entry)
                if fault := _pattern_fault(member, entry, pattern):
                    yield Finding(fault[0], application_id, key, entry, fault[1])
                if _is_broad_pattern(member, entry, pattern):
                    broad.setdefault(member, entry)
        for rule in pfd.get("flowDescriptions", ()):
            flow = parse_flow(rule)
            if _is_broad(flow):
                broad.setdefault("flowDescriptions", rule)
            if (net := server_side(flow).network) and net.address % (1 << (net.width - net.prefix)):
                yield Finding("invalid", application_id, key, rule, "has address bits beyond its prefix length")
            for name, applies, upfs in _SPELLINGS:
                if name not in spellings and applies(flow, rule):
                    message = f"has {name}, which is refused by {', '.join(upfs)}"
                    spellings[name] = Finding("upf", application_id, key, rule, message, upfs)
        if broad and all(member in broad for member in FILTERS if member in pfd):  # A narrow list would hold it in.
            yield Finding("broad", application_id, key, next(iter(broad.values())), "matches nearly everything")
    yield from spellings.values()


def _pattern_fault(member: str, entry: str, pattern: Pattern) -> tuple[Kind, str] | None:
    if not entry:
        return "invalid", "is empty"
    if pattern.kind == "regex" and pattern.error:
        return "invalid", f"is not a valid regular expression: {pattern.error}"
    if pattern.kind == "regex" and member == "domainNames" and "/" in entry.replace("[^/]", ""):
        return "invalid", "has a slash, which no host name has"
    if reason := why_never(pattern, is_url=member == "urls"):
        return "invalid", f"can never match: {reason}"
    if (
        pattern.kind == "subdomains"
        and "." in pattern.source
        and not (has_one_owner(pattern.source) or is_registry(pattern.source))
    ):
        return "unanchored", "covers a public suffix, under which the names have many owners"
    if pattern.kind == "glob" and "*" in (host := pattern.host or ""):
        below = host.rpartition("*")[2].partition(".")[2]
        # A whole registry is `broad`, if anything.
        whole_registry = host == f"*.{below}" and ("." not in below or is_registry(below))
        loose = not (has_one_owner(below) or whole_registry)
        return ("unanchored", "has a star that lets it match other owners' names") if loose else None
    for part in alternatives(entry.removeprefix("(?i)")) if pattern.kind == "regex" else ():
        ends = part.rstrip(")").endswith(("$", r"\z"))
        starts = _STARTS_AT_A_LABEL.match(part) and not re.match(r"\^\.[*+][\w-]", part)
        if member == "domainNames" and not ((starts and ends) or has_one_owner(named_ending(part) or "")):
            return "unanchored", r"is a regular expression without ^ or (^|\.) and $, so it matches inside other names"
        if member == "urls" and not re.match(r"\(?(\^|\\A)", part):
            return "unanchored", "is a regular expression without ^, so it matches inside other URLs"
        after_scheme = part.replace("\\/", "/").split("://")[-1]
        if member == "urls" and after_scheme and "/" not in after_scheme and not (ends and not part.endswith(".*$")):
            return "unanchored", "is a regular expression with no / after the host, so it matches longer host names"
    return None


def _is_broad_pattern(member: str, entry: str, pattern: Pattern) -> bool:
    if member == "urls":
        any_host = pattern.kind == "glob" and not entry.split("://")[-1].partition("/")[0].strip("*.")
        return any_host or _matches_any(pattern, _STRANGE_URLS)
    name = pattern.source if pattern.kind == "subdomains" else (pattern.host or "").removeprefix("*.")
    country = pattern.kind != "literal" and re.fullmatch(r"([\w-]+\.)?[a-z]{2}", name) and is_registry(name)
    if pattern.is_name and "." in pattern.source:
        return bool(country)
    return bool(country) or _matches_any(pattern, _STRANGERS)


def _matches_any(pattern: Pattern, texts: list[str]) -> bool:
    needed = "" if pattern.is_name else max(required_texts(pattern.source), key=len, default="")
    return any(needed in text and pattern.matches(text) for text in texts)


def _is_broad(flow: Flow) -> bool:
    server = server_side(flow)
    wide = not server.network or server.negated or server.network.prefix < server.network.width // 8 + 4
    web = not server.ports or any(
        low <= 80 <= high or low <= 443 <= high or high - low > 10_000 for low, high in server.ports
    )
    return flow.action == "permit" and wide and web and flow.protocol in (None, 6, 17)
