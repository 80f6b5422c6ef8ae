"""The manual says what the product does. `test_guides.py` runs the README, the tutorial and the guides."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from pfdf.catalogue.reading import read_catalogue
from pfdf.cli import pfdf
from pfdf.domain.features import AfFeature, SmfFeature
from pfdf.generated.operations import OPERATIONS
from pfdf.settings import Settings
from tests.support.checkout import ROOT
from tests.support.server import Server, environment, eventually

PAGES = {
    path: path.read_text() for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md"))
}


def page(name):
    return PAGES[ROOT / "docs" / name]


def blocks(text, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


def test_the_guarded_node_of_the_security_page_works(tmp_path):
    setup, use = blocks(page("security.md"), "sh")
    variables = f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}"
    script = f"{{ {setup.rpartition('pfdf serve')[0]} }}; exec pfdf serve"
    # Where setproctitle is installed, gunicorn would overwrite the environment, from which the token is read below.
    server = Server(tmp_path, ["env", variables, "SPT_NOENV=1", "sh", "-ec", script])
    with ExitStack() as stack:
        stack.callback(server.start(wait=False).stop)
        eventually(lambda: "listens on https" in server.log, 60, lambda: server.log)
        token = Path(f"/proc/{server.process.pid}/environ").read_text().split("PFDF_ADMIN_TOKEN=")[1].partition("\0")[0]
        command = ["env", variables, "sh", "-ec", use.replace("8443", str(server.port))]
        done = subprocess.run(command, cwd=tmp_path, env=environment(admin_token=token), capture_output=True, text=True)
    assert done.stdout.startswith("applications: {}\nInstance"), done.stderr


def test_every_setting_and_command_is_documented():
    named = set(re.findall(r"`PFDF_(\w+)`", page("settings.md"))) - {"CONFIG"}
    assert named == {name.upper() for name in Settings.model_fields}
    assert set(re.findall(r"`pfdf (\w+)", page("commands.md"))) == pfdf.commands.keys()


def test_the_examples_in_the_reference_work(start, tmp_path):
    (tmp_path / "pfdf.toml").write_text(blocks(page("settings.md"), "toml")[0])
    server = start(config=tmp_path / "pfdf.toml")
    server.add(app_id="com.example.video")
    assert server.fetch("video", "40")["cachingTimer"] == 60
    (tmp_path / "short.yaml").write_text(blocks(page("formats.md"), "yaml")[0])
    assert read_catalogue(tmp_path / "short.yaml").applications.keys() == {"video", "music"}


def test_the_conformance_page_has_each_operation_and_feature_and_names_real_tests():
    text, tests = page("conformance.md"), "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [row for row in OPERATIONS if row[0] in ("af", "smf") and f"`{row[1]} {row[2]}`" not in text] == []
    assert [feature for feature in (*AfFeature, *SmfFeature) if f"| {feature.name}" not in text] == []
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    links = re.findall(r"\]\((?!https://)([^)]+)\)", PAGES[path])  # Tests stay off the internet.
    for file, _, anchor in (link.partition("#") for link in links):
        target = (path.parent / file).resolve() if file else path
        assert target.exists(), file
        headings = re.findall(r"(?m)^#+ (.*)", PAGES[target]) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
