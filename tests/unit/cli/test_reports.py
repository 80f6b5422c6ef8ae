"""What the commands print for a plan, for findings, and for faulty files."""

from pfdf.catalogue.plan import make_plan
from pfdf.cli.findings import print_findings
from pfdf.cli.output import print_file_messages
from pfdf.cli.plans import print_plan


def applications(prefix, count):
    return {f"{prefix}{number:02}": {"pfds": {"p": {"domainNames": ["a.example"]}}} for number in range(count)}


def overlap(application_id, other_id):
    finding = {"kind": "overlap", "relation": "partly", "pfd": "p", "entry": "e", "message": "m", "upfs": []}
    return {**finding, "application": application_id, "other": other_id}


def test_an_abridged_plan_cuts_additions_short_but_names_every_removal(capsys):
    print_plan(make_plan(applications("new", 22), applications("old", 21), prune=True), abridged=True)

    lines = capsys.readouterr().out.splitlines()
    assert lines[19:22] == ["+ new19 (1 filter)", "+ ... and 2 more; `pfdf diff` shows all", "- old00 (1 filter)"]
    assert lines[-2:] == ["- old20 (1 filter)", "Plan: 22 to add, 0 to change, 21 to remove, 0 unchanged."]


def test_overlaps_are_grouped_under_the_application_that_has_most_of_them(capsys):
    print_findings([overlap("x", "y"), overlap("a", "cdn"), overlap("cdn", "z")], 0, show_all=False)

    assert capsys.readouterr().out.splitlines()[4:] == [
        "  cdn overlaps a, z",
        "      a (PFD p): e  m",
        "  x overlaps y",
        "      x (PFD p): e  m",
        "",
        "--all shows every finding.",
    ]


def test_one_bad_file_does_not_hide_the_next(capsys):
    print_file_messages([*(f"a.csv:{line}: bad" for line in range(1, 51)), "b.csv: bad"])

    assert capsys.readouterr().err.splitlines()[9:] == ["a.csv:10: bad", "b.csv: bad", "... and 40 more"]
