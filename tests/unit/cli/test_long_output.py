"""How the commands cut long output short, and how they show progress."""

import io

from pfdf.catalogue.plan import make_plan
from pfdf.cli.findings import MAX_PAIRS, print_findings
from pfdf.cli.output import progress_bar
from pfdf.cli.plans import print_plan
from pfdf.cli.storage import _warn_of_notifications
from pfdf.cli.watcher import _print_change
from pfdf.client import PfdChange
from tests.support.server import pfd


def names(count):
    return [f"n{number:02}.example" for number in range(count)]


def test_an_abridged_plan_counts_the_changes_that_it_leaves_out(capsys):
    old = {name: {"pfds": {"p": {"domainNames": names(1)}}} for name in names(23)}
    new = {name: {"pfds": {"p": {"domainNames": names(13)}}} for name in names(23)}
    print_plan(make_plan(new, old, prune=False), abridged=True)

    assert capsys.readouterr().out.splitlines()[-3:] == [
        "    ... and 2 more",
        "~ ... and 3 more; `pfdf diff` shows all",
        "Plan: 0 to add, 23 to change, 0 to remove, 0 unchanged.",
    ]


def test_findings_in_groups_beyond_the_tenth_are_counted(capsys):
    finding = {"kind": "invalid", "application": "a", "pfd": "p", "entry": "e", "upfs": []}
    print_findings([{**finding, "message": message} for message in names(12) * 2], 0, show_all=False)

    assert "  ... and 4 more, in 2 groups" in capsys.readouterr().out.splitlines()


def test_a_search_that_stopped_early_says_so_even_if_all_that_it_found_is_meant(capsys):
    print_findings([], MAX_PAIRS, show_all=False)

    assert capsys.readouterr().out.splitlines()[:2] == [
        f"Nothing found. Left out: {MAX_PAIRS:,} overlaps that the catalogue names as meant.",
        f"The search for overlaps stopped at {MAX_PAIRS:,} pairs; there may be more.",
    ]


def test_watch_cuts_a_new_application_short_and_gives_a_removal_one_line(capsys):
    pfds = {"p": pfd(domainNames=names(12))}
    _print_change(PfdChange("video", {}, pfds))
    _print_change(PfdChange("video", pfds, {}))

    *_, end_of_addition, removal = capsys.readouterr().out.splitlines()
    assert end_of_addition == "    ... and 2 more"
    assert removal.endswith(" - video removed")


def test_restore_counts_the_addresses_that_it_does_not_show(capsys):
    _warn_of_notifications(names(50), is_copy=True)

    _heading, *shown, last = capsys.readouterr().err.splitlines()
    assert last == f"  ... and {50 - len(shown)} more, which --json lists"


class Terminal(io.StringIO):
    """Keeps what is written, and claims to be a terminal."""

    def isatty(self):
        return True


def test_a_terminal_is_shown_the_progress(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("Applying", total_steps=4) as advance:
        advance(3)

    assert "Applying" in terminal.getvalue()
    assert "75%" in terminal.getvalue()
