"""The Accept header."""

import pytest

from pfdf.errors import Problem
from pfdf.web.validation import check_accept


def test_an_accept_header_rules_json_out_only_if_it_names_other_types():
    check_accept(b",")
    with pytest.raises(Problem, match="application/json"):
        check_accept(b"text/html")


@pytest.mark.parametrize(
    "header",
    [
        b"text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2",
        b"text/html, *",
        b"text/html, application/json;q=.5",
        b"text/html, application/json; q = 1.",
        b"text/html, application/json;q=0,8",
        b"text/html, */*;q=high",
        b"text/html, */*;q=",
        b"text/html, */*;q=2",
        b"Application/JSON; charset=UTF-8;",
        b"application/problem+json; application/json",
        b"text/plain application/json",
        b'"application/json"',
        b"application/*",
        b"application/*+json",
        b"json",
        b"*.*",
        b"*/*;q=0, application/json",
    ],
)
def test_a_sloppy_accept_header_that_allows_json_passes(header):
    check_accept(header)


@pytest.mark.parametrize(
    "header",
    [
        b"application/json;q=0",
        b"application/json; charset=utf-8; Q = .0, */*",
        b"application/*;q=0.000, *",
        b"text/*, *;q=0",
        b'text/html;profile="a, application/json"',
        b"application/xml, json-seq",
    ],
)
def test_a_sloppy_accept_header_can_still_rule_json_out(header):
    with pytest.raises(Problem):
        check_accept(header)
