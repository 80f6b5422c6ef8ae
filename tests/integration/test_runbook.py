"""The runbook and the alert rules name each other."""

import re

import yaml

from tests.support.checkout import ROOT


def alert_rules():
    groups = yaml.safe_load((ROOT / "deploy" / "alerts.yaml").read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def test_the_runbook_has_a_complete_entry_for_each_alert_and_no_other():
    _introduction, *entries = (ROOT / "docs" / "runbook.md").read_text().split("\n## ")
    assert [entry.splitlines()[0] for entry in entries] == [rule["alert"] for rule in alert_rules()]
    for entry in entries:
        headings = re.findall(r"(?m)^### (.*)", entry)
        assert headings[:3] == ["What it means", "What to look at", "What to do"], entry.splitlines()[0]


def test_each_alert_names_its_entry():
    for rule in alert_rules():
        assert rule["annotations"].get("runbook") == f"docs/runbook.md#{rule['alert'].lower()}"
