"""The less usual options of the commands, and what the commands say when those are wrong."""

import json
import os
import subprocess
import sys

import pytest
import yaml
from click.testing import CliRunner

from pfdf.cli import pfdf
from pfdf.errors import SetupError
from tests.support.server import PFDF, application, environment, free_port, pfd, run_pfdf, unique


def invoke(*arguments):
    """Run a command in this process, which is quicker than `run_pfdf`. Its PfdfError is raised, not printed."""
    return CliRunner().invoke(pfdf, [str(argument) for argument in arguments], catch_exceptions=False)


def test_check_reads_a_code_page_and_leaves_out_an_ignored_kind(tmp_path):
    name = "\u0432\u0438\u0434\u0435\u043e"
    file = tmp_path / "apps.csv"
    file.write_bytes(f"application,domain\n{name},a.example\nother,a.example\n".encode("cp1251"))

    found = invoke("check", file, "--encoding", "windows-1251")
    assert found.exit_code == 1
    assert name in found.stdout
    assert invoke("check", file, "--encoding", "windows-1251", "--ignore", "overlap").exit_code == 0


@pytest.mark.parametrize("encoding", ["klingon", "hex"])
def test_an_encoding_that_is_not_for_text_is_refused(tmp_path, encoding):
    with pytest.raises(SetupError, match=f"--encoding: '{encoding}' is unknown"):
        invoke("check", tmp_path, "--encoding", encoding)


def test_export_takes_the_format_from_the_name_and_json_only_for_its_summary(server, tmp_path):
    af = unique("af")
    application_id = unique()
    server.provision(application(application_id), af=af)
    export = ["export", "--url", server.url, "--af", af]

    assert json.loads(invoke(*export, tmp_path / "apps.yml", "--json").stdout) == {"applications": 1}
    assert list(yaml.safe_load((tmp_path / "apps.yml").read_text())["applications"]) == [application_id]
    with pytest.raises(SetupError, match=r"the file's name must end in one of .*\.yaml"):
        invoke(*export, tmp_path / "apps.doc")
    with pytest.raises(SetupError, match=r"cannot write .*/missing/apps\.yaml: No such file or directory"):
        invoke(*export, tmp_path / "missing/apps.yaml")
    assert [path.name for path in tmp_path.iterdir()] == ["apps.yml"]


def test_a_workbook_is_not_written_to_a_terminal(server, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    with pytest.raises(SetupError, match="name a file for the workbook"):
        pfdf(["export", "--url", server.url, "--af", "af", "--format", "xlsx"])


def test_rollback_prints_the_new_version_as_json(server):
    application_id, link = server.add(pfd("old"))
    server.expect(200, "PUT", link, application(application_id, pfd("new")))
    history = f"/pfdf-admin/v1/applications/{application_id}/history"
    first_revision = server.expect(200, "GET", history)[-1]["revision"]

    printed = invoke("rollback", application_id, first_revision, "--url", server.url, "--json").stdout

    assert json.loads(printed) == server.expect(200, "GET", history)[0]
    assert server.fetch(application_id)["pfds"] == [pfd("old")]


def test_backup_prints_its_counts_as_json(server, tmp_path):
    server.add()
    done = run_pfdf("backup", tmp_path / "backup", "--json", data_dir=server.settings["data_dir"])

    assert json.loads(done.stdout)["applications"] >= 1


def test_no_backup_is_written_of_a_store_that_is_not_there(tmp_path):
    no_folder = run_pfdf("backup", tmp_path / "backup", data_dir=tmp_path / "typo")
    no_server = run_pfdf("backup", tmp_path / "backup", redis_url=f"redis://:secret@127.0.0.1:{free_port()}")

    assert f"there is no store in {tmp_path}/typo" in no_folder.stderr
    assert "cannot use the store at" in no_server.stderr
    assert "secret" not in no_server.stderr
    assert no_folder.returncode == no_server.returncode == 2
    assert list(tmp_path.iterdir()) == []


def test_watch_unsubscribes_when_nobody_reads_its_output(server):
    application_id, _ = server.add()
    reading_end, writing_end = os.pipe()
    os.close(reading_end)
    with os.fdopen(writing_end, "wb") as pipe:
        command = [*PFDF, "watch", application_id, "--url", server.url]
        done = subprocess.run(command, env=environment(), stdout=pipe, stderr=subprocess.PIPE, text=True, timeout=60)

    assert done.returncode == 0, done.stderr
    assert done.stderr.endswith("Unsubscribed.\n")
