"""What an AF's write does to each of its applications."""

from pfdf.domain.application import Application, Owner, Stamp
from pfdf.domain.policy import AfLimits, Policy
from pfdf.domain.provisioning import Reports, RequestedChange, StoredState, Usage, plan_write
from pfdf.domain.transaction import Transaction

TRANSACTION = Transaction("t1", "af", size=1)
FORBIDDING = Policy(objection=lambda _af_ids, _pfds: "too broad")


def pfd_data(**lists):
    return {"pfds": {"p": {"pfdId": "p", **(lists or {"urls": ["a", "b"]})}}}


def write(pfd_datas, policy):
    """Plan a write to a transaction that has the application `old`. `new` and `alias` are two names for a free one."""
    old = Application(
        "old", pfd_data(urls=["a", "b"], domainNames=["c"])["pfds"], {"p": 5}, (5,), Owner("af", "t1", "old")
    )
    applications = {"old": old, "new": Application("new"), "alias": Application("new")}
    before = StoredState(TRANSACTION, applications, Usage(1, 1))
    return plan_write(before, RequestedChange(TRANSACTION, pfd_datas), policy, Stamp("af"))


def failures(result):
    return {code: report["externalAppIds"] for code, report in result.reports.items()}


def test_a_removal_frees_room_even_if_it_comes_last_in_the_request():
    result = write({"new": pfd_data(), "old": None}, Policy(AfLimits(max_applications=1)))
    assert failures(result) == {}
    assert list(result.after.owned) == ["new"]
    assert result.after.usage == (1, 1)


def test_an_af_beyond_its_quota_may_change_what_it_has_but_not_add():
    result = write({"new": pfd_data(), "old": pfd_data()}, Policy(AfLimits(max_pfds=0)))
    assert failures(result) == {"RESOURCE_LIMITATION": ["new"]}
    assert not result.refused


def test_two_names_for_one_application_cannot_both_be_provisioned():
    result = write({"new": pfd_data(), "alias": pfd_data()}, Policy())
    assert failures(result) == {"APP_ID_DUPLICATED": ["alias"]}


def test_a_forbidden_pfd_may_lose_an_entry():
    assert failures(write({"old": pfd_data(urls=["a"], domainNames=["c"])}, FORBIDDING)) == {}


def test_a_forbidden_pfd_may_not_lose_a_whole_list():
    result = write({"old": pfd_data(urls=["a"])}, FORBIDDING)
    assert result.refused
    assert result.reports.headers == {"Pfdf-Reasons": "old=too+broad"}


def test_the_header_has_only_the_reasons_that_fit():
    reports = Reports({}, {"a": "x" * 2000, "b": "x" * 2000, "c": "short"})
    assert reports.headers == {"Pfdf-Reasons": "a=" + "x" * 2000}
