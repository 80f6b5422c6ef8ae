"""The operator's commands, against a real service."""

import json
import shutil
import signal
import subprocess

import pytest

from tests.support.certificates import Authority
from tests.support.checkout import ROOT
from tests.support.listener import Listener
from tests.support.official import reference_folder
from tests.support.parties import Smf
from tests.support.peers import Nrf
from tests.support.server import AF, PFDF, application, environment, eventually, free_port, pfd, run_pfdf, unique
from tests.support.tokens import Issuer

EXAMPLES = ROOT / "examples" / "catalogue"


def run(server, *arguments, status=0, **options):
    done = run_pfdf(*arguments, url=server.url, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return json.loads(done.stdout) if "--json" in arguments else done.stdout + done.stderr


def test_the_real_domain_lists(start, smf, tmp_path):
    lists, server = reference_folder("PFDF_DOMAIN_LISTS"), start()
    count = len(list(lists.iterdir()))
    assert f"Applied {count:,} changes." in run(server, "apply", lists, "--af", "lists", "--yes")
    server.subscribe(smf.uri)
    assert (
        run(server, "apply", lists, "--af", "lists", "--yes", "--list-format", "plain")
        == f"No changes: {count:,} applications as in the files.\n"
    )
    key, _ = server.add()
    assert [entry["applicationId"] for entry in smf.wait().body] == [key]
    assert [each["application"] for each in run(server, "match", "https://www.netflix.com/", "--json")["matches"]] == [
        "netflix"
    ]
    assert run(server, "match", "notzoom.us", status=1) == "No application matches.\nTaken as: host notzoom.us\n"
    for form in ("csv", "yaml"):
        run(server, "export", tmp_path / f"all.{form}", "--af", "lists")
    assert "zoom" in run(server, "match", "us02web.zoom.us")


def test_apply_diff_and_export(start, smf, tmp_path):
    server, folder = start(), shutil.copytree(EXAMPLES, tmp_path / "files")
    assert "+ video" in run(server, "diff", folder, "--af", "demo", status=1)
    assert "nothing was changed" in run(server, "apply", folder, "--af", "demo", status=2)
    assert "Applied 6 changes." in run(server, "apply", folder, "--af", "demo", stdin="y\n")
    for form in ("yaml", "json", "csv", "xlsx"):
        run(server, "export", tmp_path / f"out.{form}", "--af", "demo")
        run(server, "diff", tmp_path / f"out.{form}", "--af", "demo", "--prune")
    assert run(server, "export", "--af", "demo") == (tmp_path / "out.yaml").read_text()

    server.subscribe(smf.uri)
    (folder / "factory.txt").unlink()
    assert "--prune would remove" in run(server, "diff", folder, "--af", "demo")
    (folder / "school.txt").write_text("school.example.org\n")
    (folder / "new").write_text("a.example\nhttp://oops/\n")
    assert f"{folder}/new:2: expected a name" in run(
        server, "apply", folder, "--af", "demo", "--prune", "--yes", status=2
    )
    (folder / "new").unlink()
    plan = run(server, "apply", folder, "--af", "demo", "--prune", "--yes", "--json")
    assert (list(plan["change"]), list(plan["remove"]), plan["unchanged"], plan["failed"]) == (
        ["school"],
        ["factory"],
        4,
        {},
    )
    eventually(lambda: [e["applicationId"] for each in smf.received for e in each.body] == ["school", "factory"])


def test_apply_reports_refusals_and_picks_up_where_it_stopped(start):
    server = start(max_applications=3)
    server.add(app_id="video")
    output = run(server, "apply", EXAMPLES, "--af", "demo", "--yes", status=1)
    assert "! video: APP_ID_DUPLICATED (another AF has this application)" in output
    assert "Applied 3 changes; 3 refused." in output
    server.restart(max_applications=10)
    server.expect(204, "DELETE", f"{AF}/af/transactions")
    assert "3 to add, 0 to change, 0 to remove, 3 unchanged" in run(server, "apply", EXAMPLES, "--af", "demo", "--yes")


def test_apply_needs_nothing_beyond_release_15(start, tmp_path):
    server = start(specs=reference_folder() / "Rel-15", release="Rel-15", strict=True)
    for text in ("a b&c/d: {urls: [u]}\nb: {urls: [u]}", "a b&c/d: {urls: [v]}"):
        (tmp_path / "t.yaml").write_text(text)
        run(server, "apply", tmp_path / "t.yaml", "--af", "a/f", "--prune", "--yes")
    assert server.held(["a b&c/d", "b"]) == {"a b&c/d": {"urls": pfd("urls", urls=["v"])}}
    (tmp_path / "t.yaml").write_text("s: {domains: [s.example], dnProtocol: TLS_SNI}")
    assert "s: STILL_DIFFERS" in run(server, "apply", tmp_path / "t.yaml", "--af", "a/f", "--yes", status=1)


def test_match_and_check_follow_the_live_catalogue(start):
    server = start()
    _, link = server.add(pfd(flowDescriptions=["permit out 6 from 192.0.2.0/24 443 to any"]), app_id="a")
    assert "read as a flow" in run(server, "match", "192.0.2.1", "--port", "443", "--protocol", "6")
    assert "if the port and protocol fit too" in run(server, "match", "192.0.2.1", status=1)
    assert "not a host name" in run(server, "match", "a..b", status=2)
    assert run(server, "check", "--upf", "open5gs") == "Nothing found.\n"
    assert "refused by eUPF" in run(server, "check", status=1)
    server.expect(200, "PUT", link, application("a", pfd(domainNames=["*.b.example"])))
    server.add(pfd(domainNames=["x.b.example"]), app_id="b")
    run(server, "match", "192.0.2.1:443/tcp", status=1)
    assert [each["application"] for each in run(server, "match", "x.b.example", "--json")["matches"]] == ["a", "b"]
    (finding,) = run(server, "check", "--json", status=1)["findings"]
    assert (finding["kind"], finding["application"], finding["other"]) == ("overlap", "a", "b")


def test_check_of_files_needs_no_service_and_names_the_line(tmp_path):
    assert run_pfdf("check", EXAMPLES).stdout == "Nothing found.\n"
    (tmp_path / "wide").write_text("a.example\ncom\n")
    printed = run_pfdf("check", tmp_path).stdout
    assert printed.startswith("1 finding.\n  1  broad: ")
    assert printed.splitlines()[-1].lstrip().startswith(f"{tmp_path}/wide:2: wide")


def test_history_and_rollback(server, smf, subscribe):
    key, link = server.add(pfd("a"), app_id=unique("a/\x1b[2J"))
    subscribe(smf.uri, key)
    server.expect(200, "PUT", link, application(key, pfd("b")))
    server.expect(204, "DELETE", link)
    removed, changed, created = run(server, "history", key, "--json")
    assert [(each["action"], each["author"]) for each in (removed, changed, created)] == [
        ("removed", "af"),
        ("changed", "af"),
        ("created", "af"),
    ]
    assert "    - a: domainNames a.example.com\n    + b: domainNames b.example.com\n" in run(server, "history", key)
    for version, pfds in ((created, {"a": pfd("a")}), (changed, {"b": pfd("b")}), (removed, None)):
        assert "\x1b" not in run(server, "rollback", key, version["revision"])
        assert server.held([key]).get(key) == pfds
        assert len(server.expect(200, "GET", f"{AF}/af/transactions", params={"external-app-ids": key})) == bool(pfds)
        eventually(lambda pfds=pfds: smf.held.get(key) == pfds)
    assert run(server, "history", key, "--json")[0]["author"] == f"admin, back to {removed['revision']}"
    assert "no such revision" in run(server, "rollback", key, 1, status=2)
    assert "no such application" in run(server, "history", unique(), status=2)


def test_history_takes_an_external_id_and_rollback_never_crosses_owners(start):
    server = start(internal_ids={"outer": "inner"})
    server.expect(204, "DELETE", server.add(app_id="outer")[1])
    server.provision(application("outer", pfd("theirs")), af="second")
    first = run(server, "history", "outer", "--json")[-1]["revision"]
    assert "second has the application now" in run(server, "rollback", "outer", first, status=2)


def test_status_shows_peers_and_each_subscribers_lag_and_error(start, smf, stack):
    server, dead = start(nrf_url=Nrf().url), Smf()
    picky = stack.enter_context(
        Smf(lambda _: (200, [{"applicationId": ["a"], "pfdError": {"cause": "SYSTEM_FAILURE"}}]))
    )
    for uri in (smf.uri, f"{dead.uri}?key=hunter2", picky.uri):
        server.subscribe(uri)
    server.provision(application("a"), application("b"))

    def settled():
        found = run(server, "status", "--json")
        return (
            [each["behind"] for each in found["subscribers"]] == [0, 2, 1]
            and found["subscribers"][1]["lastError"]
            and all(each["lagSeconds"] for each in found["subscribers"][1:])  # It is rounded to tenths.
            and found["peers"][0]["state"] != "untried"
            and found
        )

    found = eventually(settled)
    assert [each["lagSeconds"] > 0 for each in found["subscribers"]] == [False, True, True]
    assert found["subscribers"][2]["failed"] == {"a": "SYSTEM_FAILURE"}
    assert (found["applications"], found["peers"][0]["name"], found["peers"][0]["state"]) == (2, "NRF", "failing")
    text = run(server, "status")
    assert ("Connection refused" in text, "hunter2" in text) == (True, False)


@pytest.mark.parametrize("named", [True, False])
def test_watch_fetches_follows_and_unsubscribes(start, named):
    server = start()
    key, link = server.add(pfd("a"))
    command = [*PFDF, "watch", "--json", *([key] if named else [])]
    with subprocess.Popen(command, env=environment(url=server.url), stdout=subprocess.PIPE, text=True) as watch:
        try:
            events = (json.loads(line) for line in watch.stdout)
            assert next(events) == {"applicationId": key, "event": "added", "pfds": [pfd("a")]}
            for patch, names in (({"b": pfd("b")}, "ab"), ({"a": None}, "b")):
                server.expect(200, "PATCH", link, {"pfds": patch})
                assert next(events)["pfds"] == [pfd(name) for name in names]
            server.expect(204, "DELETE", link)
            assert next(events)["event"] == "removed"
        finally:
            watch.send_signal(signal.SIGINT)
    assert watch.returncode == 0
    assert run(server, "status", "--json")["subscribers"] == []


def test_watch_works_with_a_pfdf_that_has_only_http2_and_no_features(stack):
    def answer(request):
        if request.method == "POST":
            return 201, {**request.body, "supportedFeatures": "0"}, {"Location": f"{other.url}{request.target}/7"}
        return (200, {"applicationId": "a", "pfds": [{"urls": ["u"]}]}) if request.method == "GET" else 204

    other = stack.enter_context(Listener(answer, speaks=["2"]))
    with subprocess.Popen(
        [*PFDF, "watch", "a"], env=environment(url=other.url), stdout=subprocess.PIPE, text=True
    ) as watch:
        first = watch.stdout.readline()
        watch.terminate()
    assert first.endswith("+ a added\n")
    assert [request.method for request in other.received] == ["POST", "GET", "DELETE"]


def test_commands_take_tokens_and_certificates(start, tmp_path):
    tls, issuer = Authority(tmp_path / "ca"), Issuer("ES256")
    (tmp_path / "key.pem").write_bytes(issuer.pem)
    server = start(
        tls=tls, tls_client_ca=tls.ca, af_token_keys=tmp_path / "key.pem", aef_id="aef-1", admin_token="sesame"
    )
    files, token = ["--ca", tls.ca, "--cert", tls.cert, "--key", tls.key], issuer.af()["Authorization"].split()[1]
    assert "Name its CA with --ca" in run(server, "status", status=2)
    assert "--token" in run(server, "apply", EXAMPLES, "--af", "af", "--yes", *files, status=2)
    run(server, "apply", EXAMPLES, "--af", "af", "--yes", *files, token=token)
    assert "6 applications" in run(server, "status", *files, admin_token="sesame")


@pytest.mark.parametrize(
    "command", ["apply . --af a", "export --af a", "match a.com", "check", "watch", "status", "rollback a 1"]
)
def test_an_unreachable_service_gives_one_clear_line(command):
    url = f"http://127.0.0.1:{free_port()}"
    done = run_pfdf(*(EXAMPLES if word == "." else word for word in command.split()), url=url)
    (line,) = (done.stdout + done.stderr).splitlines()
    assert (done.returncode, line.startswith(f"pfdf: cannot reach {url}: Connection refused")) == (2, True)
