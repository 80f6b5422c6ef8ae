"""Members that a later release adds to a PFD survive every tool. The node serves an edited copy of Release 19."""

import json
import shutil

import pytest

from pfdf.client import AfClient, SmfClient, pfd_data
from tests.conformance.test_checker import edited
from tests.integration.test_commands import run
from tests.support.checkout import copy_checkout, regenerate
from tests.support.official import AF_FILE, SMF_FILE, reference_folder
from tests.support.server import Server, application, pfd, unique

NEW_SCHEMAS = {
    "priority": {"type": "integer"},
    "label": {"type": "string"},
    "steps": {"type": "array", "items": {"type": "object"}},
}
# A text that looks like a number, and a list whose order matters
NEW_MEMBERS = {"priority": 5, "label": "5", "steps": [{"on": True, "share": 0.5}, {"on": "no", "share": None}]}
PFD = {**pfd("domains"), **NEW_MEMBERS}


def next_release(folder, schemas):
    specs = shutil.copytree(reference_folder() / "Rel-19", folder / "Rel-20", copy_function=shutil.copyfile)
    for file, type_name in ((AF_FILE, "Pfd"), (SMF_FILE, "PfdContent")):
        with edited(specs / file) as document:
            document["components"]["schemas"][type_name]["properties"] |= schemas
    return specs


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder = tmp_path_factory.mktemp("next")
    with Server(folder, release=None, specs=next_release(folder, NEW_SCHEMAS)) as running:
        yield running


@pytest.fixture
def name():
    """The id of a test's own AF, and of that AF's application."""
    return unique()


@pytest.fixture
def link(node, name):
    return node.provision(application(name, PFD), af=name)["pfdDatas"][name]["self"]


def patch(node, link, **members):
    node.expect(200, "PATCH", link, {"pfds": {"domains": members}})


@pytest.mark.parametrize("form", ["yaml", "json"])
def test_an_export_brings_them_back(node, name, link, tmp_path, form):
    file = tmp_path / f"export.{form}"
    run(node, "export", file, "--af", name)
    assert "No changes" in run(node, "diff", file, "--af", name)
    assert "'priority' is a member of a PFD that pfdf does not know" in run(node, "check", file)

    node.expect(204, "DELETE", link)
    run(node, "apply", file, "--af", name, "--yes")
    assert node.fetch(name)["pfds"] == [PFD]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_table_names_the_member_that_it_cannot_hold(node, name, link, tmp_path, form):
    file = tmp_path / f"export.{form}"
    assert "- domains: priority 5" in run(node, "export", file, "--af", name, status=2)
    assert not file.exists()


def test_diff_shows_a_change_of_them_and_apply_makes_it(node, name, link, tmp_path):
    file = tmp_path / "body.json"
    changed = {**pfd("domains"), "priority": 6, "steps": NEW_MEMBERS["steps"][::-1]}
    file.write_text(json.dumps(application(name, changed)))

    differences = run(node, "diff", file, "--af", name, "--json", status=1)["change"][name]
    assert [(each["sign"], each["member"], each["value"]) for each in differences] == [
        ("-", "priority", "5"),
        ("-", "label", '"5"'),
        ("-", "steps", '[{"on":true,"share":0.5},{"on":"no","share":null}]'),
        ("+", "priority", "6"),
        ("+", "steps", '[{"on":"no","share":null},{"on":true,"share":0.5}]'),
    ]
    run(node, "apply", file, "--af", name, "--yes")
    assert node.fetch(name)["pfds"] == [changed]


@pytest.mark.parametrize(
    ("form", "content"),
    [
        ("yaml", "{}:\n  domains: [new.example.com]"),
        ("csv", "Application,Domain\n{},new.example.com"),
        ("txt", "full:new.example.com"),
    ],
)
def test_a_file_that_cannot_state_them_leaves_them_and_says_so(node, name, link, tmp_path, form, content):
    file = tmp_path / f"{name}.{form}"
    file.write_text(content.format(name))

    output = run(node, "apply", file, "--af", name, "--yes")
    assert node.fetch(name)["pfds"] == [{**PFD, "domainNames": ["new.example.com"]}]
    assert "the files cannot state label, priority, steps" in output
    assert "No changes" in run(node, "diff", file, "--af", name)


def test_the_history_shows_a_change_of_them_and_a_rollback_undoes_it(node, name, link):
    patch(node, link, priority=6)
    assert "    - domains: priority 5\n    + domains: priority 6\n" in run(node, "history", name)

    first_revision = run(node, "history", name, "--json")[-1]["revision"]
    assert "+ domains: priority 5" in run(node, "rollback", name, first_revision)
    assert node.fetch(name)["pfds"] == [PFD]


def test_the_console_shows_them(node, name, link):
    patch(node, link, priority=6, label="<b>")
    pfds, _, history = node.get(f"/console/application?id={name}").text.partition("<h2>History</h2>")
    assert "<td>priority</td>" in pfds
    assert "<code>6</code>" in pfds
    assert r'<code>"\u003cb\u003e"</code>' in pfds
    assert "- domains: priority 5" in history


def test_the_python_clients_write_read_and_follow_them(node, name):
    with AfClient(node.url, name) as af, SmfClient(node.url) as smf:
        created = af.create([pfd_data(name, PFD)])
        af.replace(created.id, af.read(created.id).data)
        assert smf.fetch(name)["pfds"] == [PFD]
        with smf.follow([name]) as follower:
            assert next(follower).new == {"domains": PFD}
            af.patch_application(created.id, name, {"pfds": {"domains": {"priority": 6}}})
            assert next(follower).new == {"domains": {**PFD, "priority": 6}}


def test_regenerate_reports_only_the_new_member(tmp_path):
    checkout = copy_checkout(tmp_path / "copy")
    specs = next_release(tmp_path, {"priority": {"type": "integer"}})

    assert regenerate(checkout, "--specs", specs, "--check").stdout.splitlines() == [
        "af: added member Pfd.priority",
        "smf: added member PfdContent.priority",
    ]
