"""A rollback after the operator has changed how external ids map to the ids that SMFs use."""

from types import SimpleNamespace

import pytest

from pfdf.admin.history import roll_back
from pfdf.errors import Problem


def test_a_rollback_does_not_write_to_the_application_that_now_has_the_external_id():
    owner = SimpleNamespace(af="af", transaction="1", external_id="video", allowed_delay=None)
    past = SimpleNamespace(id="old-id", edited=7, owner=owner, provisioned={})
    stored = SimpleNamespace(applications={"video": SimpleNamespace(id="new-id")})
    service = SimpleNamespace(
        store=SimpleNamespace(history=lambda _name: [past]),
        transactions=SimpleNamespace(write=lambda _target, edit, _author: edit(stored)),
    )

    with pytest.raises(Problem, match="now stands for another application"):
        roll_back(service, "old-id", 7)
