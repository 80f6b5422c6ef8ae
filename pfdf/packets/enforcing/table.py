"""The nftables table `inet pfdf` as plain data, and the nft commands that turn one such table into another.

Most objects are named after their content, so a change touches only those that differ. No command here adds or deletes
a single element, because nft would first read all large maps back, which takes seconds.
"""

import socket
from collections.abc import Iterator
from hashlib import sha256
from typing import Literal, NamedTuple

FAMILY = "inet"
NAME = "pfdf"
TABLE = f"{FAMILY} {NAME}"
MAX_COMMENT_CHARACTERS = 128  # nft's limit

_ELEMENTS_IN_A_COMMAND = 500  # So many fit into one transaction even in a user namespace; see `kernel.py`.

Kind = Literal["counter", "chain", "map", "set"]


class Item(NamedTuple):
    """One object of the table."""

    kind: Kind
    head: str = ""
    """Its declaration: a base chain's hook, or the type of a map or set."""
    lines: tuple[str, ...] = ()
    """A chain's rules, or a map's elements."""
    version: int = 0
    """An item with another version is emptied and written again, even if it reads the same."""


Table = dict[str, Item]
"""All objects, by name."""


class IpVersion(NamedTuple):
    """How nft and the socket library refer to IPv4 or to IPv6."""

    bits: int
    keyword: str
    address_type: str
    family: socket.AddressFamily

    def text(self, address: int) -> str:
        """An address of this version, as it is written."""
        return socket.inet_ntop(self.family, address.to_bytes(self.bits // 8))


IP_VERSIONS = {
    32: IpVersion(32, "ip", "ipv4_addr", socket.AF_INET),
    128: IpVersion(128, "ip6", "ipv6_addr", socket.AF_INET6),
}
"""By the number of bits in an address."""


class Direction(NamedTuple):
    """Uplink or downlink, and which of a packet's two ends is which in it."""

    name: str
    server: str
    """`d` if the server is the destination, as in `daddr` and `dport`, and `s` if it is the source."""
    ue: str


UPLINK = Direction("uplink", server="d", ue="s")
DOWNLINK = Direction("downlink", server="s", ue="d")
DIRECTIONS = (UPLINK, DOWNLINK)


def ip_version_of(address: bytes) -> IpVersion:
    """The version of an address of 4 or 16 bytes."""
    return IP_VERSIONS[len(address) * 8]


def address_text(address: bytes) -> str:
    """An address of 4 or 16 bytes, as it is written."""
    return socket.inet_ntop(ip_version_of(address).family, address)


def digest(content: object) -> str:
    """A short text that stands for some content in an object's name."""
    return sha256(ascii(content).encode()).hexdigest()[:16]


def commands(old: Table, new: Table, additions: Table | None = None) -> list[str]:
    """The steps from one table to another. `additions` are further elements for maps that otherwise stay.

    They are meant to run as one transaction, but also work one after another. Counters and sets keep their content.
    """
    changed = {name: item for name, item in new.items() if old.get(name) != item}
    gone = {name: item for name, item in old.items() if name not in new}

    steps = [f"table {TABLE} {{\n}}"]
    # Everything is declared before anything refers to it.
    steps += [_add(name, item._replace(lines=())) for name, item in changed.items() if name not in old]
    # The base chains come last, so that packets enter a new table only when it is whole.
    for name, item in sorted(changed.items(), key=lambda pair: _is_base_chain(pair[1])):
        steps += _fill(name, item, must_flush=name in old)
    for name, item in (additions or {}).items():
        steps += _fill(name, item, must_flush=False)

    # Nothing can be deleted while something else refers to it.
    steps += [f"flush {item.kind} {TABLE} {name}" for name, item in gone.items() if item.kind in ("chain", "map")]
    for kind in ("map", "chain", "set", "counter"):
        steps += [f"delete {kind} {TABLE} {name}" for name, item in gone.items() if item.kind == kind]
    return steps


def _is_base_chain(item: Item) -> bool:
    return item.kind == "chain" and bool(item.head)


def _fill(name: str, item: Item, *, must_flush: bool) -> Iterator[str]:
    """Give a chain its rules, or a map its elements. The flush shares the first step, so that no packet sees a gap."""
    if item.kind not in ("chain", "map"):
        return
    size = _ELEMENTS_IN_A_COMMAND
    parts = [_add(name, item._replace(lines=item.lines[at : at + size])) for at in range(0, len(item.lines), size)]
    if must_flush:
        parts[:1] = ["\n".join([f"flush {item.kind} {TABLE} {name}", *parts[:1]])]
    yield from parts


def _add(name: str, item: Item) -> str:
    """The command that makes an object if it is missing, and appends these rules or elements to it."""
    body = [item.head] if item.head else []
    if item.kind == "chain":
        body += item.lines
    elif item.lines:
        body.append(f"elements = {{ {', '.join(item.lines)} }}")
    lines = [f"table {TABLE} {{", f"\t{item.kind} {name} {{", *(f"\t\t{line}" for line in body), "\t}", "}"]
    return "\n".join(lines)
