"""Reading the JSON of a request's body."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfdf.asgi.bodies import DepthGauge
from pfdf.errors import BadRequest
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
