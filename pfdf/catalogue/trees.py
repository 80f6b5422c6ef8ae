"""Parses YAML and JSON into trees of PyYAML's nodes, each of which knows its line.

Parsing turns no node into a Python value. So every scalar stays text, and `no` and `1.10` can be names.
A SequenceNode's `value` is a list of nodes, and a MappingNode's is a list of pairs of nodes.
"""

import json
import re
from collections.abc import Collection
from contextlib import suppress

import orjson
import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.place import Place

MAX_ALIASED_VALUES = 500_000  # With aliases of aliases, a few lines could stand for billions of values.
MAX_YAML_DEPTH = 100  # PyYAML builds its tree by recursion, so deep nesting would overflow the stack.

_NULL_TAG = "tag:yaml.org,2002:null"
_NO_TAG = ""
_JSON_WORD_TAG = "json-word"  # A number, `true` or `false` in a JSON file
_NUMBER_AND_BOOLEAN_TAGS = {
    _JSON_WORD_TAG,
    "tag:yaml.org,2002:int",
    "tag:yaml.org,2002:float",
    "tag:yaml.org,2002:bool",
}
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # The one in C is much faster, but not always installed.

# A string, a bracket or a line end, or a bare word such as a number. Commas and colons are skipped.
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[\[\]{}\n]|[^\s,:\[\]{}]+')

# A tab or a no-break space in a line's indentation, after a list's dash, or after a key's colon
_ODD_SPACE = re.compile(r"(?m)^(?: *-?|[^#\n]*?:) *(?P<space>[\t\xa0\u2007\u202f])[ \t\xa0]*[^\s#]")


class _YamlTooLarge(Exception):
    """A YAML file passes one of our limits at `line`."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(reason)
        self.line = line


def read_trees(builder: CatalogueBuilder, file_place: Place, text: str, *, is_json: bool) -> list[Node] | None:
    """Return a tree for each document in the text. If it cannot be parsed, report that and return None."""
    try:
        if is_json:
            return [_json_tree(text)]
        _check_yaml_size(text)
        return list(yaml.compose_all(text, _LOADER))
    except json.JSONDecodeError as error:
        builder.add_fault(file_place.at_line(error.lineno), f"not valid JSON: {error.msg}")
    except _YamlTooLarge as error:
        builder.add_fault(file_place.at_line(error.line), str(error))
    except yaml.MarkedYAMLError as error:
        _report_yaml_error(builder, file_place, text, error)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        builder.add_fault(file_place, f"cannot be read: {str(error).splitlines()[0]}")
    return None


def is_null(node: Node) -> bool:
    return node.tag == _NULL_TAG


def scalar_value(node: Node) -> object:
    """Return a scalar as a JSON value. A word that only YAML takes for a number or a boolean, such as `no`, is text."""
    if is_null(node):
        return None
    if node.tag in _NUMBER_AND_BOOLEAN_TAGS:
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(node.value.lower())
    return node.value


def empty_document() -> Node:
    """Return a null node on the first line, to stand for a file that has only comments."""
    return ScalarNode(_NULL_TAG, "", _mark(line_index=0))


def line_of(node: Node) -> int:
    """Return the line on which a node starts, counted from 1."""
    line_index: int = node.start_mark.line
    return line_index + 1


def report_odd_space(builder: CatalogueBuilder, file_place: Place, text: str, tab_lines: Collection[int] = ()) -> bool:
    """Report the first character that looks like a space but is none for YAML, and tell whether there is one.

    A no-break space counts on any line. YAML often allows a tab, so that counts only on one of `tab_lines`.
    """
    for match in _ODD_SPACE.finditer(text):
        is_tab = match["space"] == "\t"
        if is_tab and not tab_lines:
            continue  # This saves counting the lines before each tab.
        line = text.count("\n", 0, match.start()) + 1
        if is_tab and line not in tab_lines:
            continue
        character = "a tab" if is_tab else "a no-break space"
        reason = f"not valid YAML: this line has {character} where YAML needs plain spaces"
        builder.add_fault(file_place.at_line(line), reason)
        return True
    return False


def _report_yaml_error(builder: CatalogueBuilder, file_place: Place, text: str, error: yaml.MarkedYAMLError) -> None:
    """Report a syntax error. If an odd space may have caused it, name that, since nobody can see it."""
    line = error.problem_mark.line + 1 if error.problem_mark else 0
    if report_odd_space(builder, file_place, text, tab_lines=(line - 1, line, line + 1)):
        return
    hint = "; a name that starts with * needs quotes" if "alias" in str(error) else ""
    builder.add_fault(file_place.at_line(line), f"not valid YAML: {error.problem}{hint}")


def _check_yaml_size(text: str) -> None:
    """Raise _YamlTooLarge for too deep or too repetitive YAML. What aliases stand for is counted, never expanded."""
    # How many values each anchor stands for. Nodes without an anchor go under None, which no alias looks up.
    sizes_by_anchor: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []  # The anchor of each, and `value_count` at its start
    value_count = 0
    aliased_value_count = 0
    for event in yaml.parse(text, _LOADER):
        line = event.start_mark.line + 1 if event.start_mark else 0
        if isinstance(event, yaml.ScalarEvent):
            value_count += 1
            sizes_by_anchor[event.anchor] = 1
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, value_count))
            value_count += 1
            # Until the collection ends, an alias of it would be a loop, which is larger than any limit.
            sizes_by_anchor[event.anchor] = MAX_ALIASED_VALUES + 1
            if len(open_collections) > MAX_YAML_DEPTH:
                raise _YamlTooLarge(line, f"YAML may be nested {MAX_YAML_DEPTH} deep at most")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, value_count_at_start = open_collections.pop()
            sizes_by_anchor[anchor] = value_count - value_count_at_start
        elif isinstance(event, yaml.AliasEvent):
            size = sizes_by_anchor.get(event.anchor, 0)
            value_count += size
            aliased_value_count += size
            if aliased_value_count > MAX_ALIASED_VALUES:
                raise _YamlTooLarge(line, f"aliases may stand for {MAX_ALIASED_VALUES:,} values at most")


def _json_tree(text: str) -> Node:
    """Build a tree from JSON's tokens, since the json module tells no lines and drops repeated keys."""
    _check_json(text)
    outermost = SequenceNode(_NO_TAG, [])
    open_nodes: list[Node] = [outermost]
    mark = _mark(line_index=0)
    for token in _JSON_TOKEN.findall(text):
        if token == "\n":
            mark = _mark(mark.line + 1)
        elif token in ("[", "{"):
            node_class = SequenceNode if token == "[" else MappingNode
            node = node_class(_NO_TAG, [], mark)
            open_nodes[-1].value.append(node)
            open_nodes.append(node)
        elif token == "]":
            open_nodes.pop()
        elif token == "}":
            mapping = open_nodes.pop()
            # Until here, its keys and values were appended in turn to one flat list.
            keys = mapping.value[0::2]
            values = mapping.value[1::2]
            mapping.value = list(zip(keys, values, strict=True))
        elif token[0] == '"':
            open_nodes[-1].value.append(ScalarNode(_NO_TAG, json.loads(token), mark))
        else:
            tag = _NULL_TAG if token == "null" else _JSON_WORD_TAG
            open_nodes[-1].value.append(ScalarNode(tag, token, mark))
    root: Node = outermost.value[0]
    return root


def _check_json(text: str) -> None:
    """Raise ValueError for bad syntax, and for half a surrogate pair, which parses but cannot be encoded."""
    document = json.loads(text)
    json.dumps(document, ensure_ascii=False).encode()


def _mark(line_index: int) -> yaml.Mark:
    """Return PyYAML's position for the start of a line, which it counts from 0."""
    return yaml.Mark("", 0, line_index, 0, None, 0)
