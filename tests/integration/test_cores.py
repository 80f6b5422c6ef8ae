"""Where free5GC and Open5GS depart from the standard, as stand-ins; and calls through an SCP."""

import json
import subprocess
import time
from email.utils import formatdate

import pytest

from tests.support.cores import SCPS, Free5gcNrf, Free5gcUdr, Open5gsNrf, Open5gsUdr, watch_once
from tests.support.listener import DROP, GARBAGE, HANG, Listener
from tests.support.parties import Af, Smf
from tests.support.peers import Capif, Nrf, Nwdaf, Udr
from tests.support.server import PFDF, SMF, application, environment, eventually, pfd, run_pfdf, unique


@pytest.fixture(params=SCPS)
def scp(request, stack):
    return stack.enter_context(SCPS[request.param]())


def peer(server, name):
    return next(each for each in server.status()["peers"] if each["name"] == name)


@pytest.mark.parametrize("strict", [False, True])
def test_free5gcs_tokens_have_no_audience_and_pass_unless_strict(start, tmp_path, strict):
    nrf = Free5gcNrf()
    (tmp_path / "nrf.pem").write_bytes(nrf.issuer.pem)
    server, target = start(sbi_token_keys=tmp_path / "nrf.pem", strict=strict), f"{SMF}/applications/a"
    server.expect(403 if strict else 404, "GET", target, headers=nrf.token_for("smf-1", "nnef-pfdmanagement"))
    server.expect(403, "GET", target, headers=nrf.token_for("smf-1", "nudr-dr"))
    server.expect(403, "GET", target, headers=nrf.issuer.smf(aud="UDR"))
    server.expect(401, "GET", target, headers=Free5gcNrf().token_for("smf-1", "nnef-pfdmanagement"))


def test_we_register_again_after_free5gcs_nrf_was_away_for_longer_than_our_token_lives(start, stack):
    nrf = stack.enter_context(Free5gcNrf())
    nrf.token_life = 1
    server = start(nrf_url=nrf.url)
    eventually(lambda: any("authorization" in request.headers for request in nrf.calls("PATCH")))
    nrf.stop()
    time.sleep(1.2)
    nrf.items.clear()
    nrf.start()
    (profile,) = eventually(lambda: list(nrf.items.values()))
    assert nrf.url_for_its_clients(profile) == server.url
    eventually(lambda: peer(server, "NRF")["state"] == "working")


@pytest.fixture
def free5gc(stack):
    """free5GC's NRF, and its UDR, which wants a token and holds one application."""
    nrf = stack.enter_context(Free5gcNrf())
    udr = stack.enter_context(Free5gcUdr(scope="nudr-dr"))
    nrf.udrs = [udr.profile()]
    udr.items["old"] = {"applicationId": "old", "pfds": [pfd()]}
    return nrf, udr


@pytest.mark.parametrize("discovers", [False, True])
def test_udr_import_works_before_any_node_has_registered_at_free5gcs_nrf(free5gc, tmp_path, discovers):
    nrf, udr = free5gc
    way_to_udr = {"udr_discovery": True} if discovers else {"udr_url": udr.url}
    done = run_pfdf("udr", "import", "--json", data_dir=tmp_path, nrf_url=nrf.url, plmns="208-93", **way_to_udr)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["adopted"] == ["old"]
    assert nrf.items == {}
    (profile,) = [request.body for request in nrf.calls("PUT")]
    assert profile["nfStatus"] == "UNDISCOVERABLE"
    assert not nrf.shows_to_smfs(profile)
    assert profile.keys().isdisjoint({"nfServices", "nfServiceList"})


@pytest.mark.parametrize("trouble", [500, HANG], ids=["the UDR fails", "the command is stopped"])
def test_a_udr_import_that_ends_early_leaves_no_profile(free5gc, tmp_path, trouble):
    nrf, udr = free5gc
    udr.trouble = trouble
    settings = environment(data_dir=tmp_path, nrf_url=nrf.url, udr_url=udr.url)
    with subprocess.Popen([*PFDF, "udr", "import"], env=settings, stderr=subprocess.PIPE, text=True) as command:
        eventually(lambda: any("authorization" in request.headers for request in udr.received))
        if trouble == HANG:
            command.terminate()
        _, errors = command.communicate()
    assert command.returncode != 0
    assert "Traceback" not in errors
    assert (len(nrf.calls("PUT")), nrf.items) == (1, {})


def test_udr_import_leaves_the_registration_of_a_running_node_alone(free5gc, start):
    nrf, udr = free5gc
    server = start(nrf_url=nrf.url)
    eventually(lambda: nrf.items)
    assert run_pfdf("udr", "import", udr_url=udr.url, **server.settings).returncode == 0
    assert (len(nrf.calls("PUT")), nrf.calls("DELETE")) == (1, [])
    assert server.held(["old"]) == {"old": {"p": pfd()}}


def test_heartbeats_carry_the_load_in_a_way_that_free5gcs_nrf_takes(start, stack):
    nrf = stack.enter_context(Free5gcNrf())
    server = start(nrf_url=nrf.url)
    (instance_id,) = eventually(lambda: list(nrf.items))
    assert 1 <= nrf.items[instance_id]["load"] <= 100

    def work_and_read_load():
        for _ in range(20):
            server.status()
        return nrf.items[instance_id]["load"]

    eventually(lambda: work_and_read_load() >= 5)
    assert len(nrf.calls("PUT")) == 1
    steps = {(step["op"], step["path"]) for request in nrf.calls("PATCH") for step in request.body}
    assert steps == {("replace", "/nfStatus"), ("replace", "/load")}  # Open5GS's NRF logs an error for any other.

    def forget_load_once(request, key):
        """As if a node of an earlier release had registered the profile."""
        del nrf.serve, nrf.items[instance_id]["load"]
        return nrf.serve(request, key)

    nrf.serve = forget_load_once
    eventually(lambda: len(nrf.calls("PUT")) == 2 and "load" in nrf.items[instance_id])
    assert "NRF fails" not in server.log


def test_an_nrf_that_keeps_other_addresses_for_us_is_not_called_working(start, stack):
    nrf = stack.enter_context(Open5gsNrf())
    serve = nrf.serve
    nrf.serve = lambda request, key: 204 if request.method == "DELETE" else serve(request, key)
    instance = "00000000-0000-4000-8000-000000000002"
    nrf.items[instance] = {"nfServices": [{"serviceInstanceId": "old", "ipEndPoints": [{"port": 9}]}]}
    server = start(nrf_url=nrf.url, nf_instance_id=instance)
    eventually(lambda: "holds other addresses" in (peer(server, "NRF")["error"] or ""))
    nrf.serve = serve
    eventually(lambda: peer(server, "NRF")["state"] == "working")
    assert [offer["serviceInstanceId"] for offer in nrf.items[instance]["nfServices"]] == ["pfd-1"]


def test_a_peers_refusal_is_shown_in_its_own_words_as_text(start, stack):
    nrf, udr = stack.enter_context(Open5gsNrf()), stack.enter_context(Udr())
    udr.trouble = 403, {"title": "<b>No</b>", "detail": "line\nFORGED \x1b[2J"}
    server = start(nrf_url=nrf.url, plmns="208-93", udr_url=udr.url)
    server.add()
    eventually(lambda: [each["state"] for each in server.status()["peers"]] == ["failing", "failing"])
    shown = run_pfdf("status", url=server.url).stdout
    assert "it answered 400: PLMN-ID not allowed" in shown
    assert r"it answered 403: <b>No</b>: line\nFORGED \x1b[2J" in shown
    assert "&lt;b&gt;No&lt;/b&gt;" in server.get("/console/").text
    assert "\nFORGED" not in server.log


def test_ids_that_free5gcs_router_mangles_harm_no_other_application(start, stack):
    udr = stack.enter_context(Free5gcUdr())
    server = start(udr_url=udr.url)
    server.add(pfd("first"), app_id="video")
    eventually(lambda: "video" in udr.items)
    link = server.provision(application("video/", pfd("second")), application("a/b"), af="other")["self"]
    eventually(lambda: server.status()["subscribers"][0]["failed"].keys() == {"video/", "a/b"})
    server.add(app_id="later")
    eventually(lambda: "later" in udr.items and peer(server, "UDR")["state"] == "working")
    assert "another id" in server.status()["subscribers"][0]["failed"]["video/"]
    server.expect(204, "DELETE", link)
    eventually(lambda: server.status()["subscribers"][0]["behind"] == 0)
    assert udr.items["video"]["pfds"] == [pfd("first")]


@pytest.mark.parametrize("trouble", [500, 403, HANG], ids=str)
def test_any_trouble_of_one_application_at_the_udr_is_its_own(start, stack, trouble):
    udr = stack.enter_context(Udr())
    serve = udr.serve
    udr.serve = lambda request, key: trouble if key == "bad" else serve(request, key)
    server = start(udr_url=udr.url, peer_timeout=0.3 if trouble == HANG else 5)
    for key in ("bad", "a", "b"):
        server.add(app_id=key)
    eventually(lambda: udr.items.keys() == {"a", "b"} and server.status()["subscribers"][0]["failed"].keys() == {"bad"})
    assert peer(server, "UDR")["state"] == "working"


LONG_ID = "é" * 1024  # The longest id that pfdf takes. It has 6,144 characters in a URI.


def test_the_udr_gets_an_application_whose_uri_is_longer_than_a_callback_may_be(start, stack):
    udr = stack.enter_context(Udr())
    server = start(udr_url=udr.url)
    _, link = server.add(app_id=LONG_ID)
    server.add(app_id="later")
    eventually(lambda: udr.items.keys() == {LONG_ID, "later"}, what=server.status)
    server.expect(204, "DELETE", link)
    eventually(lambda: udr.items.keys() == {"later"})


@pytest.mark.parametrize("trouble", [414, 431, 502, DROP, GARBAGE], ids=str)
def test_a_uri_that_is_too_long_for_the_udr_is_that_applications_failure(start, stack, trouble):
    udr = stack.enter_context(Udr())
    serve = udr.serve
    udr.serve = lambda request, key: trouble if key == LONG_ID else serve(request, key)
    server = start(udr_url=udr.url)
    server.add(app_id="earlier")
    eventually(lambda: peer(server, "UDR")["state"] == "working")
    server.add(app_id=LONG_ID)
    eventually(lambda: server.status()["subscribers"][0]["failed"].keys() == {LONG_ID})
    eventually(lambda: peer(server, "UDR")["state"] == "working")
    server.add(app_id="later")
    eventually(lambda: "later" in udr.items and peer(server, "UDR")["state"] == "working")
    assert server.status()["subscribers"][0]["failed"].keys() == {LONG_ID}


def test_an_application_whose_uri_is_too_long_for_the_udr_stops_failing_once_it_is_removed(start, stack):
    udr = stack.enter_context(Udr())
    udr.trouble = 414
    server = start(udr_url=udr.url)
    _, link = server.add(app_id=LONG_ID)
    eventually(lambda: server.status()["subscribers"][0]["failed"])
    server.expect(204, "DELETE", link)
    server.wait_until_delivered()


def test_a_callback_uri_is_limited_whether_it_is_given_or_comes_in_a_redirect(start, stack, smf):
    long_uri = f"{smf.uri}?{'x' * 4096}"
    redirecting = stack.enter_context(Smf(lambda _: (308, {}, {"Location": long_uri})))
    server = start()
    server.expect(400, "POST", f"{SMF}/subscriptions", {"notifyUri": long_uri, "supportedFeatures": "0"})
    server.subscribe(redirecting.uri)
    server.add()
    eventually(lambda: "4096 characters" in (server.status()["subscribers"][0]["lastError"] or ""))
    assert smf.received == []


def test_a_udr_that_stores_nothing_is_failing_and_gets_nothing_delivered(start, stack):
    udr = stack.enter_context(Open5gsUdr())
    server = start(udr_url=udr.url)
    server.add()
    udr.wait(3)
    assert "it stores nothing: it answered 400: Not supported version" in eventually(
        lambda: peer(server, "UDR")["error"]
    )
    metrics = server.get("/metrics").text
    assert 'pfdf_deliveries_total{outcome="delivered",to="udr"} 0.0' in metrics
    assert 'pfdf_peer_up{peer="UDR"} 0.0' in metrics


def test_a_udr_that_begins_to_refuse_everything_is_failing(start, stack):
    udr = stack.enter_context(Udr())
    server = start(udr_url=udr.url)
    server.add()
    eventually(lambda: peer(server, "UDR")["state"] == "working")
    udr.trouble = 400
    server.provision(application("a"), application("b"))
    eventually(lambda: peer(server, "UDR")["state"] == "failing")
    udr.trouble = None
    eventually(lambda: peer(server, "UDR")["state"] == "working")


def test_the_core_is_called_through_the_scp_and_others_are_not(start, stack, scp, smf):
    nrf, udr, nwdaf, capif, af = (stack.enter_context(each()) for each in (Nrf, Udr, Nwdaf, Capif, Af))
    urls = {"nrf_url": nrf.url, "udr_url": udr.url, "nwdaf_url": nwdaf.url, "capif_url": capif.url}
    server = start(scp_url=scp.url, **urls, nwdaf_applications="a", capif_apf_id="apf")
    server.subscribe(f"{smf.uri}?x=%20", features="7F")
    test = {"supportedFeatures": "8", "notificationDestination": af.url, "requestTestNotification": True}
    server.provision(application("large", pfd(urls=["x" * 300_000])), **test)
    eventually(lambda: smf.held and af.received and all(each.items for each in (nrf, udr, nwdaf, capif)))
    assert smf.wait().target == "/notify?x=%20"
    eventually(lambda: scp.targets() == {nrf.url, udr.url, nwdaf.url, smf.url})


def test_the_callback_guard_judges_the_real_target_behind_an_scp(start, stack, scp):
    denied = stack.enter_context(Smf(host="127.0.0.2"))
    smf = stack.enter_context(Smf(lambda _: (307, {}, {"Location": denied.uri})))
    server = start(scp_url=scp.url, denied_callback_networks="127.0.0.2")
    server.expect(400, "POST", f"{SMF}/subscriptions", {"notifyUri": denied.uri, "supportedFeatures": "0"})
    server.subscribe(smf.uri)
    server.add()
    eventually(lambda: "outside the networks" in (server.status()["subscribers"][0]["lastError"] or ""))
    assert (scp.targets(), denied.received) == ({smf.url}, [])


def test_watch_goes_through_an_scp(server, scp):
    key, _ = server.add(app_id=unique("a b/c"))
    first, _ = watch_once(server, scp, key)
    assert first["pfds"] == [pfd()]
    assert [request.method for request in scp.received] == ["POST", "GET", "DELETE"]


def test_retry_after_is_honoured_by_every_sender_up_to_a_cap(start, stack):
    def busy(status, wait):
        return status, {"status": status}, {"Retry-After": wait}

    smfs = [
        Listener(lambda _, each=each: each)
        for each in (busy(429, "60"), busy(503, formatdate(time.time() + 90, usegmt=True)))
    ]
    af, keys = Listener(lambda _: busy(503, "60")), Listener(lambda _: busy(429, "60"))
    peers = {"nrf_url": Nrf(), "udr_url": Udr()}
    for each in peers.values():
        each.trouble = busy(503, "9" * 30)
    everyone = [stack.enter_context(each) for each in (*smfs, af, keys, *peers.values())]
    times = {each: [] for each in everyone}
    for each in everyone:
        each.check = lambda _, each=each: times[each].append(time.monotonic())
    server = start(max_retry_after=3, **{name: each.url for name, each in peers.items()})
    start(max_retry_after=3, sbi_token_keys=keys.url)
    for each in smfs:
        server.subscribe(each.url)
    server.provision(
        application("a"), supportedFeatures="8", notificationDestination=af.url, requestTestNotification=True
    )
    for each in everyone:
        each.wait(2)
        assert times[each][1] - times[each][0] >= 3
