"""What a confined AF may provision stays within its domains, whichever engine a UPF runs it in."""

import ctypes
import platform
import random
import re
import warnings

import pytest

from pfdf.matching.confinement import Confines
from pfdf.matching.regex_engine import found_in

CONFINES = Confines(["own.example"], [])
REG_EXTENDED = 1
REG_ICASE = 2
REGEX_T_BYTES = 256  # More than glibc's `regex_t` takes on any machine.


def is_accepted(entry, list_name="domainNames"):
    return CONFINES.entry_outside({list_name: [entry]}) is None


def matched_by_glibc(source, hosts, flags=REG_EXTENDED):
    libc = ctypes.CDLL(None)
    program = ctypes.create_string_buffer(REGEX_T_BYTES)
    if libc.regcomp(program, source.encode(), flags) != 0:
        return []
    matched = [host for host in hosts if libc.regexec(program, host.encode(), 0, None, 0) == 0]
    libc.regfree(program)
    return matched


def matched_by_python(source, hosts):
    with warnings.catch_warnings(action="ignore"):  # It warns of `[[`.
        try:
            program = re.compile(source, re.IGNORECASE)
        except re.error:
            return []
    return [host for host in hosts if program.search(host)]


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


PIECES = [
    *["[", "[", "]", "]", "[^", "[a", r"\]", "[:alpha:]", "[.a.]", "[=a=]", "-", "!-z", "|", "(", ")", "(?:", "(?i)"],
    *[r"\d", r"\w", r"\W", r"\s", r"\S", r"\A", r"\z", r"\b", r"\n", r"\<", r"\'", r"\`", r"\x2e", r"\Q", r"\E", r"\\"],
    *["?", "+", "*", "+?", "{1}", "{,1}", "^", "$", ".", r"\.", r"\.", "a", "|bank|", "|bank|"],
]
TEMPLATES = [r"^{}{}\.own\.example$", r"^[{}|bank|{}]\.own\.example$", r"{}\.{}own\.example$", r"{}own\.example{}"]
STRANGERS = [
    "bank.example",
    "a",
    *(f"{text}own.example" for text in ["a", "d", "w", "s", "n", "aa", "a_", "a-", "0", "x2e"]),
    *(f"own.example{text}" for text in ["a", "z", "d", "n", ".a"]),
]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's regcomp")
def test_no_real_engine_finds_a_stranger_in_an_accepted_expression():
    assert matched_by_glibc(r"^[a\]|bank\.example|b]\.own\.example$", ["bank.example"])
    chance = random.Random(19)
    accepted_count = 0
    for _ in range(5000):
        fillings = ["".join(chance.choices(PIECES, k=chance.randint(0, 3))) for _ in range(2)]
        entry = chance.choice(TEMPLATES).format(*fillings)
        if not is_accepted(entry):
            continue
        accepted_count += 1
        assert not [host for host in STRANGERS if found_in(f"(?i){entry}", host)], entry
        assert not matched_by_python(entry, STRANGERS), entry
        assert not matched_by_glibc(entry, STRANGERS), entry
        assert not matched_by_glibc(entry, STRANGERS, REG_EXTENDED | REG_ICASE), entry
    assert accepted_count > 300
