"""The chains of the table, except those that look up addresses (`address_maps.py`). This is the way of a packet:

    forward ─ has a verdict ─► map `verdicts` ───────────────────────┐
       │                                                             ▼
       └─► uplink or downlink ─► guess_<application> ─► app_<application>: mark, block, limit, count
               │ no match            │ copies the first packets to the process
               └─► guess_unrecognised ─► unrecognised: count

Routing comes before `forward`, and may depend on the mark. A connection must keep its route, or NAT would give it
another address midway. So with --mark, `prerouting` marks each uplink packet by what was guessed for the connection's
first one, which a label remembers. `forward` then replaces that mark with the one of the connection's application.

An application's number is the value that stands for it in the connection mark (`applications.py`). A copied packet
comes with the number of its guess, so that the process knows where the kernel has counted it.

`accept` ends only this table's part. Other tables still see the packet.
"""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote

from pfdf.packets.enforcing.applications import EnforcedApplication
from pfdf.packets.enforcing.policy import EnforcePolicy
from pfdf.packets.enforcing.table import (
    DIRECTIONS,
    IP_VERSIONS,
    MAX_COMMENT_CHARACTERS,
    UPLINK,
    Direction,
    IpVersion,
    Item,
    Table,
    digest,
)

LOG_GROUP = 29551
DNS_QUERIES = "dns_queries"
DNS_ANSWERS = "dns_answers"
"""The prefixes of logged DNS packets. Any other has its direction and the number of the guess, as in `uplink 65536`."""
UNRECOGNISED = "unrecognised"
"""The chain for traffic that no application matches."""

# A label is one of 128 bits that connection tracking keeps beside the mark. Others mostly use the low ones.
VERDICT_LABEL = 127
"""It says that the connection mark has a verdict of ours. So others' marks are never taken for one."""
_ROUTE_LABELS = range(64, VERDICT_LABEL)  # One for each mark that a first packet may have got in `prerouting`.

COPIED_PACKETS = 24
"""Of a connection without a verdict, so many packets are copied to the process. Both directions count."""
_COPIED_BYTES = 17_000  # of each, which is enough for the largest TLS record
_PACKETS_BEFORE_A_BLOCK = 8  # A TCP handshake and a ClientHello of a few segments fit in these.

MAX_UE_COUNTERS = 16_384
"""So many pairs of a UE and an application are counted, for each IP version."""
UE_COUNTER_SECONDS = 3600
"""The counter of such a pair is dropped when it has been idle for this long."""
_MAX_LIMITED_UES = 65_536
_LIMIT_BURST_BYTES = 65_536  # The kernel may join packets to this size, and a smaller bucket would never pass those.

_NUMBER_COMMENT = (
    "number "  # The other comments of an application's chain have its id, which is quoted and has no space.
)
_MAX_ID_CHARACTERS_IN_A_NAME = 40


@lru_cache(maxsize=1 << 17)
def chain_of(application_id: str) -> str:
    """The name of an application's chain. Any id gives a plain name, and a different one."""
    readable_part = re.sub("[^A-Za-z0-9]+", "_", application_id)[:_MAX_ID_CHARACTERS_IN_A_NAME]
    return f"app_{readable_part}_{digest(application_id)}"


def guess_chain_of(application_id: str) -> str:
    """The name of the chain to which the address maps send an application's packets."""
    return "guess" + chain_of(application_id).removeprefix("app")


def counter_name(chain: str, direction: Direction) -> str:
    """The name of a counter of an application's chain, or of UNRECOGNISED."""
    return f"{chain}_up" if direction is UPLINK else f"{chain}_down"


def ue_counters_name(direction: Direction, ip: IpVersion) -> str:
    """The name of a set with a counter for each UE's address and application's number."""
    return f"ues_{direction.name}_{ip.keyword}"


class EarlierApplication(NamedTuple):
    """An application as an earlier run left it in the table. An older pfdf left only the id."""

    id: str
    number: int = 0
    fingerprint: str = ""


def read_comments(chain: str, comments: list[str]) -> EarlierApplication | None:
    """What a chain's comments say, if it is an application's."""
    application_id = unquote("".join(comment for comment in comments if not comment.startswith(_NUMBER_COMMENT)))
    if chain_of(application_id) != chain:
        return None
    for comment in comments:
        if match := re.fullmatch(rf"{_NUMBER_COMMENT}(\d+) (\w+)", comment):
            return EarlierApplication(application_id, int(match[1]), match[2])
    return EarlierApplication(application_id)


class Layout:
    """Makes the chains that a policy calls for."""

    def __init__(self, policy: EnforcePolicy) -> None:
        self._policy = policy
        quoted_names = ", ".join(f'"{name}"' for name in policy.interfaces)
        interfaces = quoted_names if len(policy.interfaces) == 1 else f"{{ {quoted_names} }}"
        self._from_ue = f"iifname {interfaces}"
        self._not_from_ue = f"iifname != {interfaces}"
        self._to_ue = f"oifname {interfaces}"
        self._route_labels = _route_labels(policy.marks.values())

    def test_for(self, direction: Direction) -> str:
        """What tells a UE's packet in this direction from one in the other. Between two UEs, a packet is uplink."""
        return self._from_ue if direction is UPLINK else self._not_from_ue

    def frame(self, unrecognised_number: int) -> Table:
        """All that does not depend on the PFDs."""
        table = {
            "forward": Item("chain", _hook("forward"), tuple(self._forward_rules())),
            f"guess_{UNRECOGNISED}": Item(
                "chain", "", (*self._copy_rules(unrecognised_number), f"goto {UNRECOGNISED}")
            ),
            UNRECOGNISED: Item("chain", "", self._counting_rules(UNRECOGNISED)),
            # The kernel gives connections room for labels only while some rule sets one, even if it never runs.
            "labels": Item("chain", "", (f"ct label set {VERDICT_LABEL}",)),
            **_counters_of(UNRECOGNISED),
        }
        if self._policy.marks:
            table["prerouting"] = Item("chain", _hook("prerouting"), (f"{self._from_ue} goto route",))
            table["route"] = Item("chain", "", tuple(self._route_rules()))
        if self._policy.resolvers:
            table |= self._dns_chains()
        if self._policy.counts_each_ue:
            table |= _ue_counters()
        return table

    def verdict_map(self, chains_by_number: dict[int, str]) -> Table:
        """The map that leads from a connection's mark to its application's chain."""
        elements = tuple(f"{number} : goto {chain}" for number, chain in chains_by_number.items())
        return {"verdicts": Item("map", "type mark : verdict;", elements)}

    def application(self, application: EnforcedApplication, number: int | None) -> Table:
        """An application's chains, counters and limits. Without a number, its connections get no verdicts."""
        chain = chain_of(application.id)
        limit_rules, limit_sets = self._limits(application.id)
        rules = [
            *self._marking_rules(application.id),
            *(["drop"] if application.id in self._policy.blocked else []),
            *limit_rules,
            *self._ue_counting_rules(number),
            *self._counting_rules(chain),
            *_comment_rules(application, number),
        ]
        return {
            **_counters_of(chain),
            **limit_sets,
            chain: Item("chain", "", tuple(rules)),
            guess_chain_of(application.id): Item("chain", "", tuple(self._guess_rules(application, number))),
        }

    # The base chains

    def _forward_rules(self) -> Iterator[str]:
        if self._policy.resolvers:
            yield f"udp dport 53 {self._from_ue} jump {DNS_QUERIES}"
            yield f"udp sport 53 {self._not_from_ue} {self._to_ue} jump {DNS_ANSWERS}"
        if self._route_labels:
            any_route_label = ",".join(map(str, self._route_labels.values()))
            yield f"ct label {any_route_label} {self._from_ue} meta mark set 0"
        yield f"ct label {VERDICT_LABEL} ct mark & {self._policy.connection_mark_mask:#x} vmap @verdicts"
        yield f"{self._from_ue} jump uplink"
        yield f"{self._not_from_ue} {self._to_ue} jump downlink"
        yield f"{self._from_ue} goto guess_{UNRECOGNISED}"
        yield f"{self._to_ue} goto guess_{UNRECOGNISED}"

    def _route_rules(self) -> Iterator[str]:
        for mark, label in self._route_labels.items():
            yield f"ct label {label} meta mark set {mark} accept"
        for way in ("original", "reply"):  # Only a connection's first packet in this direction goes on.
            yield f"ct direction {way} ct {way} packets != 1 accept"
        yield "fib daddr type != local goto uplink"

    def _dns_chains(self) -> Table:
        """Copy the DNS packets between UEs and the resolvers to the process. A resolver may be on this host."""
        table = {
            "input": Item("chain", _hook("input"), (f"udp dport 53 {self._from_ue} jump {DNS_QUERIES}",)),
            "output": Item("chain", _hook("output"), (f"udp sport 53 {self._to_ue} jump {DNS_ANSWERS}",)),
        }
        for chain, resolver_field in ((DNS_QUERIES, "daddr"), (DNS_ANSWERS, "saddr")):
            rules = []
            for resolver in self._policy.resolvers:
                keyword = "ip6" if ":" in resolver else "ip"
                rules.append(f"{keyword} {resolver_field} {resolver} {_log(chain)}")
            table[chain] = Item("chain", "", tuple(rules))
        return table

    # An application's chains

    def _guess_rules(self, application: EnforcedApplication, number: int | None) -> Iterator[str]:
        if self._policy.marks:
            # A packet that has no outgoing interface yet has come from `prerouting`, which wants only its mark.
            mark = self._policy.marks.get(application.id)
            if mark in self._route_labels:
                yield f"meta oif 0 meta mark set {mark} ct label set {self._route_labels[mark]}"
            yield "meta oif 0 accept"
        if application.id in self._policy.blocked and application.named_pfds:
            # The guess may be wrong, if the address is shared. Let the connection get far enough to state its name.
            for could_state_a_name in ("meta l4proto tcp", "udp dport 443", "udp sport 443"):
                yield f"{could_state_a_name} ct packets 1-{_PACKETS_BEFORE_A_BLOCK} goto guess_{UNRECOGNISED}"
        if number is not None:
            yield from self._copy_rules(number)
        yield f"goto {chain_of(application.id)}"

    def _copy_rules(self, number: int) -> Iterator[str]:
        for direction in DIRECTIONS:
            log = _log(f"{direction.name} {number}")
            yield f"ct packets 1-{COPIED_PACKETS} {self.test_for(direction)} {log}"

    def _marking_rules(self, application_id: str) -> Iterator[str]:
        if application_id in self._policy.marks:
            yield f"meta mark set {self._policy.marks[application_id]}"

    def _limits(self, application_id: str) -> tuple[list[str], Table]:
        """The rules that drop what is over an application's limit, and the sets that have a bucket for each UE."""
        rate = self._policy.limits.get(application_id)
        if rate is None:
            return [], {}
        over_limit = f"limit rate over {rate} bytes/second burst {_LIMIT_BURST_BYTES} bytes"
        rules = []
        sets = {}
        for direction in DIRECTIONS:
            for ip in IP_VERSIONS.values():
                # A bucket keeps the rate with which it was made, so another rate needs another set.
                name = f"limit_{digest((application_id, rate))}_{direction.name}_{ip.keyword}"
                sets[name] = _dynamic_set(ip.address_type, _MAX_LIMITED_UES, timeout_seconds=60)
                bucket = f"{ip.keyword} {direction.ue}addr {over_limit}"
                rules.append(f"{self.test_for(direction)} update @{name} {{ {bucket} }} drop")
        return rules, sets

    def _ue_counting_rules(self, number: int | None) -> Iterator[str]:
        if not self._policy.counts_each_ue or number is None:
            return
        for direction in DIRECTIONS:
            for ip in IP_VERSIONS.values():
                element = f"{ip.keyword} {direction.ue}addr . {number} counter"
                yield f"{self.test_for(direction)} update @{ue_counters_name(direction, ip)} {{ {element} }}"

    def _counting_rules(self, chain: str) -> tuple[str, str]:
        uplink_counter, downlink_counter = (counter_name(chain, direction) for direction in DIRECTIONS)
        return f"{self._from_ue} counter name {uplink_counter} accept", f"counter name {downlink_counter} accept"


def _route_labels(marks: Iterable[int]) -> dict[int, int]:
    """Give each mark a label, as far as they last.

    Open connections keep their labels through a restart, which may have other marks. So a mark's label follows from its
    value, unless a lower mark has taken that one.
    """
    labels: dict[int, int] = {}
    for mark in sorted(set(marks))[: len(_ROUTE_LABELS)]:
        index = mark
        while _ROUTE_LABELS[index % len(_ROUTE_LABELS)] in labels.values():
            index += 1
        labels[mark] = _ROUTE_LABELS[index % len(_ROUTE_LABELS)]
    return labels


def _hook(name: str) -> str:
    return f"type filter hook {name} priority mangle; policy accept;"


def _log(prefix: str) -> str:
    return f'log prefix "{prefix}" group {LOG_GROUP} snaplen {_COPIED_BYTES} queue-threshold 1'


def _counters_of(chain: str) -> Table:
    return {counter_name(chain, direction): Item("counter") for direction in DIRECTIONS}


def _ue_counters() -> Table:
    return {
        ue_counters_name(direction, ip): _dynamic_set(f"{ip.address_type} . mark", MAX_UE_COUNTERS, UE_COUNTER_SECONDS)
        for direction in DIRECTIONS
        for ip in IP_VERSIONS.values()
    }


def _dynamic_set(key_type: str, size: int, timeout_seconds: int) -> Item:
    """A set that packets fill, and whose elements go when they have been idle for a while."""
    return Item("set", f"type {key_type}; flags dynamic, timeout; timeout {timeout_seconds}s; size {size};")


def _comment_rules(application: EnforcedApplication, number: int | None) -> Iterator[str]:
    """Rules that no packet reaches. Their comments tell the next run what `read_comments` returns."""
    quoted_id = quote(application.id, safe="", errors="replace")
    for start in range(0, len(quoted_id), MAX_COMMENT_CHARACTERS):
        yield f'return comment "{quoted_id[start : start + MAX_COMMENT_CHARACTERS]}"'
    if number is not None:
        yield f'return comment "{_NUMBER_COMMENT}{number} {application.fingerprint}"'
