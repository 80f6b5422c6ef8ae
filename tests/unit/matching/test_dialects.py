"""What a confined AF may provision stays within its domains, whichever engine a UPF runs it in."""

import pytest

from pfdf.matching.confinement import Confines

CONFINES = Confines(["own.example"], [])


def is_accepted(entry, list_name="domainNames"):
    return CONFINES.entry_outside({list_name: [entry]}) is None


@pytest.mark.parametrize(
    "entry",
    [
        r"^[a\]|bank\.example|b]\.own\.example$",
        r"^[[:alpha:]|bank\.example|b]\.own\.example$",  # Python and JavaScript
        r"^[]|bank\.example|b]\.own\.example$",  # JavaScript
        r"^[^]|bank\.example|b]\.own\.example$",
        r"^[[.].][]|bank\.example|b]\.own\.example$",
        r"^[[=a=]]\.own\.example$",
        r"^[[a](x]|bank\.example|[y[z])w]\.own\.example$",  # To Java, the parentheses are within nested brackets.
        r"^[a-z&&b]\.own\.example$",
        r"^[+-[:alpha:]|bank\.example|b]\.own\.example$",
        r"\Aown\.example$",
        r"^own\.example\z",
        r"^bank\.+?own\.example$",
        r"^bank\.{1}?own\.example$",
        r"^bank\.{,1}own\.example$",
        r"^bank\x2eown\.example$",
        r"^bank\Q.\Eown\.example$",
        r"^own\.example$|^ba\nk\.example$",
        r"^own\.example$|\<bank\.example\>",
        r"^own\.example$|\`bank\.example\'",
        r"^own\.example$|^bank[^\s\S]example$",
        r"^own\.example$|^bank[^!-z]own\.example$",
        "^own\\.example$|^\u0131\\.example$",  # Python takes a dotless i for an i.
    ],
)
def test_what_a_dialect_may_read_as_outside_is_refused(entry):
    assert not is_accepted(entry)


@pytest.mark.parametrize(
    "entry",
    [
        r"^v\d+\.own\.example$",
        r"^[\w-]+\.own\.example$",
        r"^[\w\-.]+\.own\.example$",
        r"^[a-z0-9\-_]+[\.]own[.]example$",
        r"^[\w-.]+\.own\.example$",
        r"^(?:a|b)\.own\.example$",
        r"(?i)^(?:.+?\.)?own\.example$",
        r"^[[:alnum:]]{1,8}\.own\.example$",
        r"^\S+\.own\.example$",
        r"^[^.]+\.own\.example$",
        r"(^|\.)own\.example$",
    ],
)
def test_ordinary_expressions_pass(entry):
    assert is_accepted(entry)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (r"^https?:\/\/[\w\-.]+\.own\.example(:\d+)?\/v\d+/[^\]]*\?a=.*?$", True),
        (r"^https://own\.example(:[\d]{2,5})?/", True),
        (r"^https://[a\]|bank\.example|b]\.own\.example/", False),
        (r"^https://own\.example/[a\]|bank\.example|b]", False),
        (r"^https://own\.example/+?", False),
        (r"^https://own\.example:[^/]*/", False),
        (r"^https://own\.example$", True),
        (r"^https://[\w-_]+\.own\.example/", True),
        (r"^https://bank\.example\\\.own\.example/", False),
        ("https://bank.example#.own.example/", False),
        (r"^bank\.example\?u=http://own\.example/", False),
    ],
)
def test_urls_are_held_to_the_same(entry, expected):
    assert is_accepted(entry, "urls") == expected
