"""Pure rules of the catalogue package: plans, scopes, headings, and what messages show of a URL."""

import pytest

from pfdf.catalogue.download import without_secrets
from pfdf.catalogue.headings import heading_line_numbers
from pfdf.catalogue.plan import make_plan, measure_shrinkage
from pfdf.catalogue.scope import read_scope


def with_domains(*names):
    return {"pfds": {"domains": {"pfdId": "domains", "domainNames": list(names)}}}


@pytest.mark.parametrize(("prune", "removed", "left"), [(True, ["old"], []), (False, [], ["old"])])
def test_a_plan_removes_applications_only_when_pruning(prune, removed, left):
    present = {"same": with_domains("a.com", "b.com"), "edited": with_domains("c.com"), "old": with_domains("d.com")}
    wanted = {"same": with_domains("b.com", "a.com"), "edited": with_domains("e.com"), "new": with_domains("f.com")}
    to_add, to_change, to_remove, unchanged_count, unmanaged = make_plan(wanted, present, prune=prune)
    assert list(to_add) == ["new"]
    assert list(to_change) == ["edited"]
    assert list(to_remove) == removed
    assert unchanged_count == 1
    assert unmanaged == left


def test_shrinkage_counts_only_filters_that_are_removed():
    present = {"video": {**with_domains("a.com", "b.com", "c.com"), "allowedDelay": 5}}
    plan = make_plan({"video": with_domains("a.com", "new.com")}, present, prune=False)
    assert measure_shrinkage(plan, present, "video") == (2, 3)


def test_a_scope_has_a_flow_for_each_protocol_and_port():
    scope = read_scope("TCP/17", "080, 5060 - 5061 and 80")
    assert scope.pfd_id_suffix == "-tcp-udp-80-5060-5061"
    assert scope.flow_descriptions("192.0.2.1") == [
        "permit out 6 from 192.0.2.1 80 to assigned",
        "permit out 6 from 192.0.2.1 5060-5061 to assigned",
        "permit out 17 from 192.0.2.1 80 to assigned",
        "permit out 17 from 192.0.2.1 5060-5061 to assigned",
    ]


@pytest.mark.parametrize(
    ("lines", "headings"),
    [
        (["network", "a.com"], {1}),
        (["a.com", "network"], set()),
        (["COM", "ORG"], set()),
        (["COM", "a.com"], {1}),
        (["a.com", "Video servers:"], {2}),
    ],
)
def test_a_heading_is_told_from_a_top_level_domain(lines, headings):
    assert heading_line_numbers(dict(enumerate(lines, 1))) == headings


def test_messages_hide_the_user_and_the_query_of_a_url_but_nothing_of_a_path():
    assert without_secrets("https://user:password@example.com/list?key=1") == "https://example.com/list"
    assert without_secrets("lists/what?.txt") == "lists/what?.txt"
