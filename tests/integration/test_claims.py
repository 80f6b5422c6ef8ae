"""An AF provisions only what is its own, and no AF what the operator refuses."""

import json
from ipaddress import ip_network
from urllib.parse import parse_qsl

import pytest

from pfdf.matching.confinement import Confines
from tests.support.server import AF, Server, application, pfd, run_pfdf, transaction, unique

OWN = {"domains": ["a.example", "b.a"], "networks": ["192.0.2.0/25", "192.0.2.128/25", "2001:db8::/32"]}
CONFINES = Confines(OWN["domains"], map(ip_network, OWN["networks"]))
INSIDE, OUTSIDE = pfd(domainNames=["*.a.example"]), pfd(domainNames=["bank.example"])


def flow(server, other="assigned"):
    return f"permit out ip from {server} to {other}"


@pytest.mark.parametrize(
    ("member", "accepted", "refused"),
    [
        (
            "domainNames",
            ["a.example", "WWW.a.example.", "*.a.example", "*cdn.a.example", r"(^|\.)a\.example$", ".a.example"],
            ["example", "bank.example", "xa.example", "*a.example", "a.example.*", "a.example.evil.com", "*", ".*"],
        ),
        (
            "domainNames",
            [r"^cdn\d+\.a\.example$", r"^(x|y)\.a\.example$|^a\.example$", r"\.a\.example$", r"^(.*\.)?a\.example$"],
            [r"a\.example$", r"^a.example$", r"^a\.example", r"^a\.example$|bank", r"(^|\.)a\.example$|", "("],
        ),
        (
            "urls",
            [
                "https://a.example/x",
                "a.example",
                "*://*.a.example:8443/*",
                r"^https?://a\.example/",
                "http://192.0.2.7/",
            ],
            ["https://bank.example/a.example/", "https://*/a.example", r"^https://a\.example", r"://a\.example/"],
        ),
        (
            "urls",
            [r"^https://[^/]+\.a\.example(:\d+)?/", "http://[2001:db8::1]/x"],
            [r"^https://.*\.a\.example/", "https://a.example@bank.example/", "https://a.example*", "http://192.0.3.7/"],
        ),
        (
            "flowDescriptions",
            [flow("192.0.2.0/24 443"), flow("2001:db8:1::/48"), flow("any", "192.0.2.7"), flow("::ffff:192.0.2.7")],
            [flow("192.0.2.0/23"), flow("any 443"), flow("!192.0.2.0/24"), flow("192.0.2.7", "8.8.8.8"), flow("::/0")],
        ),
    ],
)
def test_what_is_provably_confined(member, accepted, refused):
    assert [entry for entry in accepted + refused if CONFINES.entry_outside({member: [accepted[0], entry]})] == refused


def test_one_confined_list_is_enough():
    assert CONFINES.entry_outside({"domainNames": [".*"], "flowDescriptions": [flow("192.0.2.7")]}) is None
    assert CONFINES.entry_outside({"domainNames": [".*"], "flowDescriptions": [flow("any")]})


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    afs = {"own": OWN, "names": {"domains": ["a.example"]}}
    with Server(tmp_path_factory.mktemp("guarded"), afs=afs, refuse="broad,invalid,unanchored,upf:open5gs") as running:
        yield running


def test_a_foreign_claim_fails_alone_and_is_logged(guarded):
    good, bad = unique(), unique("a b&c\u00fc")
    body = transaction(application(good, INSIDE), application(bad, OUTSIDE))
    answer = guarded.request("POST", f"{AF}/own/transactions", body)
    assert answer.status_code == 201
    assert answer.json()["pfdReports"] == {"OTHER_REASON": {"externalAppIds": [bad], "failureCode": "OTHER_REASON"}}
    reason = "PFD p: bank.example cannot be shown to stay within the AF's domains and networks"
    reason += " (allowed domains: a.example, b.a; networks: 192.0.2.0/25, 192.0.2.128/25, 2001:db8::/32)"
    assert parse_qsl(answer.headers["Pfdf-Reasons"]) == [(bad, reason)]
    assert (bool(guarded.fetch(good)), guarded.fetch(bad)) == (True, None)
    assert reason in guarded.log
    guarded.provision(application(bad, OUTSIDE), af="unconfined")


def test_with_domains_alone_no_address_is_its_own(guarded):
    body = transaction(application(unique(), pfd(flowDescriptions=[flow("192.0.2.7")])))
    assert guarded.expect(500, "POST", f"{AF}/names/transactions", body)[0]["failureCode"] == "OTHER_REASON"


def test_put_and_patch_are_held_to_it(guarded):
    key = unique()
    created = guarded.provision(application(key, INSIDE), af="own")
    foreign, link = application(key, OUTSIDE), created["pfdDatas"][key]["self"]
    assert guarded.expect(500, "PUT", link, foreign)["failureCode"] == "OTHER_REASON"
    guarded.expect(500, "PATCH", link, foreign)
    guarded.expect(500, "PUT", created["self"], transaction(foreign))
    guarded.expect(500, "PATCH", created["self"], {"pfdDatas": {key: foreign}})
    assert guarded.fetch(key)["pfds"] == [INSIDE]


def test_what_was_there_before_can_be_removed_but_not_brought_back(start):
    server = start()
    both = pfd("both", domainNames=[".*"], flowDescriptions=[flow("192.0.2.7")])
    wide = pfd(domainNames=["bank.example", "shop.example"])
    created = server.provision(old := application("app", wide, pfd("q"), both), application("other"), af="own")
    link = created["pfdDatas"]["app"]["self"]
    server.restart(afs={"own": OWN})
    assert list(server.expect(200, "PUT", created["self"], transaction(old))["pfdDatas"]) == ["app"]
    server.expect(200, "PATCH", link, {"externalAppId": "app", "pfds": {"q": None}})
    server.expect(200, "PUT", link, application("app", OUTSIDE, both))
    server.expect(500, "PUT", link, application("app", OUTSIDE, pfd("both", domainNames=[".*"])))
    revisions = json.loads(run_pfdf("history", "app", "--json", url=server.url).stdout)
    first = min(each["revision"] for each in revisions)
    server.expect(204, "DELETE", link)
    done = run_pfdf("rollback", "app", first, url=server.url)
    assert (done.returncode, server.fetch("app")) == (2, None)
    assert "bank.example cannot be shown" in done.stderr


def test_apply_shows_each_reason(guarded, tmp_path):
    keys = [unique() for _ in range(60)]
    files = {key: {"domains": [f"{key}.bank.example"]} for key in keys} | {unique(): {"domains": ["a.example"]}}
    (tmp_path / "t.json").write_text(json.dumps(files))
    done = run_pfdf("apply", tmp_path, "--af", "own", "--yes", url=guarded.url)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (1, "Applied 1 change; 60 refused.")
    assert all(f"! {key}: OTHER_REASON (PFD domains: {key}.bank.example cannot" in done.stdout for key in keys)


@pytest.mark.parametrize(
    ("filters", "reason"),
    [
        ({"domainNames": ["^.*$"]}, "matches nearly everything"),
        ({"domainNames": ["a.example:443"]}, "can never match"),
        ({"domainNames": [r"a\.example$"]}, "matches inside other names"),
        ({"flowDescriptions": [flow("192.0.2.7 80,443")]}, "has a list of ports"),
    ],
)
def test_refused_kinds_of_finding_fail_for_every_af(guarded, server, filters, reason):
    bad, good = application(unique(), pfd(**filters)), unique()
    by_name = pfd(flowDescriptions=["permit out tcp from 192.0.2.7 to assigned"])  # Only other UPFs refuse this.
    answer = guarded.request("POST", f"{AF}/any/transactions", transaction(bad, application(good, by_name)))
    assert list(answer.json()["pfdDatas"]) == [good]
    assert reason in dict(parse_qsl(answer.headers["Pfdf-Reasons"]))[bad["externalAppId"]]
    server.provision(bad)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ({"refuse": "overlap"}, "PFDF_REFUSE"),
        ({"afs": {"a": {"domains": ["*.a.example"]}}}, "is not a host name"),
        ({"afs": {"a": {"networks": ["192.0.2.1/24"]}}}, "networks"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, setting, expected):
    done = run_pfdf("backup", tmp_path / "backup", data_dir=tmp_path / "data", **setting)
    assert done.returncode == 2
    assert expected in done.stderr


def test_patterns_beyond_the_time_for_a_request_are_refused_with_the_reason(start):
    server = start(afs={"own": OWN}, claim_check_time=1e-9)
    body = transaction(application("costly", pfd(domainNames=[r"^v\d+\.a\.example$"])))
    body["pfdDatas"]["plain"] = application("plain", pfd(domainNames=["a.example"]))
    answer = server.request("POST", f"{AF}/own/transactions", body)
    assert (answer.status_code, list(answer.json()["pfdDatas"])) == (201, ["plain"])
    ((refused_id, reason),) = parse_qsl(answer.headers["Pfdf-Reasons"])
    assert refused_id == "costly"
    assert "PFDF_CLAIM_CHECK_TIME" in reason
