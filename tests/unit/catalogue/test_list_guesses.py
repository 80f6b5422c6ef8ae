"""A stray line does not decide a list's format, a guess is said aloud, and a stated format replaces it."""

import base64

import pytest

from pfdf.catalogue.list_formats.choice import FORMATS_BY_NAME
from pfdf.catalogue.reading import read_catalogue
from pfdf.errors import FaultyFiles
from tests.support.official import reference_folder
from tests.unit.catalogue.test_list_formats import A, B, names_by_application
from tests.unit.catalogue.test_lists import below, entries

GFWLIST = "[AutoProxy 0.2.9]\n! A comment\n||a.example\n.b.com\n.c.com\n||google\n||d.example\n@@||d.example\n"


def small_input(name):
    return read_catalogue(reference_folder("PFDF_SAMPLES") / "small-inputs" / name)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("clash-exact.list", [below("relay.example.com"), below("example.net")]),
        ("one-dot-tld.lst", ["*.ua", below("video.example.com"), below("example.net"), below("example.org")]),
        ("no-caret.txt", [below("video.example.com"), below("example.net"), below("example.org")]),
        ("adblock-star.txt", [below("ads.example.net"), r"(^|\.)metrics-.*\.example\.com$"]),
    ],
)
def test_the_small_inputs(name, expected):
    catalogue = small_input(name)
    assert entries(catalogue) == expected
    assert catalogue.notes == []


def test_the_saved_web_page():
    with pytest.raises(FaultyFiles) as raised:
        small_input("web-page.txt")
    (fault,) = raised.value.lines
    assert "it is a web page" in fault


@pytest.mark.parametrize(
    "stray",
    [".ua", ".x.com", "+.x.com", "||x.com^", "@@||x.com^", "full:x.com", "x.com", "0.0.0.0 x.com", "! Title: x"],
)
@pytest.mark.parametrize(
    "form", ["{}.example", ".{}.example", "+.{}.example", "||{}.example^", "0.0.0.0 {}.example", "server=/{}.example/"]
)
def test_a_stray_line_does_not_change_what_the_others_mean(read, form, stray):
    text = "".join(form.format(label) + "\n" for label in "abc")
    alone = entries(read({"list.txt": text}))
    assert set(alone) <= set(entries(read({"list.txt": f"{stray}\n{text}"})))


@pytest.mark.parametrize(
    ("marked", "bare_count", "expected"),
    [(".ua\n.ru", 5, A), (".x.com\n.y.com", 5, "a.example"), (".x.com\n.y.com", 99, A), ("+.x.com\n+.y.com", 99, A)],
)
def test_a_mark_must_be_common_to_make_bare_names_exact(read, marked, bare_count, expected):
    assert expected in entries(read({"list.txt": marked + "\na.example" * bare_count}))


@pytest.mark.parametrize("stray", [".x.com", "+.x.com", "||x.com^", "192.0.2.9,US,,,"])
def test_a_stray_line_does_not_turn_the_operators_typo_into_a_note(faults, stray):
    (fault,) = faults({"list.txt": f"192.0.2.1/24\n{stray}\n" + "192.0.2.0/24\n" * 5})
    assert fault.startswith("list.txt:1: ")


def test_a_stray_name_does_not_make_the_broken_line_of_a_hosts_file_a_fault(read):
    catalogue = read({"list.txt": "0.0.0.0 a.example\n" * 30 + "b.example\n0.0.0.0c/"})
    assert entries(catalogue) == ["a.example"]
    assert len(catalogue.notes) == 2


def test_a_broken_first_line_does_not_make_a_geofeed_a_table(read):
    assert entries(read({"feed.csv": "192.0.2/x,US,,,\n" + "192.0.2.0/24,US,,,\n" * 3})) == ["192.0.2.0/24"]


def test_an_exception_among_plain_names_still_lifts_a_rule(read):
    assert entries(read({"list.txt": "a.example\nb.example\nc.example\n@@||c.example^"})) == [A, B]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a.example\nb.example", "list.txt:1: bare names include their subdomains"),
        ("0.0.0.0 a.example\nb.example", "list.txt:2: bare names include their subdomains"),
        (".a.example\nb.example", "list.txt:2: bare names do not include their subdomains"),
        ("+.a.example\nb.example", "list.txt:2: bare names do not include their subdomains"),
        ("a.example\nb.example\n.c.example", "list.txt:3: a leading dot means only the subdomains"),
        ("+.a.example\n.b.example", "list.txt:2: a leading dot means only the subdomains"),
    ],
)
def test_a_guess_that_decides_the_meaning_is_said(read, text, words):
    (guess,) = [guess for guess in read({"list.txt": text}).guesses if words in guess]
    assert "--list-format" in guess


@pytest.mark.parametrize("text", ["192.0.2.0/24", "a.example\nfull:b.example", "payload: [a.example]", "||a.example^"])
def test_a_list_that_leaves_no_doubt_has_no_guess(read, text):
    assert read({"list.txt": text}).guesses == []


def test_one_guess_stands_for_many_lists(read):
    (guess,) = read({"a": "a.example", "b": "b.example", "c": "c.example"}).guesses
    assert "a:1 and 2 more: " in guess


def test_a_source_and_a_list_state_their_formats_in_spite_of_the_option(tmp_path):
    (tmp_path / "names").write_text("a.example\n")
    (tmp_path / "own").write_text("# Video\n# list-format: Surge\nb.example\n")
    (tmp_path / "apps.yaml").write_text("exact: {from: {source: names, format: clash}}\nwide: {from: names}")
    catalogue = read_catalogue(tmp_path, list_format=FORMATS_BY_NAME["plain"])
    assert names_by_application(catalogue) == {"exact": ["a.example"], "wide": [A], "own": ["b.example"]}
    assert catalogue.guesses == []


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("apps.yaml", "video:\n from: {source: x, format: serge}", "'serge' is no list format; expected plain, "),
        ("apps.yaml", "video:\n from: {source: x, format: surge, select: a}", "`format` is for a list"),
        ("list.txt", "\n# list-format: serge\na.example", "'serge' is no list format"),
    ],
)
def test_a_badly_stated_format(faults, name, text, words):
    (fault,) = faults({name: text})
    assert fault.startswith(f"{name}:2: {words}")


@pytest.mark.parametrize("encode", [bytes, base64.b64encode, base64.encodebytes])
def test_gfwlist(read, encode):
    expected = [A, "*.b.com", "*.c.com", below("google")]
    assert entries(read({"list.txt": encode(GFWLIST.encode())})) == expected
    assert entries(read({"apps.yaml": "video: {from: list.txt}"})) == expected


def test_base64_that_is_cut_off(faults):
    (fault,) = faults({"list.txt": base64.encodebytes(GFWLIST.encode())[:-7]})
    assert "base64" in fault


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("||*.b.example^", ["*.b.example"]),
        ("||ads.b.*^", [r"(^|\.)ads\.b\..*$"]),
        ("||cdn*.B.com", [r"(^|\.)cdn.*\.b\.com$"]),
        ("||b.example^*", [B]),
        ("||192.0.2.*^", ["192.0.2.0/24"]),
        ("||*^\n||*.*^\n||b.com*banner.gif\n||b.com/*/ads\n||banner", []),
        ("||ads*.b.example^\n@@||b.example^", []),
        ("||ads1.b.example^\n@@||ads*.b.example^", []),
    ],
)
def test_stars_in_adblock_rules(read, lines, expected):
    assert entries(read({"list.txt": f"||a.example^\n{lines}"})) == [A, *expected]


def test_an_exception_within_a_starred_rule_is_noted(read):
    assert "kept 1 rule whole" in read({"list.txt": "||ads*.b.example^\n@@||ads1.b.example^"}).notes[0]


@pytest.mark.parametrize("name", ["list", "list.txt", "list.csv", "list.yaml", "list.json"])
@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("\n\n<!doctype html><title>x</title>\n||a.example^\n||b.example^", "web page"),
        ("<!-- x -->\n<HTML lang=en>", "web page"),
        ('<?xml version="1.0"?>\n<Error><Code>AccessDenied</Code></Error>', "web page"),
        ("404: Not Found", "error message"),
        ("Forbidden\n", "error message"),
        ("error code: 1020", "error message"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1", "Git LFS"),
    ],
)
def test_a_failed_download_is_named(faults, name, content, words):
    (fault,) = faults({name: content})
    assert words in fault
    (fault_as_source,) = faults({"apps.yml": f"video: {{from: {name}}}"})
    assert words in fault_as_source


@pytest.mark.parametrize(
    ("content", "words"), [('{\n"message": "Not Found"\n}', "JSON"), ("HTTP/2 403\n\n<html>\n</html>", "web page")]
)
def test_a_failed_download_that_only_its_lines_show(faults, content, words):
    (fault,) = faults({"list.txt": content})
    assert words in fault
