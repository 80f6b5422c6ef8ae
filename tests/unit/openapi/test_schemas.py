"""What a schema drops from a request, and what it refuses."""

import pytest

from pfdf.errors import BadRequest
from pfdf.openapi.schemas import Schema

PFD = {
    "type": "object",
    "required": ["pfdId"],
    "properties": {
        "pfdId": {"type": "string"},
        "urls": {"type": "array", "items": {"type": "string"}, "minItems": 1},
        "cachingTime": {"type": "integer", "readOnly": True},
    },
}
PFDS = {"type": "object", "additionalProperties": PFD}


@pytest.mark.parametrize(("patch", "tidied"), [(False, {"pfdId": "p"}), (True, {"pfdId": "p", "urls": None})])
def test_a_lenient_schema_drops_unknown_and_read_only_members_and_empty_lists(patch, tidied):
    pfds = {"p": {"pfdId": "p", "urls": [], "cachingTime": 5, "unknown": 1}}
    Schema({}, PFDS, strict=False, patch=patch).check(pfds)
    assert pfds == {"p": tidied}


@pytest.mark.parametrize(
    ("pfd", "cause", "message"),
    [
        ({}, "MANDATORY_IE_MISSING", "/p/pfdId: this member is required"),
        ({"pfdId": "p", "cachingTime": 5}, "INVALID_MSG_FORMAT", "/p/cachingTime: this member is read-only"),
    ],
)
def test_a_strict_schema_names_the_faulty_member(pfd, cause, message):
    with pytest.raises(BadRequest) as refusal:
        Schema({}, PFDS).check({"p": pfd})
    assert refusal.value.cause == cause
    assert str(refusal.value) == message
