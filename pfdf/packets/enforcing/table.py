"""The nftables table `inet pfdf` as plain data, and the nft commands that turn one such table into another.

Most objects are named after their content, so a change touches only those that differ. No command here adds or deletes
a single element, because nft would first read all large maps back, which takes seconds.
"""

import socket
from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import Literal, NamedTuple

FAMILY = "inet"
NAME = "pfdf"
TABLE = f"{FAMILY} {NAME}"
MAX_COMMENT_CHARACTERS = 128  # nft's limit

_ELEMENTS_IN_A_COMMAND = 500  # So many fit into one transaction even in a user namespace; see `kernel.py`.
# nft takes about half a megabyte for each `table` block that it reads, so small objects share one. This many characters
# also fit into one transaction in a user namespace.
_CHARACTERS_IN_A_BLOCK = 10_000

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


class _Definition(NamedTuple):
    """The text that makes an object if it is missing, and appends rules or elements to it."""

    text: str
    flush: str | None = None
    """The command that empties the object first. It shares the definition's step, so that no packet sees a gap."""


def commands(old: Table, new: Table, additions: Table | None = None) -> list[str]:
    """The steps from one table to another. `additions` are further elements for maps that otherwise stay.

    They are meant to run as one transaction, but also work one after another. Counters and sets keep their content.
    """
    changed = {name: item for name, item in new.items() if old.get(name) != item}
    gone = {name: item for name, item in old.items() if name not in new}

    steps = [f"table {TABLE} {{\n}}"]
    # Everything is declared before anything refers to it.
    steps += _steps(_Definition(_text(name, item, lines=())) for name, item in changed.items() if name not in old)
    # The base chains come last, so that packets enter a new table only when it is whole.
    in_order = sorted(changed.items(), key=lambda pair: _is_base_chain(pair[1]))
    steps += _steps(part for name, item in in_order for part in _fill(name, item, must_flush=name in old))
    steps += _steps(part for name, item in (additions or {}).items() for part in _fill(name, item, must_flush=False))

    # Nothing can be deleted while something else refers to it.
    steps += [f"flush {item.kind} {TABLE} {name}" for name, item in gone.items() if item.kind in ("chain", "map")]
    for kind in ("map", "chain", "set", "counter"):
        steps += [f"delete {kind} {TABLE} {name}" for name, item in gone.items() if item.kind == kind]
    return steps


def _is_base_chain(item: Item) -> bool:
    return item.kind == "chain" and bool(item.head)


def _fill(name: str, item: Item, *, must_flush: bool) -> Iterator[_Definition]:
    """Give a chain its rules, or a map its elements."""
    if item.kind not in ("chain", "map"):
        return
    size = _ELEMENTS_IN_A_COMMAND
    if must_flush:
        yield _Definition(_text(name, item, item.lines[:size]), flush=f"flush {item.kind} {TABLE} {name}")
    for start in range(size if must_flush else 0, len(item.lines), size):
        yield _Definition(_text(name, item, item.lines[start : start + size]))


def _text(name: str, item: Item, lines: tuple[str, ...]) -> str:
    """An object with these rules or elements, as it stands inside a `table` block."""
    body = [item.head] if item.head else []
    if item.kind == "chain":
        body += lines
    elif lines:
        body.append(f"elements = {{ {', '.join(lines)} }}")
    return "\n".join([f"\t{item.kind} {name} {{", *(f"\t\t{line}" for line in body), "\t}"])


def _steps(definitions: Iterable[_Definition]) -> Iterator[str]:
    """Join definitions into few `table` blocks, in their order. A large one gets a block of its own."""
    group: list[_Definition] = []
    character_count = 0
    for definition in definitions:
        if group and character_count + len(definition.text) > _CHARACTERS_IN_A_BLOCK:
            yield _block(group)
            group = []
            character_count = 0
        group.append(definition)
        character_count += len(definition.text)
    if group:
        yield _block(group)


def _block(definitions: list[_Definition]) -> str:
    flushes = [definition.flush for definition in definitions if definition.flush]
    texts = [definition.text for definition in definitions]
    return "\n".join([*flushes, f"table {TABLE} {{", *texts, "}"])
