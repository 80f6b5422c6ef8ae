"""YAML and JSON: the short form, or PfdManagement bodies, which are taken exactly as written.

Both are read as a tree of nodes that know their line. Every scalar stays text, so `no` and `1.10` are names.
"""

import json
import re
from collections.abc import Iterator

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.builder import DEFAULT_PFD, Builder, Place, meaning

_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[\[\]{}\n]|[^\s,:\[\]{}]+')
_NULL = "tag:yaml.org,2002:null"
_FROM_THE_SERVICE = {"self", "cachingTime"}
_TOP = yaml.Mark("", 0, 0, 0, None, 0)


def read_document(builder: Builder, home: Place, text: str, is_json: bool) -> None:
    try:
        roots = (
            [_json_tree(text)]
            if is_json
            else list(yaml.compose_all(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
        )
    except json.JSONDecodeError as error:
        return builder.error(home.at(error.lineno), f"not valid JSON: {error.msg}")
    except yaml.MarkedYAMLError as error:
        hint = "; a name that starts with * needs quotes" if "alias" in str(error) else ""
        line = error.problem_mark.line + 1 if error.problem_mark else 0
        return builder.error(home.at(line), f"not valid YAML: {error.problem}{hint}")
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        return builder.error(home, f"cannot be read: {str(error).splitlines()[0]}")
    for root in roots or [ScalarNode(_NULL, "", _TOP)]:
        for body in root.value if isinstance(root, SequenceNode) else [root]:
            _Reader(builder, home).body(body)
    return None


def _json_tree(text: str) -> Node:
    json.dumps(json.loads(text), ensure_ascii=False).encode()  # Refuses bad syntax, and half a surrogate pair.
    root = SequenceNode("", [])
    open_nodes: list[Node] = [root]
    mark = _TOP
    for token in _JSON_TOKEN.findall(text):
        if token == "\n":
            mark = yaml.Mark("", 0, mark.line + 1, 0, None, 0)
        elif token in "[{":
            open_nodes[-1].value.append(node := (SequenceNode if token == "[" else MappingNode)("", [], mark))
            open_nodes.append(node)
        elif token in "]}":
            closed = open_nodes.pop()
            closed.value = (
                list(zip(closed.value[::2], closed.value[1::2], strict=True)) if token == "}" else closed.value
            )
        else:
            value = json.loads(token) if token[0] == '"' else token
            open_nodes[-1].value.append(ScalarNode(_NULL if token == "null" else "", value, mark))
    tree: Node = root.value[0]
    return tree


def _items(node: Node) -> list[Node]:
    """One item needs no brackets."""
    return node.value if isinstance(node, SequenceNode) else [] if node.tag == _NULL else [node]


class _Reader:
    def __init__(self, builder: Builder, home: Place) -> None:
        self._builder, self._home, self._verbatim = builder, home, False

    def body(self, node: Node) -> None:
        top = {name: (place, value) for name, place, value in self._members(node)}
        self._verbatim = "pfdDatas" in top
        if "applications" in top and "overlaps" in top:
            for name, _, others in self._members(top.pop("overlaps")[1]):
                self._builder.overlaps += [(name, self._text(other)) for other in _items(others)]
        if "applications" in top and len(top) > 1 and not self._verbatim:
            name = next(name for name in top if name != "applications")
            return self._builder.error(top[name][0], f"{name!r} stands beside `applications`: indent it")
        wrapped = top.get("pfdDatas") or top.get("applications")
        if (wrapped[1] if wrapped else node).tag == _NULL and not (self._builder.applications and not wrapped):
            return self._builder.error(
                self._place(node), "there are no applications here; if that is meant, write `applications: {}`"
            )
        members = self._members(wrapped[1]) if wrapped else ((name, *rest) for name, rest in top.items())
        for key, place, value in members:
            if key in self._builder.applications:
                self._builder.error(place, f"the application {key!r} is also in {self._builder.places[key,]}")
            else:
                self._application(place, key, value)
        return None

    def _application(self, at: Place, key: str, node: Node) -> None:
        self._builder.application(at, key)
        stated = list(self._members(node))
        for name, place, value in sorted(stated, key=lambda member: meaning(member[0]) == "pfds"):
            if (member := meaning(name)) == "pfds":
                for pfd_id, pfd_place, pfd in self._members(value):
                    if pfd_id in self._builder.applications[key]["pfds"]:
                        self._builder.error(pfd_place, f"the PFD {pfd_id!r} is also made by the list of that name")
                    self._builder.pfd(pfd_place, key, pfd_id)
                    for inner in self._members(pfd):
                        self._pfd_member(key, pfd_id, *inner)
            elif member == "allowedDelay":
                if value.tag != _NULL:
                    self._builder.set_delay(place, key, self._text(value))
            elif member == "externalAppId":
                self._same(place, name, value, key)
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
            more = ", allowedDelay or pfds" if pfd_id is None else ""
            self._builder.error(place, f"{name!r} is unknown here; expected domains, urls, flows, dnProtocol{more}")

    def _same(self, place: Place, name: str, node: Node, key: str) -> None:
        if self._text(node) != key:
            self._builder.error(place, f"{name} differs from {key!r}, the name it is filed under")

    def _members(self, node: Node) -> Iterator[tuple[str, Place, Node]]:
        if not isinstance(node, MappingNode):
            if node.tag != _NULL:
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
        if not isinstance(node, ScalarNode) or (node.tag == _NULL and node.value in ("", "~", "null")):
            self._builder.error(self._place(node), "expected text here; quote it if it has brackets or a colon")
            return "?"
        if self._verbatim and not self._home.guessed:
            return str(node.value)
        return self._builder.clean(self._place(node), node.value)

    def _place(self, node: Node) -> Place:
        return self._home.at(node.start_mark.line + 1)
