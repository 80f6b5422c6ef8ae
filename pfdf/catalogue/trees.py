"""YAML and JSON as a tree of nodes that know their line. Every scalar stays text, so `no` and `1.10` are names."""

import json
import re

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.builder import Builder, Place

NULL = "tag:yaml.org,2002:null"
TOP = yaml.Mark("", 0, 0, 0, None, 0)
MAX_REPEATED, MAX_DEPTH = 500_000, 100  # values that aliases may stand for; levels
PAYLOAD = re.compile(r"(?m)^payload:\s*+(?:#.*+\s*+)*+[-\[]")
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[\[\]{}\n]|[^\s,:\[\]{}]+')
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_ODD_SPACE = re.compile(r"(?m)^(?: *-?|[^#\n]*?:) *([\t\xa0\u2007\u202f])[ \t\xa0]*[^\s#]")


def read_trees(builder: Builder, home: Place, text: str, is_json: bool) -> list[Node] | None:
    """One for each document; None once it has reported why not."""
    try:
        if is_json:
            return [_json_tree(text)]
        _check_size(text)
        return list(yaml.compose_all(text, _LOADER))
    except json.JSONDecodeError as error:
        builder.error(home.at(error.lineno), f"not valid JSON: {error.msg}")
    except _TooLarge as error:
        builder.error(home.at(error.args[0]), error.args[1])
    except yaml.MarkedYAMLError as error:
        hint = "; a name that starts with * needs quotes" if "alias" in str(error) else ""
        line = error.problem_mark.line + 1 if error.problem_mark else 0
        if not blame_odd_space(builder, home, text, range(line - 1, line + 2)):
            builder.error(home.at(line), f"not valid YAML: {error.problem}{hint}")
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        builder.error(home, f"cannot be read: {str(error).splitlines()[0]}")
    return None


def blame_odd_space(builder: Builder, home: Place, text: str, lines: range | None = None) -> bool:
    """Reports a space that is none, where YAML needs one. A tab is often allowed, so it counts only in these lines."""
    for found in _ODD_SPACE.finditer(text):
        if found[1] != "\t" or lines:
            line = text.count("\n", 0, found.start()) + 1
            if found[1] != "\t" or line in (lines or ()):
                what = "a tab" if found[1] == "\t" else "a no-break space"
                builder.error(home.at(line), f"not valid YAML: this line has {what} where YAML needs plain spaces")
                return True
    return False


def payload_of(builder: Builder, home: Place, text: str) -> list[tuple[int, str]] | None:
    """The lines and items of a Clash rule provider; None if the text is none."""
    if not PAYLOAD.search(text):
        return None
    items = []
    for root in read_trees(builder, home, text, is_json=False) or ():
        for key, value in root.value if isinstance(root, MappingNode) else ():
            for item in value.value if key.value == "payload" and isinstance(value, SequenceNode) else [value]:
                place = home.at(item.start_mark.line + 1)
                if (
                    key.value == "payload"
                    and isinstance(item, ScalarNode)
                    and (entry := builder.clean(place, item.value))
                ):
                    items.append((place.line, entry))
                else:
                    builder.error(place, "expected only `payload`, with a rule in each item")
    return items


class _TooLarge(Exception):
    """The line, and the reason."""


def _check_size(text: str) -> None:
    """Counts what aliases stand for, without following them."""
    sizes: dict[str | None, int] = {}
    open_nodes: list[tuple[str | None, int]] = []
    values = repeated = 0
    for event in yaml.parse(text, _LOADER):
        line = event.start_mark.line + 1 if event.start_mark else 0
        if isinstance(event, yaml.ScalarEvent):
            values, sizes[event.anchor] = values + 1, 1
        elif isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, values))
            values, sizes[event.anchor] = values + 1, MAX_REPEATED + 1  # Until it ends, an alias would be a loop.
            if len(open_nodes) > MAX_DEPTH:
                raise _TooLarge(line, f"YAML may be nested {MAX_DEPTH} deep at most")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            sizes[anchor] = values - before
        elif isinstance(event, yaml.AliasEvent):
            values, repeated = values + sizes.get(event.anchor, 0), repeated + sizes.get(event.anchor, 0)
            if repeated > MAX_REPEATED:
                raise _TooLarge(line, f"aliases may stand for {MAX_REPEATED:,} values at most")


def _json_tree(text: str) -> Node:
    json.dumps(json.loads(text), ensure_ascii=False).encode()  # Refuses bad syntax, and half a surrogate pair.
    root = SequenceNode("", [])
    open_nodes: list[Node] = [root]
    mark = TOP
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
            open_nodes[-1].value.append(ScalarNode(NULL if token == "null" else "", value, mark))
    tree: Node = root.value[0]
    return tree
