"""Random expressions that a confined AF may provision stay within its domains in real engines."""

import ctypes
import platform
import random
import re
import warnings

import pytest

from pfdf.matching.regex_engine import found_in
from tests.unit.matching.test_dialects import is_accepted

REG_EXTENDED = 1
REG_ICASE = 2
REGEX_T_BYTES = 256  # More than glibc's `regex_t` takes on any machine.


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
