"""The limit on the time that one request of a confined AF may spend on its patterns."""

from itertools import count

import pytest

from pfdf.matching.confinement import Confines
from pfdf.matching.vetting import Vetting

VETTING = Vetting({"confined": Confines(["own.example"], [])}, ["broad"], check_seconds=100)
REFUSAL = (
    "not checked: this request's patterns take more than the 100 s allowed (PFDF_CLAIM_CHECK_TIME); "
    "send fewer regular expressions and URLs in one request, or simpler ones"
)
_numbers = count()


@pytest.fixture(autouse=True)
def _slow_processor(monkeypatch):
    """Each look at the thread's clock takes a second."""
    monkeypatch.setattr("time.thread_time", count().__next__)


def new_expression():
    return rf"^(a|b)+{next(_numbers)}\.own\.example$"


def reasons(af_ids, pfds):
    """For one request that has an application for each of these PFDs."""
    with VETTING.budget(af_ids):
        return [VETTING.reason_to_refuse(af_ids, {"p": pfd}) for pfd in pfds]


@pytest.mark.parametrize("af_ids", [["confined"], ["other", "confined"]])
def test_applications_beyond_the_budget_are_refused_and_a_new_request_starts_afresh(af_ids):
    pfds = [{"domainNames": [new_expression()]} for _ in range(200)]
    found = reasons(af_ids, pfds)
    accepted_count = found.count(None)
    assert 0 < accepted_count < len(pfds)
    assert found[accepted_count:] == [REFUSAL] * (len(pfds) - accepted_count)
    assert reasons(af_ids, pfds[-1:]) == [None]


def test_plain_names_are_checked_even_when_the_budget_is_used_up():
    costly = {"domainNames": [new_expression() for _ in range(200)]}
    found = reasons(["confined"], [costly, {"domainNames": ["a.own.example"]}, {"domainNames": ["bank.example"]}])
    assert found[:2] == [REFUSAL, None]
    assert "cannot be shown to stay within" in found[2]


def test_expressions_that_are_only_searched_for_findings_count_too():
    pfd = {"domainNames": ["own.example"], "urls": [f"^https://{new_expression()[1:]}" for _ in range(200)]}
    assert reasons(["confined"], [pfd]) == [REFUSAL]


def test_an_af_that_is_not_confined_has_no_budget():
    assert reasons(["other"], [{"domainNames": [new_expression() for _ in range(200)]}]) == [None]
