"""The schemas from which the typed models are written."""

from pfdf.openapi.models import document_for_models

TEXT = {"type": "string"}


def document(**schemas):
    return {"components": {"schemas": schemas}}


def test_an_older_release_takes_nothing_away_and_requires_nothing_more():
    own = document(Data={"properties": {"pfds": TEXT, "timer": TEXT}}, Push=TEXT)
    older = document(Data={"properties": {"pfds": TEXT}, "required": ["pfds"]})
    assert document_for_models(own, older) == own


def test_a_newer_release_adds_its_types_and_members():
    own = document(Data={"properties": {"pfds": TEXT}})
    newer = document(Data={"properties": {"pfds": TEXT, "rank": TEXT, "note": TEXT}, "required": ["rank"]}, Rank=TEXT)
    assert document_for_models(own, newer) == newer
    assert own == document(Data={"properties": {"pfds": TEXT}})
