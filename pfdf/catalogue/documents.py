"""YAML and JSON: the short form, or the standard's own shapes, which are taken exactly as written."""

from collections.abc import Iterator
from pathlib import Path

from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.addresses import read_scope
from pfdf.catalogue.builder import DEFAULT_PFD, Builder, Place, meaning
from pfdf.catalogue.sources import Source, Sources, advice
from pfdf.catalogue.trees import NULL, TOP, blame_odd_space, read_trees

_FROM_THE_SERVICE = {"self", "cachingTime", "cachingTimer", "pfdTimestamp", "supportedFeatures"}
_SHAPES = {"applications", "pfdDatas", "pfdDataForApp", "externalAppId", "applicationId"}


def read_document(builder: Builder, home: Place, text: str, is_json: bool, sources: Sources) -> None:
    if (roots := read_trees(builder, home, text, is_json)) is None:
        return
    bodies = [
        body
        for root in roots or [ScalarNode(NULL, "", TOP)]
        for body in (root.value if isinstance(root, SequenceNode) else [root])
    ]
    if is_json and not any(map(_is_ours, bodies)) and (hint := advice(Path(home.file).name, text)):
        builder.error(home, hint)
        return
    before = len(builder.errors)
    for body in bodies:
        _Reader(builder, home, sources).body(body)
    if not is_json and (count := len(builder.errors)) > before and blame_odd_space(builder, home, text):
        del builder.errors[before:count]  # They all follow from that.


def _is_ours(body: Node) -> bool:
    members = body.value if isinstance(body, MappingNode) else ()
    inner = (name.value for _, value in members if isinstance(value, MappingNode) for name, _ in value.value)
    known = (*DEFAULT_PFD, "pfds")
    return any(name.value in _SHAPES for name, _ in members) or any(
        name == "from" or meaning(name) in known for name in inner
    )


def _items(node: Node) -> list[Node]:
    """One item needs no brackets."""
    return node.value if isinstance(node, SequenceNode) else [] if node.tag == NULL else [node]


class _Reader:
    def __init__(self, builder: Builder, home: Place, sources: Sources) -> None:
        self._builder, self._home, self._sources, self._verbatim = builder, home, sources, False

    def body(self, node: Node) -> None:
        top = {name: (place, value) for name, place, value in self._members(node)}
        alone = any(isinstance(top[name][1], ScalarNode) for name in top.keys() & {"externalAppId", "applicationId"})
        self._verbatim = alone or not top.keys().isdisjoint({"pfdDatas", "pfdDataForApp"})
        if alone or "pfdDataForApp" in top:  # The second is in free5GC's uerouting.yaml, among much else.
            for each in [node] if alone else _items(top["pfdDataForApp"][1]):
                self._self_named(each)
            return None
        if "applications" in top and "overlaps" in top:
            for name, _, others in self._members(top.pop("overlaps")[1]):
                self._builder.overlaps += [(name, self._text(other)) for other in _items(others)]
        if "applications" in top and len(top) > 1 and not self._verbatim:
            name = next(name for name in top if name != "applications")
            return self._builder.error(top[name][0], f"{name!r} stands beside `applications`: indent it")
        wrapped = top.get("pfdDatas") or top.get("applications")
        if (wrapped[1] if wrapped else node).tag == NULL and not (self._builder.applications and not wrapped):
            return self._builder.error(
                self._place(node), "there are no applications here; if that is meant, write `applications: {}`"
            )
        members = self._members(wrapped[1]) if wrapped else ((name, *rest) for name, rest in top.items())
        for key, place, value in members:
            self._application(place, key, value)
        return None

    def _self_named(self, node: Node) -> None:
        """A PfdData, or an entry of a Fetch answer."""
        if names := [self._text(value) for name, _, value in self._members(node) if meaning(name) == "externalAppId"]:
            self._application(self._place(node), names[0], node)
        else:
            self._builder.error(self._place(node), "this has no applicationId")

    def _pfds(self, node: Node) -> Iterator[tuple[str, Place, Node]]:
        """By name for an AF; as a list for an SMF, in which they need no id."""
        if not (isinstance(node, SequenceNode) and self._verbatim):
            yield from self._members(node)
            return
        for number, pfd in enumerate(node.value, 1):
            members = {meaning(name) or name: value for name, _, value in self._members(pfd)}
            if "sourceNfType" in members:
                self._builder.notes.append(f"{self._home}: left out PFDs that came from an NWDAF")
            else:
                yield self._text(members["pfdId"]) if "pfdId" in members else f"pfd-{number}", self._place(pfd), pfd

    def _source(self, key: str, node: Node) -> None:
        place, faults = self._place(node), len(self._builder.errors)
        stated = (
            {"source": node}
            if isinstance(node, ScalarNode)
            else {name: value for name, _, value in self._members(node)}
        )
        given = {meaning(name) or name: value for name, value in stated.items()}
        if "source" not in given or given.keys() - {"source", "select", "ports", "protocol"}:
            return self._builder.error(place, "each item of `from` has source, and may have select, ports and protocol")
        protocol, ports = (
            ",".join(map(self._text, _items(given[name]))) if name in given else "" for name in ("protocol", "ports")
        )
        try:
            select = self._text(given["select"]) if "select" in given else None
            source = Source(self._text(given["source"]), select, read_scope(protocol, ports))
        except ValueError as error:
            return self._builder.error(place, str(error))
        return self._sources.add(place, key, source) if len(self._builder.errors) == faults else None

    def _application(self, at: Place, key: str, node: Node) -> None:
        if key in self._builder.applications:
            self._builder.error(at, f"the application {key!r} is also in {self._builder.places[key,]}")
            return
        self._builder.application(at, key)
        stated = list(self._members(node))
        for name, place, value in sorted(stated, key=lambda member: meaning(member[0]) == "pfds"):
            if (member := meaning(name)) == "pfds":
                for pfd_id, pfd_place, pfd in self._pfds(value):
                    if pfd_id in self._builder.applications[key]["pfds"]:
                        self._builder.error(pfd_place, f"the PFD {pfd_id!r} is also made by the list of that name")
                    self._builder.pfd(pfd_place, key, pfd_id)
                    for inner in self._members(pfd):
                        self._pfd_member(key, pfd_id, *inner)
            elif member == "allowedDelay":
                if value.tag != NULL:
                    self._builder.set_delay(place, key, self._text(value))
            elif member == "externalAppId":
                self._same(place, name, value, key)
            elif name == "from":
                for item in _items(value):
                    self._source(key, item)
            elif name in ("partialFlag", "removalFlag"):
                if self._text(value) != "false":
                    self._builder.error(place, "this is a change of an application, not all of its PFDs")
            elif name not in _FROM_THE_SERVICE:
                self._pfd_member(key, None, name, place, value)

    def _pfd_member(self, key: str, pfd_id: str | None, name: str, place: Place, node: Node) -> None:
        if (member := meaning(name)) in DEFAULT_PFD:
            for item in _items(node):
                self._builder.add(self._place(item), key, pfd_id, member, self._text(item), verbatim=self._verbatim)
        elif member == "dnProtocol":
            owner = DEFAULT_PFD["domainNames"] if pfd_id is None else pfd_id
            self._builder.set_protocol(place, key, owner, self._text(node), verbatim=self._verbatim)
        elif member == "pfdId" and pfd_id is not None:
            self._same(place, name, node, pfd_id)
        else:
            more = ", allowedDelay, from or pfds" if pfd_id is None else ""
            self._builder.error(place, f"{name!r} is unknown here; expected domains, urls, flows, dnProtocol{more}")

    def _same(self, place: Place, name: str, node: Node, key: str) -> None:
        if self._text(node) != key:
            self._builder.error(place, f"{name} differs from {key!r}, the name it is filed under")

    def _members(self, node: Node) -> Iterator[tuple[str, Place, Node]]:
        if not isinstance(node, MappingNode):
            if node.tag != NULL:
                self._builder.error(self._place(node), "expected names, each with a colon and its value")
            return
        seen = set()
        for key, value in node.value:
            if (name := self._text(key)) in seen:
                self._builder.error(self._place(key), f"{name!r} occurs twice")
            else:
                seen.add(name)
                yield name, self._place(key), value

    def _text(self, node: Node) -> str:
        if not isinstance(node, ScalarNode) or (node.tag == NULL and node.value in ("", "~", "null")):
            self._builder.error(self._place(node), "expected text here; quote it if it has brackets or a colon")
            return "?"
        if self._verbatim and not self._home.guessed:
            return str(node.value)
        return self._builder.clean(self._place(node), node.value)

    def _place(self, node: Node) -> Place:
        return self._home.at(node.start_mark.line + 1)
