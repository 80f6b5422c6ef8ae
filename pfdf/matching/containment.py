"""Whether one application claims all that another does. It says so only when that is certain."""

from collections.abc import Sequence

from pfdf.matching.claims import Box, Claim, Name, below
from pfdf.matching.patterns import domain_pattern, named_ending
from pfdf.matching.spans import Span, Union, within


class Territory:
    """One application's claims. Its PFDs of names alone count together, and so do those of flows alone."""

    def __init__(self, claims: Sequence[Claim]) -> None:
        names = [name for claim in claims if claim.boxes is None for name in claim.names or ()]
        boxes = [box for claim in claims if claim.names is None for box in claim.boxes or ()]
        self._names, self._flows = _Names(names), _Flows(boxes)
        self._both = [(_Names(claim.names), _Flows(claim.boxes)) for claim in claims if claim.names and claim.boxes]

    def contains(self, claims: Sequence[Claim]) -> bool:
        return all(map(self._covers, claims))

    def _covers(self, claim: Claim) -> bool:
        if self._names.cover(claim.names) or self._flows.cover(claim.boxes):
            return True
        return any(names.cover(claim.names) and flows.cover(claim.boxes) for names, flows in self._both)


class _Names:
    def __init__(self, names: Sequence[Name]) -> None:
        self._hosts = Union(name.hosts for name in names if name.exact and not name.url)
        self._entries = {(name.entry, name.hosts, bool(name.url)) for name in names}
        self._patterns = [domain_pattern(name.entry) for name in names if not (name.exact or name.url)]
        self._urls = [name for name in names if name.url and name.url.kind == "literal"]

    def cover(self, names: Sequence[Name] | None) -> bool:
        return names is not None and all(map(self._cover, names))

    def _cover(self, name: Name) -> bool:
        if (name.entry, name.hosts, bool(name.url)) in self._entries:
            return True
        if not name.exact:
            ending = None if name.url else named_ending(name.entry)
            return ending is not None and self._hosts.covers(below(ending))
        if self._hosts.covers(name.hosts):
            return True
        if name.hosts[1].endswith("\0") and any(pattern.matches(name.sample) for pattern in self._patterns):
            return True
        if not (name.url and name.url.kind == "literal"):
            return False
        schemes = [name.address[0]] if "://" in name.entry else ["http://", "https://"]
        urls = [scheme + name.sample + name.address[1] for scheme in schemes]
        return any(ours.url and all(map(ours.url.matches, urls)) for ours in self._urls if ours.hosts == name.hosts)


class _Flows:
    def __init__(self, boxes: Sequence[Box]) -> None:
        self._boxes = boxes
        self._addresses: dict[tuple[Span, int | None], Union] = {}

    def cover(self, boxes: Sequence[Box] | None) -> bool:
        return boxes is not None and all(self._at(box.ports, box.protocol).covers(box.addresses) for box in boxes)

    def _at(self, ports: Span, protocol: int | None) -> Union:
        """The addresses at which all those ports are ours."""
        if (ports, protocol) not in self._addresses:
            fitting = (box for box in self._boxes if box.protocol in (None, protocol) and within(ports, box.ports))
            self._addresses[ports, protocol] = Union(box.addresses for box in fitting)
        return self._addresses[ports, protocol]
