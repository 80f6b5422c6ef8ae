r"""Narrows a catalogue down to the few applications that some traffic could match.

Names and networks are filed under keys. A search works out every key that could fit the traffic, and looks those up:

    entry                             its key            traffic that looks this key up
    a.com                             "a.com"            a.com
    (^|\.)a\.com$                     ".a.com"           a.com, x.a.com
    ... from 10.1.0.0/16 to ...       (32, 16, 0x0A01)   10.1.2.3
    ... from any, or from !10.1.2.3   any address        all traffic

A network's key is the width of its addresses in bits, the length of its prefix, and the bits of that prefix.

A host name takes one look-up for each of its labels, and an address one for each prefix length that is in use.
URLs, globs and other regular expressions have no such key, and go into a PatternIndex.
"""

import re
import socket
from collections.abc import Iterator
from typing import Generic, TypeVar

from pfdf.domain.flows import parse_flow
from pfdf.matching.flow_ends import IPV4_BITS, server_end
from pfdf.matching.patterns import PLAIN_NAME, domain_pattern, url_pattern
from pfdf.matching.pfds import Pfds
from pfdf.matching.regex_engine import found_in
from pfdf.matching.regexes import required_texts
from pfdf.matching.traffic import Traffic

Owner = TypeVar("Owner")

_ANY_ADDRESS_HASH = hash(("any address",))  # It is a tuple, so that it differs from every name.
# Nearly all flow descriptions have this form, and reading it so is much quicker than parsing them.
_USUAL_FLOW = re.compile(r"permit out \w+ from (?P<address>[0-9.]+)(?:/(?P<prefix>[1-9][0-9]?))? [0-9, -]*to assigned")

# A long piece is rare, and so gives few candidates. The short length serves expressions that have no long piece.
_PIECE_LENGTHS = (8, 3)
# Only every fourth piece of a text is considered for filing. That is choice enough, and quicker.
_PIECE_STRIDE_CHARACTERS = 4


class Index(Generic[Owner]):
    """Finds the owners of the entries that traffic could match. An owner is as a rule an application's id.

    It may name too many owners, but never too few. So nothing has to be removed from it: an entry that an application
    has lost does no harm. For the same reason it can keep hashes in place of keys, which take a third of the memory.
    """

    def __init__(self) -> None:
        # Most keys have one owner, which is kept without a list to save memory.
        self._owners_by_hash: dict[int, Owner | list[Owner]] = {}
        self._host_patterns = PatternIndex[Owner]()
        self._url_patterns = PatternIndex[Owner]()
        self._network_sizes: set[tuple[int, int]] = set()
        """Each width of an address and length of a prefix that some flow has."""

    def add(self, owner: Owner, pfds: Pfds) -> None:
        """File all entries of these PFDs under one owner."""
        key_hashes = set()
        for pfd in pfds.values():
            for entry in pfd.get("domainNames", ()):
                if PLAIN_NAME.fullmatch(entry):  # The most common case needs no Pattern.
                    key_hashes.add(hash(entry))
                    continue
                pattern = domain_pattern(entry)
                if pattern.kind == "literal":
                    key_hashes.add(hash(pattern.source))
                elif pattern.kind == "subdomains":
                    key_hashes.add(hash(f".{pattern.source}"))
                else:
                    self._host_patterns.add(owner, pattern.source)
            for entry in pfd.get("urls", ()):
                self._url_patterns.add(owner, url_pattern(entry).source)
            for rule in pfd.get("flowDescriptions", ()):
                key_hashes.add(self._register_flow(rule))
        self._file_under(key_hashes, owner)

    def candidates(self, traffic: Traffic) -> Iterator[Owner]:
        """Yield the owners of the entries that the traffic could match. One may come more than once."""
        for key_hash in self._hashes_to_look_up(traffic):
            owners = self._owners_by_hash.get(key_hash)
            if isinstance(owners, list):
                yield from owners
            elif owners is not None:
                yield owners
        for patterns, text in ((self._host_patterns, traffic.host), (self._url_patterns, traffic.url)):
            if text:
                yield from (owner for owner, source in patterns.candidates(text) if confirm_match(source, text))

    def _file_under(self, key_hashes: set[int], owner: Owner) -> None:
        for key_hash in key_hashes:
            owners = self._owners_by_hash.setdefault(key_hash, owner)
            if isinstance(owners, list):
                owners.append(owner)
            elif owners != owner:
                self._owners_by_hash[key_hash] = [owners, owner]

    def _register_flow(self, rule: str) -> int:
        """Note the size of the server's network in a flow description, and return the hash of its key."""
        if usual := _USUAL_FLOW.fullmatch(rule):
            width = IPV4_BITS
            address = int.from_bytes(socket.inet_aton(usual["address"]))
            prefix = int(usual["prefix"] or IPV4_BITS)
        else:
            server = server_end(parse_flow(rule))
            if server.network is None or server.negated:
                return _ANY_ADDRESS_HASH
            width, address, prefix = server.network
        self._network_sizes.add((width, prefix))
        return hash((width, prefix, address >> (width - prefix)))

    def _hashes_to_look_up(self, traffic: Traffic) -> list[int]:
        key_hashes = []
        if traffic.host:
            key_hashes.append(hash(traffic.host))
            labels = traffic.host.split(".")
            for first_label in range(len(labels)):
                key_hashes.append(hash("." + ".".join(labels[first_label:])))
        if traffic.address:
            address = int(traffic.address)
            address_width = traffic.address.max_prefixlen
            for width, prefix in self._network_sizes:
                if width == address_width:
                    key_hashes.append(hash((width, prefix, address >> (width - prefix))))
        key_hashes.append(_ANY_ADDRESS_HASH)
        return key_hashes


class PatternIndex(Generic[Owner]):
    r"""A set of regular expressions, each with an owner: whatever the caller wants back when it is found.

    Most expressions require some text: whatever `^v\d+\.example\.com$` matches contains `.example.com`. Each
    expression is filed under one short piece of such text, here `mple.com`. A search slides a window over the text that
    is asked about, and looks up every piece that it sees: `v1.examp`, `1.exampl`, and so on to `mple.com`. So its cost
    follows the length of the text, not the number of expressions.

    An expression that requires too little text is filed under the empty piece, and is a candidate in every search.
    """

    def __init__(self) -> None:
        self._by_piece: dict[str, list[tuple[Owner, str]]] = {}
        self._lengths_in_use: set[int] = set()

    def add(self, owner: Owner, source: str) -> None:
        piece = self._choose_piece(required_texts(source))
        if piece:
            self._lengths_in_use.add(len(piece))
        self._by_piece.setdefault(piece, []).append((owner, source))

    def candidates(self, text: str) -> Iterator[tuple[Owner, str]]:
        """Yield the owner and the source of each expression that may match. `confirm_match` tells which do.

        That is left to the caller, who can often skip an owner at less cost.
        """
        lowered = text.lower()
        pieces = {""}
        for length in self._lengths_in_use:
            pieces |= {lowered[start : start + length] for start in range(len(lowered) - length + 1)}
        for piece in sorted(self._by_piece.keys() & pieces):  # Sorting makes the order the same in every run.
            yield from self._by_piece[piece]

    def _choose_piece(self, texts: list[str]) -> str:
        """Return a piece of these texts under which few expressions are filed. It is empty if they are too short."""
        for length in _PIECE_LENGTHS:
            pieces = [
                text[start : start + length]
                for text in texts
                for start in range(len(text) - length, -1, -_PIECE_STRIDE_CHARACTERS)
            ]
            pieces += [text[:length] for text in texts if len(text) > length]  # The stride may miss a text's start.
            for piece in pieces:
                if piece not in self._by_piece:
                    return piece
            if pieces:
                return min(pieces, key=lambda piece: len(self._by_piece[piece]))
        return ""


def confirm_match(source: str, text: str) -> bool:
    """Whether an expression is found in a text. Compiling it is costly, so its required texts are looked for first."""
    lowered = text.lower()
    for required_text in required_texts(source):
        if required_text not in lowered:
            return False
    return found_in(source, text)
