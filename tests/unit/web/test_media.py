"""The Accept header."""

import pytest

from pfdf.errors import Problem
from pfdf.web.validation import check_accept


def test_an_accept_header_rules_json_out_only_if_it_names_other_types():
    check_accept(b",")
    with pytest.raises(Problem, match="application/json"):
        check_accept(b"text/html")
