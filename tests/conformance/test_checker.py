"""`make conformance`: it passes on the official files, and fails by name on files that ask for more."""

import shutil
import subprocess
from contextlib import contextmanager

import pytest
import yaml
from click.testing import CliRunner

from pfdf.handlers.call import HANDLERS, NO_CONTENT, Handler
from pfdf.openapi.bundle import OWN_SPECS
from tests.checker.__main__ import main
from tests.support.checkout import ROOT
from tests.support.official import AF_FILE, SMF_FILE, reference_folder

TEXT = {"type": "string"}


def check(folder):
    return CliRunner().invoke(main, [str(folder)], catch_exceptions=False)


def failed_rows(output):
    """The lines under each row that failed, as one text, by the row's first two words."""
    rows = {}
    for line in output.splitlines():
        if line.startswith("  FAIL"):
            name = " ".join(line.split()[1:3])
            rows[name] = ""
        elif line.startswith("      "):
            rows[name] += line
    return rows


@contextmanager
def edited(path):
    document = yaml.load(path.read_text(), yaml.CSafeLoader)
    yield document
    path.write_text(yaml.safe_dump(document))


def require(document, type_name, member):
    schema = document["components"]["schemas"][type_name]
    schema["properties"].setdefault(member, TEXT)
    schema["required"] = [*schema.get("required", ()), member]


@pytest.fixture
def specs(tmp_path):
    return shutil.copytree(OWN_SPECS, tmp_path / "Rel-20")


@pytest.mark.parametrize(("release", "row_count"), [("Rel-15", 14), ("Rel-19", 19)])
def test_pfdf_conforms_to_the_oldest_and_the_newest_release(release, row_count):
    result = check(reference_folder() / release)
    assert result.exit_code == 0, result.output
    assert result.output.count("\n  pass  ") == row_count
    assert f"Verdict: pfdf conforms. {row_count} of {row_count} " in result.output


def test_what_pfdf_does_not_send_or_implement_is_named_in_its_row(specs):
    with edited(specs / SMF_FILE) as smf:
        require(smf, "PfdDataForApp", "checksum")
        require(smf, "PfdChangeNotification", "sequence")
        require(smf, "NotificationPush", "urgency")
        require(smf, "PfdChangeReport", "unseen")  # No message of the scenario has this type.
        smf["paths"]["/digest"] = {"get": {"responses": {"204": {"description": "New."}}}}
        subscribe = smf["paths"]["/subscriptions"]["post"]
        subscribe["responses"]["201"]["headers"]["Lease"] = {"required": True, "schema": TEXT}
        farewell = {"post": {"responses": {"204": {"description": "Taken."}}}}
        subscribe["callbacks"]["Farewell"] = {"{$request.body#/notifyUri}/farewell": farewell}
    with edited(specs / AF_FILE) as af:
        require(af, "PfdReport", "cachingTime")  # pfdf knows this member, but does not always send it.

    result = check(specs)
    expected = {
        "GET /applications": "checksum",
        "GET /applications/{appId}": "checksum",
        "POST /applications/partialpull": "checksum",
        "POST /subscriptions": "header Lease",
        "GET /digest": "does not implement",
        "POST /{scsAsId}/transactions": "cachingTime",
        "notification PfdChangeNotification": "sequence",
        "notification NotificationPush": "urgency",
        "notification Farewell": "does not implement",
        "notification notificationDestination": "cachingTime",
    }
    rows = failed_rows(result.output)
    assert rows.keys() == expected.keys(), result.output
    assert [name for name, words in expected.items() if words not in rows[name]] == []
    assert "FAIL  the files require PfdChangeReport.unseen" in result.output
    assert "does NOT conform" in result.output
    assert result.exit_code == 1


def test_what_a_request_must_now_carry_is_named_in_its_row(specs):
    with edited(specs / SMF_FILE) as smf:
        require(smf, "PfdSubscription", "tenant")
        since = {"name": "since", "in": "query", "required": True, "schema": TEXT}
        smf["paths"]["/applications"]["get"]["parameters"].append(since)

    result = check(specs)
    rows = failed_rows(result.output)
    assert "tenant" in rows["POST /subscriptions"]
    assert "query parameter since" in rows["GET /applications"]
    assert "NOT RUN  notification PfdChangeNotification" in result.output
    assert "has no step" not in result.output
    assert result.exit_code == 1


def test_an_operation_that_only_the_scenario_lacks_is_not_blamed_on_pfdf(tmp_path, monkeypatch):
    specs = shutil.copytree(reference_folder() / "Rel-19", tmp_path / "Rel-20", copy_function=shutil.copyfile)
    operation = {"responses": {"204": {"description": "New."}}}
    with edited(specs / SMF_FILE) as smf:
        smf["paths"]["/digest"] = {"get": operation}
    monkeypatch.setitem(HANDLERS, ("smf", "GET", "/digest"), Handler(lambda call: NO_CONTENT, writes=False))
    with edited(specs / AF_FILE) as af:  # `specs/` has this operation too.
        af["paths"]["/{scsAsId}/transactions"]["delete"] = operation

    result = check(specs)
    assert "does not implement" not in result.output
    rows = [line.split(maxsplit=4)[2:] for line in result.output.splitlines() if "NOT RUN" in line]
    assert rows == [
        ["DELETE", "/{scsAsId}/transactions", "tests/checker/scenario.py has no step for this"],
        ["GET", "/digest", "tests/checker/scenario.py has no step for this"],
    ]
    assert "Verdict: the check is incomplete. 19 of 21 " in result.output
    assert result.exit_code == 1


def test_a_missing_or_wrong_folder_gets_one_line_that_says_where_the_files_are(tmp_path):
    wrong = check(tmp_path)
    missing = subprocess.run(["make", "-s", "conformance", "SPECS="], cwd=ROOT, capture_output=True, text=True)
    assert (wrong.exit_code, missing.returncode) == (2, 2)
    for output in (wrong.output, missing.stdout + missing.stderr):
        (line,) = output.splitlines()
        assert "forge.3gpp.org/rep/all/5G_APIs" in line
