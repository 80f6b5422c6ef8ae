"""Reads the table's counters over netlink (linux/netfilter/nf_tables.h).

nft can list them too, but it first reads every map of the table, which takes a second with a large catalogue.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

from pfdf.packets.enforcing import netlink, table
from pfdf.packets.enforcing.layout import ue_counters_name

_INET = 1
_GET_RULES = 0xA07
_GET_SET_ELEMENTS = 0xA0D
_GET_OBJECTS = 0xA13

# The types of attributes
_TABLE = 1
_NAME = 2  # of an object, a rule's chain, or a set
_OBJECT_TYPE = 3
_OBJECT_DATA = 4
_ELEMENTS = 3
_ELEMENT_KEY = 1
_ELEMENT_EXPRESSION = 7
_KEY_VALUE = 1
_EXPRESSION_DATA = 2
_COUNTER_BYTES = 1
_COUNTER_PACKETS = 2

_COUNTER_OBJECT = (1).to_bytes(4)
_NUMBER_BYTES = 4


class Amount(NamedTuple):
    """Some packets, and the sum of their sizes with their IP headers."""

    packets: int = 0
    bytes: int = 0


class UeCounter(NamedTuple):
    """What one UE has sent to, or received from, the application with some number."""

    ue: bytes
    number: int
    direction: table.Direction
    amount: Amount


def read_counters() -> dict[str, Amount]:
    """Read the named counters."""
    counters = {}
    for attributes in _dump(_GET_OBJECTS, netlink.attribute(_OBJECT_TYPE, _COUNTER_OBJECT)):
        counters[netlink.text_of(attributes[_NAME])] = _amount(attributes[_OBJECT_DATA])
    return counters


def read_ue_counters() -> Iterator[UeCounter]:
    """Read the counters of --per-ue."""
    for direction in table.DIRECTIONS:
        for ip in table.IP_VERSIONS.values():
            for attributes in _dump(_GET_SET_ELEMENTS, netlink.text_attribute(_NAME, ue_counters_name(direction, ip))):
                for _, element in netlink.each_attribute(attributes.get(_ELEMENTS, b"")):
                    yield _ue_counter(netlink.parse_attributes(element), direction)


def has_rules(chain: str) -> bool:
    """Tell whether a chain of the table exists and has rules."""
    return bool(list(_dump(_GET_RULES, netlink.text_attribute(_NAME, chain))))


def _dump(kind: int, narrowing: bytes) -> Iterator[netlink.Attributes]:
    attributes = netlink.text_attribute(_TABLE, table.NAME) + narrowing
    return netlink.dump(netlink.request(kind, attributes, flags=netlink.DUMP, family=_INET))


def _ue_counter(element: netlink.Attributes, direction: table.Direction) -> UeCounter:
    key = netlink.parse_attributes(element[_ELEMENT_KEY])[_KEY_VALUE]
    number = int.from_bytes(key[-_NUMBER_BYTES:], sys.byteorder)
    counter = netlink.parse_attributes(element[_ELEMENT_EXPRESSION])[_EXPRESSION_DATA]
    return UeCounter(key[:-_NUMBER_BYTES], number, direction, _amount(counter))


def _amount(counter: bytes) -> Amount:
    values = netlink.parse_attributes(counter)
    return Amount(int.from_bytes(values[_COUNTER_PACKETS]), int.from_bytes(values[_COUNTER_BYTES]))
