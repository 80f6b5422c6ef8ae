"""Against Open5GS's real NRF and SCP, where those are on PATH."""

import json
import re
import shutil
import signal
import socket
import subprocess
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import pytest
import yaml
from pyreqwest.client import SyncClientBuilder

from tests.support.checkout import ROOT
from tests.support.cores import watch_once
from tests.support.server import SMF, application, eventually, free_port, pfd, run_pfdf

pytestmark = pytest.mark.skipif(
    not (shutil.which("open5gs-nrfd") and shutil.which("open5gs-scpd")),
    reason="put open5gs-nrfd and open5gs-scpd on PATH to test against the real programs",
)
DELEGATED = {"3gpp-Sbi-Discovery-target-nf-type": "NEF", "3gpp-Sbi-Discovery-service-names": "nnef-pfdmanagement"}


class Function:
    def __init__(self, folder, kind, **settings):
        self.kind, self.port, self.file = kind, free_port(), folder / f"{kind}.yaml"
        self.url = f"http://127.0.0.1:{self.port}"
        settings["sbi"] = {"server": [{"address": "127.0.0.1", "port": self.port}], **settings.get("sbi", {})}
        config = {
            "logger": {"file": {"path": str(folder / f"{kind}.log")}},
            "global": {"max": {"ue": 64}},
            kind: settings,
        }
        self.file.write_text(yaml.safe_dump(config))

    def __enter__(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen([f"open5gs-{self.kind}d", "-c", self.file], **quiet)
        eventually(self.listens)
        return self

    def listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def nrf(stack, tmp_path):
    serving = [{"plmn_id": {"mcc": 999, "mnc": 70}}]
    return stack.enter_context(Function(tmp_path, "nrf", serving=serving, time={"nf_instance": {"heartbeat": 2}}))


@pytest.fixture
def scp(stack, tmp_path, nrf):
    return stack.enter_context(Function(tmp_path, "scp", sbi={"client": {"nrf": [{"uri": nrf.url}]}}))


def call(method, url, body=None, headers=()):
    """As an SMF: the status, the JSON, and the headers."""
    with SyncClientBuilder().no_proxy().http2_prior_knowledge().timeout(timedelta(seconds=15)).build() as http:
        request = http.request(method, url).headers({"User-Agent": "SMF", **dict(headers)})
        answer = (request if body is None else request.body_json(body)).build().send()
        return answer.status, json.loads(bytes(answer.bytes()) or "null"), dict(answer.headers)


def discovered(nrf):
    _, found, _ = call("GET", f"{nrf.url}/nnrf-disc/v1/nf-instances?target-nf-type=NEF&requester-nf-type=SMF")
    profiles = found.get("nfInstances") or ()
    offers = [each for p in profiles for each in (*p.get("nfServices", ()), *p.get("nfServiceList", {}).values())]
    return sorted(offer["ipEndPoints"][0]["port"] for offer in offers)


def test_discovery_follows_two_nodes_that_come_and_go(start, store, nrf):
    settings = {"redis_url": store.url, "nrf_url": nrf.url, "lease_time": 2}
    first = start(**settings)
    eventually(lambda: discovered(nrf) == [first.port])
    second = start(**settings)
    eventually(lambda: discovered(nrf) == sorted([first.port, second.port]))
    first.stop()
    eventually(lambda: discovered(nrf) == [second.port])
    third = start(**settings)
    second.kill()
    eventually(lambda: discovered(nrf) == [third.port])
    assert third.status()["peers"][0]["state"] == "working"
    third.stop()
    assert discovered(nrf) == []


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_scp_finds_a_node_that_has_moved_to_another_port(start, nrf, scp, number):
    server = start(nrf_url=nrf.url, scp_url=scp.url)
    key, _ = server.add()

    def fetched():
        return call("GET", f"{scp.url}{SMF}/applications/{key}", headers=DELEGATED)[0] == 200

    eventually(lambda: discovered(nrf) and fetched())
    server.url = f"http://127.0.0.1:{(port := free_port())}"
    server.restart(number, bind=f"127.0.0.1:{port}")
    eventually(lambda: discovered(nrf) == [port] and fetched())


@pytest.mark.parametrize("way", ["direct", "through the SCP"])
def test_we_register_again_after_a_restart_of_the_nrf(start, nrf, scp, way):
    server = start(nrf_url=nrf.url, scp_url="" if way == "direct" else scp.url, plmns="999-70")
    eventually(lambda: discovered(nrf))
    nrf.__exit__()
    nrf.__enter__()
    eventually(lambda: discovered(nrf) == [server.port])


def test_a_wrong_plmn_is_named(start, nrf):
    server = start(nrf_url=nrf.url, plmns="208-93")
    eventually(lambda: "PLMN-ID not allowed" in run_pfdf("status", url=server.url).stdout)


@pytest.mark.parametrize("way", ["delegated", "by its root"])
def test_fetch_subscribe_and_notify_pass_the_scp(start, nrf, scp, smf, way):
    server = start(nrf_url=nrf.url, scp_url=scp.url)
    headers = DELEGATED if way == "delegated" else {"3gpp-Sbi-Target-apiRoot": server.url}
    check = smf.check  # This SCP cuts the instance id off User-Agent.
    smf.check = lambda got: check(replace(got, headers=got.headers | {"user-agent": got.headers["user-agent"] + "-"}))
    key, link = server.add()
    eventually(lambda: discovered(nrf))
    assert call("GET", f"{scp.url}{SMF}/applications?application-ids={key}", headers=headers)[1] == [server.fetch(key)]
    assert call("POST", f"{scp.url}{SMF}/applications/partialpull", [{"applicationId": key}], headers)[0] == 200
    assert (
        call("POST", f"{scp.url}{SMF}/subscriptions", {"notifyUri": smf.uri, "supportedFeatures": "7F"}, headers)[0]
        == 201
    )
    large = pfd(urls=["x" * 400_000])
    server.expect(200, "PUT", link, application(key, large))
    eventually(lambda: smf.held == {key: {"p": large}})
    scp.__exit__()
    server.expect(204, "DELETE", link)
    eventually(lambda: server.status()["subscribers"][0]["lastError"])  # So it did go that way.
    scp.__enter__()
    eventually(lambda: not smf.held)


def test_the_manuals_configuration_works(start, nrf, scp, tmp_path):
    config = re.search(r"(?s)## Open5GS.*?```toml\n(.*?)```", (ROOT / "docs" / "core.md").read_text())[1]
    (tmp_path / "pfdf.toml").write_text(
        config.replace("http://127.0.0.10:7777", nrf.url).replace("http://127.0.0.200:7777", scp.url)
    )
    server = start(config=tmp_path / "pfdf.toml")
    eventually(lambda: server.status()["peers"][0]["state"] == "working")
    key, _ = server.add(app_id="a b/c")
    first, status = watch_once(server, scp, key)
    assert first["pfds"] == [pfd()]
    assert status == 0
