"""Reading the JSON of a request's body."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfdf.asgi.bodies import DepthGauge
from pfdf.errors import BadRequest
from pfdf.openapi.schemas import Schema
from pfdf.web.bodies import parse_json

TEXT = st.text('\\"[]{}:aé', max_size=5)
VALUES = st.recursive(TEXT | st.integers() | st.none(), lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner))


def depth(value):
    parts = list(value.values()) if isinstance(value, dict) else value
    return 1 + max(map(depth, parts), default=0) if isinstance(parts, list) else 0


@given(VALUES, st.integers(1, 9))
def test_depth_is_gauged_rightly_wherever_the_chunks_break(value, size):
    text, gauge = json.dumps(value).encode(), DepthGauge()
    assert max(gauge.feed(text[at : at + size]) for at in range(0, len(text), size)) == depth(value)


@given(VALUES, VALUES, st.booleans())
def test_only_repeated_keys_are_taken_for_them(first, second, escaped):
    one, two = (json.dumps(value, ensure_ascii=escaped) for value in (first, second))
    assert parse_json(f'{{"a":{one},"b":{two}}}'.encode(), True) == {"a": first, "b": second}
    with pytest.raises(BadRequest, match="twice"):
        parse_json(f'{{"a":{one},"a":{two}}}'.encode(), True)


def test_the_faults_of_a_large_body_are_those_that_a_small_one_would_get():
    item = {"type": "object", "required": ["id"], "properties": {"id": {"type": "string"}}}
    either = {"anyOf": [{"type": "array", "items": {"type": "string"}}, {"type": "string"}]}
    schema = Schema({}, {"type": "object", "properties": {"items": {"type": "array", "items": item}, "any": either}})

    def refusal(padding):
        with pytest.raises(BadRequest) as raised:
            schema.check({"items": [{}, {"id": 1}, *[{"id": "a"}] * padding], "any": [1, *["a"] * padding]})
        return sorted(raised.value.faults)

    assert [fault.place for fault in refusal(5000)] == ["/any", "/items/0/id", "/items/1/id"]
    assert refusal(5000) == refusal(1)
