r"""Confinement holds for a UPF that reads GNU's basic expressions, in which `\|` and its kin are operators."""

import pytest

from pfdf.matching.confinement import Confines

CONFINES = Confines(["own.example"], [])


@pytest.mark.parametrize(
    ("list_name", "entry"),
    [
        ("domainNames", r"a\|bank\.example\|b\.own\.example$"),
        ("domainNames", r"^(a\|bank\.example\|b)\.own\.example$"),
        ("urls", r"^https://own\.example/a\|bank"),
        ("urls", r"^https://own\.example/\?.*"),
        ("urls", r"^https://own\.example/\{0\}"),
        ("urls", r"^https://own\.example/\{,1\}"),
        ("urls", r"^https://own\.example/\+\?"),
        ("urls", r"^https://\(a\.own\.example/\)*"),
    ],
)
def test_an_escape_that_may_change_the_host_is_not_proved(list_name, entry):
    assert CONFINES.entry_outside({list_name: [entry]}) == entry


@pytest.mark.parametrize(
    "entry",
    [
        r"^https://own\.example/watch\?v=\w+",
        r"^https?://(www\.)?own\.example/watch\?v=a\+b",
        r"^https://own\.example/c\+\+/.*\?a=",
        r"^https://own\.example/a(\?.*)?$",
        r"^https://own\.example/wiki/a_\(b\)",
        r"^https://own\.example/\{id\}",
        r"^https://own\.example/[?].*",
        r"^https://own\.example/a[|]b",
    ],
)
def test_an_escape_within_the_path_is_proved(entry):
    assert CONFINES.entry_outside({"urls": [entry]}) is None
