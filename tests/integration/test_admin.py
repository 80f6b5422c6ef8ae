"""The admin API's guard and schema, the metrics, and the logs."""

import json
import os
import re
import signal
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from pfdf.generated.operations import OPERATIONS
from tests.support.checkout import ROOT
from tests.support.official import Official
from tests.support.parties import Smf
from tests.support.server import SMF, Client, application, eventually, pfd

ADMIN = "/pfdf-admin/v1"
ROUTES = [(method, ADMIN + path.replace("{appId}", "a")) for api, method, path, _ in OPERATIONS if api == "admin"]
ROUTES.append(("GET", "/metrics"))


def stopped(pid):
    return all(" T " in (task / "stat").read_text() for task in Path(f"/proc/{pid}/task").iterdir())


def samples(server):
    families = text_string_to_metric_families(server.get("/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_with_a_token_every_route_needs_it(start):
    server = start(admin_token="sesame")
    for method, path in ROUTES:
        for headers in ({}, {"Authorization": "Bearer sesam"}, {"Authorization": "Bearer"}):
            server.expect(401, method, path, headers=headers)
        assert server.request(method, path, headers={"Authorization": "Bearer sesame"}).status_code != 401


@pytest.mark.parametrize(
    ("settings", "headers"),
    [
        ({"host": "0.0.0.0", "insecure": True}, {}),
        ({}, {"Host": "evil.example"}),
        ({}, {"X-Forwarded-For": "192.0.2.1"}),
    ],
)
def test_without_a_token_only_local_requests_get_in(start, settings, headers):
    server = start(**settings)
    for method, path in (*ROUTES, ("GET", "/console/"), ("GET", "/console/login")):
        assert server.request(method, path, headers=headers).status_code == 403


def test_every_answer_fits_the_admin_spec(start, smf):
    server, spec, seen = start(), Official(ROOT / "specs"), set()

    def ask(method, path, body=None):
        answer = server.expect(200, method, ADMIN + path, body)
        operation = spec.operation("pfdf_Admin.yaml", method, ADMIN + path.partition("?")[0])
        spec.check("pfdf_Admin.yaml", operation["responses"]["200"]["content"]["application/json"]["schema"], answer)
        seen.add(operation["operationId"])
        return answer

    server.subscribe(smf.uri)
    server.subscribe(Smf().uri, "a")
    server.provision(
        application("a", pfd(domainNames=[r"(^|\.)com$"])), application("b"), application("Cb", pfd(urls=["u"]))
    )
    server.subscribe(smf.uri, "a")
    eventually(
        lambda: (
            [each["state"] for each in ask("GET", "/applications/a")["holders"]] == ["current", "behind", "unnotified"]
        )
    )
    for query, total, ids in (
        ("limit=1&offset=1", 3, ["a"]),
        ("search=cB", 1, ["Cb"]),
        ("search=P.example", 1, ["b"]),
        ("search=domain", 0, []),
    ):
        page = ask("GET", f"/applications?{query}")
        assert (page["total"], [each["id"] for each in page["applications"]]) == (total, ids)
    ask("POST", "/applications/a/rollback", {"revision": ask("GET", "/applications/a/history")[0]["revision"]})
    assert len(ask("GET", "/match?target=p.example.com")["matches"]) == 2
    eventually(lambda: ask("GET", "/findings")["findings"])
    subscription_id = ask("GET", "/status")["subscribers"][0]["id"]
    server.expect(204, "DELETE", f"{ADMIN}/subscriptions/{subscription_id}")
    seen.add("Unsubscribe")
    assert seen == {name for api, *_, name in OPERATIONS if api == "admin"}
    server.expect(400, "GET", f"{ADMIN}/applications?limit=0")


def test_metrics_are_summed_over_workers_and_outlive_them(start, smf):
    server = start(workers=2)
    for uri in (smf.uri, Smf().uri):
        server.subscribe(uri)
    key, _ = server.add()
    eventually(lambda: len(server.workers()) == 2)
    # Both outcomes are saved before the leader is stopped or killed, so neither is lost or repeated.
    eventually(
        lambda: [samples(server)[f"pfdf_{name}",] for name in ("delivery_backlog", "subscribers_failing")] == [1, 1]
    )
    server.session.close()
    for asleep in server.workers():
        os.kill(asleep, signal.SIGSTOP)
        eventually(lambda asleep=asleep: stopped(asleep))
        for _ in range(5):
            Client(server.url).fetch(key)
        os.kill(asleep, signal.SIGCONT)
    eventually(
        lambda: samples(server)["pfdf_delivery_backlog",] == 1 and samples(server)["pfdf_delivery_lag_seconds",] > 0
    )
    # A worker may have been stopped between its answer and the counting of it.
    fetch = "smf", "GET /applications/{appId}"
    eventually(lambda: samples(server)[("pfdf_request_duration_seconds_count", *fetch)] >= 10)
    os.kill(asleep, signal.SIGKILL)
    server.session.close()
    server.expect(400, "GET", f"{SMF}/applications")
    found = samples(server)
    assert found[("pfdf_requests_total", *fetch, "200")] == found[("pfdf_request_duration_seconds_count", *fetch)] == 10
    assert found["pfdf_requests_total", "smf", "GET /applications", "400"] == 1
    assert (
        found["pfdf_deliveries_total", "delivered", "smf"],
        found["pfdf_deliveries_total", "failed", "smf"] > 0,
    ) == (1, True)
    assert [found[f"pfdf_{name}",] for name in ("applications", "subscribers", "subscribers_failing", "store_up")] == [
        1,
        2,
        1,
        1,
    ]
    assert all(name.startswith("pfdf_") for name, *_ in found)


def test_the_alert_rules_use_metrics_that_exist(server):
    server.add()
    rules = yaml.safe_load((ROOT / "deploy" / "alerts.yaml").read_text())["groups"][0]["rules"]
    used = {name.removesuffix("_bucket") for rule in rules for name in re.findall(r"pfdf_\w+", rule["expr"])}
    assert len(used) > 4
    assert used <= set(re.findall(r"# TYPE (\w+)", server.get("/metrics").text))


@pytest.mark.parametrize("form", ["json", "text"])
def test_logs_keep_foreign_text_on_one_line(start, stack, form):
    server = start(log_format=form)
    server.subscribe(stack.enter_context(Smf(lambda _: (500, {"cause": "X\nFORGED \x1b[2J"}))).uri)
    server.add()
    os.kill(server.store(), signal.SIGKILL)
    eventually(lambda: "FORGED" in server.log and "restarting it" in server.log)
    assert not re.search("^FORGED|\x1b", server.log, re.MULTILINE)
    if form == "json":
        assert {json.loads(line)["level"] for line in server.log.splitlines()} >= {"info", "warning"}
