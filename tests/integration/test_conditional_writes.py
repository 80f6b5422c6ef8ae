"""Conditional requests at bad moments: another write just before the commit, during `apply`, or during an outage."""

import json
from contextlib import closing

import pytest

from pfdf.domain.policy import Policy
from pfdf.domain.provisioning import RequestedChange
from pfdf.service import make_store
from pfdf.settings import Settings
from pfdf.store.transactions import Target, Transactions
from tests.support.links import Link
from tests.support.listener import Listener
from tests.support.server import AF, SMF, Client, application, eventually, pfd, run_pfdf, unique
from tests.support.stores import through


@pytest.mark.parametrize("changes_something", [True, False])
@pytest.mark.parametrize("other_write", ["changes", "adds", "removes"])
def test_a_conditional_write_starts_over_if_any_application_changed(server, other_write, changes_something):
    mine, theirs, new = unique(), unique(), unique()
    link = server.provision(application(mine), application(theirs))["self"]
    other_patches = {
        "changes": {theirs: application(theirs, pfd("theirs"))},
        "adds": {new: application(new)},
        "removes": {theirs: None},
    }
    states = []

    def edit(stored):
        if not states:
            server.expect(200, "PATCH", link, {"pfdDatas": other_patches[other_write]})
        states.append(stored)
        pfd_datas = {mine: application(mine, pfd("mine"))} if changes_something else {}
        return RequestedChange(stored.transaction, pfd_datas, conditional=True)

    store = make_store(Settings(), f"unix://{server.store_socket}")
    with closing(store.connection):
        target = Target("af", link.rpartition("/")[2], [mine], whole=True)
        Transactions(store, Policy(), tombstone_time=60).write(target, edit, "af")
    assert len(states) == 2


def test_a_304_from_a_node_that_was_cut_off_is_put_right_afterwards(start, stack, store, smf):
    link = stack.enter_context(Link(store.port))
    direct = start(redis_url=store.url)
    eventually(direct.delivers)
    cut_off = start(redis_url=through(link, store))
    app_id, application_link = direct.add()
    fetch = f"{SMF}/applications/{app_id}"
    tag = direct.get(fetch).headers["ETag"]
    cut_off.expect(304, "GET", fetch, headers={"If-None-Match": tag})
    direct.subscribe(smf.uri)

    link.shape.cut = True
    direct.expect(200, "PUT", application_link, application(app_id, pfd("new")))
    smf.wait(1)
    cut_off.expect(304, "GET", fetch, headers={"If-None-Match": tag})
    link.shape.cut = False
    assert smf.wait(2).body == [{"applicationId": app_id, "pfds": [pfd("new")]}]


class Proxy(Listener):
    """Stands between `pfdf apply` and the server. It calls `before(request)` first, which may act as another AF."""

    def __init__(self, server):
        super().__init__(self._pass_on)
        self.client = Client(server.url)
        self.before = lambda _request: None
        self.shown_tag = lambda tag: tag

    def _pass_on(self, request):
        self.before(request)
        headers = {name: value for name, value in request.headers.items() if name == "if-match"}
        answer = self.client.request(request.method, request.target, request.content or None, headers=headers)
        answer_headers = {"Content-Type": answer.headers.get("Content-Type", "application/json")}
        if "ETag" in answer.headers and (tag := self.shown_tag(answer.headers["ETag"])):
            answer_headers["ETag"] = tag
        return answer.status_code, answer.content, answer_headers


class Scene:
    """An AF's applications, and files that add one, change two, keep one and lack two. They are named by their fate."""

    def __init__(self, server, proxy, folder):
        self.server = server
        self.proxy = proxy
        self.af = unique("af")
        self.file = folder / "catalogue.json"
        present = map(self.id, ["changed", "changed-too", "kept", "removed", "removed-too"])
        created = server.provision(*(application(app_id, pfd("urls", urls=["old"])) for app_id in present), af=self.af)
        self.transaction = created["self"]
        wanted = {"added": "files", "changed": "files", "changed-too": "files", "kept": "old"}
        self.file.write_text(json.dumps({self.id(name): {"urls": [url]} for name, url in wanted.items()}))
        self.planned = wanted

    def id(self, name):
        return f"{self.af}.{name}"

    def interfere(self, name, url, before_method):
        """Just before apply's first request of this method, give an application this URL, or with None remove it."""
        data = url and application(self.id(name), pfd("urls", urls=[url]))

        def write_once(request):
            if request.method == before_method:
                self.proxy.before = lambda _request: None
                self.server.expect(200, "PATCH", self.transaction, {"pfdDatas": {self.id(name): data}})

        self.proxy.before = write_once

    def apply(self):
        """Return the failure code of each application that failed."""
        done = run_pfdf("apply", self.file, "--af", self.af, "--prune", "--yes", "--json", url=self.proxy.url)
        assert done.returncode in (0, 1), done.stderr
        failed = json.loads(done.stdout)["failed"]
        assert done.returncode == (1 if failed else 0)
        return {app_id.partition(".")[2]: code for app_id, code in failed.items()}

    def urls(self):
        """The URL that each application has now."""
        found = {}
        for transaction in self.server.expect(200, "GET", f"{AF}/{self.af}/transactions"):
            for app_id, data in transaction["pfdDatas"].items():
                (found[app_id.partition(".")[2]],) = data["pfds"]["urls"]["urls"]
        return found


@pytest.fixture
def scene(server, stack, tmp_path):
    return Scene(server, stack.enter_context(Proxy(server)), tmp_path)


# The POST is apply's first write. Its first PUT and its first DELETE each come right after it has read the ETag.
@pytest.mark.parametrize(
    ("name", "before_method"),
    [
        ("added", "POST"),
        ("changed", "POST"),
        ("changed", "PUT"),
        ("changed-too", "PUT"),
        ("kept", "POST"),
        ("removed", "POST"),
        ("removed", "DELETE"),
    ],
)
def test_apply_leaves_alone_what_changed_after_its_plan_and_does_the_rest(scene, name, before_method):
    scene.interfere(name, "theirs", before_method)
    assert scene.apply() == {name: "CHANGED_MEANWHILE"}
    assert scene.urls() == scene.planned | {name: "theirs"}


def test_apply_does_not_bring_back_what_was_removed_after_its_plan(scene):
    scene.interfere("changed", None, "PUT")
    assert scene.apply() == {"changed": "CHANGED_MEANWHILE"}
    assert "changed" not in scene.urls()


@pytest.mark.parametrize(("name", "url", "before_method"), [("changed", "files", "PUT"), ("removed", None, "DELETE")])
def test_apply_succeeds_if_its_own_change_was_made_meanwhile(scene, name, url, before_method):
    scene.interfere(name, url, before_method)
    assert scene.apply() == {}
    assert scene.urls() == scene.planned


def test_the_second_try_of_apply_touches_nothing_that_its_plan_did_not_show(scene):
    scene.server.add(app_id=scene.id("added"))  # Another AF has it, so apply tries a second time.
    scene.interfere("newcomer", "theirs", "POST")
    assert scene.apply() == {"added": "APP_ID_DUPLICATED"}
    assert scene.urls()["newcomer"] == "theirs"


@pytest.mark.parametrize("shown_tag", [lambda _tag: None, "W/{}".format], ids=["no tag", "a weak tag"])
def test_apply_works_without_a_strong_tag_and_still_notices_an_earlier_change(scene, shown_tag):
    scene.proxy.shown_tag = shown_tag
    scene.interfere("changed", "theirs", "POST")
    assert scene.apply() == {"changed": "CHANGED_MEANWHILE"}
    assert scene.urls() == scene.planned | {"changed": "theirs"}
    assert not any("if-match" in request.headers for request in scene.proxy.recorded())
