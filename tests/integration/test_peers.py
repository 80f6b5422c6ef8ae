"""The NRF, UDR, NWDAF and CAPIF, as stand-ins over HTTP/2."""

import json

import pytest

from pfdf.peers.load import instance_load, record_load
from pfdf.service import make_store
from pfdf.settings import Settings
from pfdf.store.leases import Leases
from tests.support.certificates import Authority
from tests.support.cores import NRFS, UDRS, Open5gsNrf
from tests.support.listener import DROP, HANG
from tests.support.peers import Capif, Nrf, Nwdaf, Udr
from tests.support.server import AF, application, eventually, pfd, run_pfdf
from tests.support.tokens import Issuer


@pytest.fixture(params=NRFS)
def nrf(request, stack):
    return stack.enter_context(NRFS[request.param]())


@pytest.fixture(params=UDRS)
def udr(request, stack):
    return stack.enter_context(UDRS[request.param]())


def only(peer):
    return eventually(lambda: next(iter(peer.items.values()), None))


def as_stored_in(udr, af_pfd):
    """An AF's PFD as that UDR holds it. free5GC's drops `sourceNfType`."""
    return {**af_pfd, "sourceNfType": "AF"} if type(udr) is Udr else af_pfd


def wait_until_kept(peer):
    """Until a new PUT renews the peer's item. The peer has an item before the server has learnt its address."""
    (key,), earlier = peer.items, len(peer.calls("PUT"))
    eventually(lambda: any(request.target.endswith(key) for request in peer.calls("PUT")[earlier:]))


def test_one_registration_serves_all_workers_and_nodes_until_the_last_stops(start, nrf):
    base = start(faces="admin")
    shared = {"nrf_url": nrf.url, "workers": 2, "redis_url": f"unix://{base.store_socket}", "plmns": "999-70"}
    first = start(**shared)
    profile = only(nrf)
    (offer,) = profile["nfServices"]
    assert (profile["nfType"], profile["plmnList"]) == ("NEF", [{"mcc": "999", "mnc": "70"}])
    assert (offer["serviceName"], offer["ipEndPoints"][0]["port"]) == ("nnef-pfdmanagement", first.port)

    def ports():
        return {offer["ipEndPoints"][0]["port"] for offer in only(nrf)["nfServices"]}

    second = start(**shared)
    eventually(lambda: ports() == {first.port, second.port})
    first.stop()
    eventually(
        lambda: (
            [offer["serviceInstanceId"] for offer in only(nrf)["nfServices"]] == ["pfd-1"] and ports() == {second.port}
        )
    )
    if not isinstance(nrf, Open5gsNrf):  # That one drops a service only with the whole profile.
        assert (len(nrf.calls("PUT")), len(nrf.calls("DELETE"))) == (1, 0)
    nrf.items.clear()
    assert ports() == {second.port}
    assert second.stop() == 0
    assert nrf.items == {}


def test_the_load_is_the_mean_of_the_live_nodes_that_state_one(server):
    store = make_store(Settings(redis_prefix="load-test"), f"unix://{server.store_socket}")
    leases = Leases(store, term=60)
    leases.renew(["busy", "idle", "older release"])
    record_load(store, "idle", 0)
    assert instance_load(store) == 1  # free5GC's NRF would not store 0.
    record_load(store, "busy", 80)
    assert instance_load(store) == 40
    leases.release("idle")
    assert instance_load(store) == 80


def test_peers_are_called_over_mutual_tls(start, stack, tmp_path):
    tls = Authority(tmp_path / "ca")
    nrf = stack.enter_context(Nrf(tls=tls.server_context(mutual=True)))
    start(tls=tls, tls_ca=tls.ca, nrf_url=nrf.url, api_root="https://nef.example:8443/edge")
    (offer,) = only(nrf)["nfServices"]
    assert (offer["scheme"], offer["fqdn"], offer["apiPrefix"]) == ("https", "nef.example", "/edge")


def test_the_udr_gets_the_catalogue_then_each_change_and_its_outage_loses_nothing(start, udr, smf):
    server = start()
    key = "a b&c/d" if type(udr) is Udr else "a b&c"
    _, link = server.add(app_id=key, allowedDelay=5)
    server.restart(udr_url=udr.url)
    assert only(udr) == {"applicationId": key, "pfds": [as_stored_in(udr, pfd())], "allowedDelay": 5}
    server.expect(200, "PUT", link, application(key, pfd("q")))
    changed = [as_stored_in(udr, pfd("q"))]
    eventually(lambda: only(udr)["pfds"] == changed and server.status()["subscribers"][0]["behind"] == 0)
    udr.stop()
    server.subscribe(smf.uri)
    server.expect(204, "DELETE", link)
    server.provision(application("refused"), application("b"))
    eventually(lambda: "b" in smf.held)
    server.restart()
    udr.start()
    eventually(lambda: udr.items.keys() == {"b"})


@pytest.mark.parametrize(
    ("upfront", "core"), [(False, "standard"), (True, "standard"), (False, "free5GC"), (True, "free5GC")]
)
def test_the_udr_is_discovered_and_called_with_a_token(start, stack, upfront, core):
    """Open5GS has neither tokens nor a UDR for PFDs."""
    nrf, kinds = stack.enter_context(NRFS[core]()), ("older free5GC" if core == "free5GC" else core, core)
    old, new = (stack.enter_context(UDRS[kind](scope="nudr-dr")) for kind in kinds)
    nrf.udrs = [old.profile()]
    server = start(nrf_url=nrf.url, udr_discovery=True, peer_tokens=upfront)
    only(nrf)
    server.add(app_id="a")
    only(old)
    assert ("authorization" in old.recorded()[0].headers) == upfront
    nrf.udrs = [new.profile()]
    old.stop()
    server.add(app_id="b")
    eventually(lambda: "b" in new.items)
    assert sum(b"scope=nudr-dr" in request.content for request in nrf.calls("POST")) == 1
    assert "for-nudr-dr" not in server.log


def test_udr_import_adopts_what_is_sound_and_new(start, udr):
    server = start()

    def run():
        done = run_pfdf("udr", "import", "--json", udr_url=udr.url, **server.settings)
        return done.returncode, json.loads(done.stdout)

    assert run() == (0, {"adopted": [], "present": [], "refused": {}})
    server.add(pfd("ours"), app_id="here")
    held = {
        "new": [{**pfd(), "sourceNfType": "AF"}, {**pfd("n"), "sourceNfType": "NWDAF"}],
        "here": [pfd()],
        "twice": [pfd(), pfd()],
        "odd": None,
    }
    held["bad"] = [pfd(flowDescriptions=["permit out ip"])]
    udr.items = {key: {"applicationId": key, "pfds": pfds} for key, pfds in held.items()}
    status, result = run()
    assert (status, result["adopted"], result["present"]) == (1, ["new"], ["here"])
    assert result["refused"].keys() == {"twice", "odd", "bad"}
    assert server.held(held) == {"new": {"p": pfd()}, "here": {"ours": pfd("ours")}}
    assert run()[1]["adopted"] == []


def test_an_nwdafs_suggestions_reach_smfs_not_afs_and_end_with_the_subscription(start, stack, smf):
    nwdaf = stack.enter_context(Nwdaf())
    server = start(nwdaf_url=nwdaf.url, nwdaf_applications="video,unprovisioned", peer_check_time=0.5)
    server.subscribe(smf.uri)
    _, link = server.add(app_id="video")
    asked = only(nwdaf)
    assert asked["eventSubscriptions"] == [{"event": "PFD_DETERMINATION", "appIds": ["video", "unprovisioned"]}]
    assert int(asked["supportedFeatures"], 16) == 1 << 36
    rule = "permit out 6 from 192.0.2.1 443 to any"
    sure = {"pfdId": "p", "ip3TupleList": [rule], "pfdConfidence": 80}
    others = [{**sure, "pfdId": "unsure", "pfdConfidence": 79}, {**sure, "pfdId": "bad", "ip3TupleList": ["x"]}]
    both = {"p": pfd(), "nwdaf-p": {"pfdId": "nwdaf-p", "flowDescriptions": [rule], "sourceNfType": "NWDAF"}}

    def suggest():
        for key in ("video", "not-asked-for"):
            server.expect(204, "POST", asked["notificationURI"], nwdaf.notification(key, sure, *others))
        eventually(lambda: smf.held == {"video": both})

    server.expect(404, "POST", asked["notificationURI"] + "x", nwdaf.notification("video", sure))
    suggest()
    assert server.expect(200, "PUT", link, application("video"))["pfds"] == {"p": pfd()}
    server.restart()
    wait_until_kept(nwdaf)  # By now it would have subscribed again.
    assert (server.held(["video"]), len(nwdaf.calls("POST"))) == ({"video": both}, 1)

    for count, ending in enumerate(("terminated", "forgotten", "unconfigured"), 2):
        last = nwdaf.notification("video", sure, termCause="NWDAF_OVERLOAD")
        if ending == "unconfigured":
            server.restart(nwdaf_url="", nwdaf_applications="")
        else:
            (ended,) = nwdaf.items
            if ending == "terminated":
                server.expect(204, "POST", asked["notificationURI"], last)
            del nwdaf.items[ended]  # Only now, or a routine check could find it gone and subscribe a second time.
            eventually(lambda count=count: len(nwdaf.calls("POST")) >= count and nwdaf.items)
        eventually(lambda: smf.held == {"video": {"p": pfd()}})
        if ending != "unconfigured":
            suggest()
    eventually(lambda: not nwdaf.items)


def test_the_api_is_published_at_capif_and_again_when_the_entry_is_lost(start, stack):
    capif = stack.enter_context(Capif())
    server = start(capif_url=capif.url, capif_apf_id="apf 1", aef_id="aef-1", workers=2, peer_check_time=0.5)
    description = only(capif)
    (profile,) = description["aefProfiles"]
    assert capif.recorded()[0].target == "/published-apis/v1/apf%201/service-apis"
    assert (description["apiName"], profile["aefId"]) == ("3gpp-pfd-management", "aef-1")
    assert profile["interfaceDescriptions"] == [{"ipv4Addr": "127.0.0.1", "port": server.port}]
    eventually(lambda: capif.calls("PUT"))
    capif.items.clear()
    only(capif)
    wait_until_kept(capif)
    assert len(capif.calls("POST")) == 2
    assert "securityMethods" not in profile


def test_the_api_id_outlasts_a_restart_and_a_lost_store(start, stack, tmp_path):
    tls = Authority(tmp_path / "ca")
    capif = stack.enter_context(Capif(tls=tls.server_context(mutual=True)))
    settings = {"capif_url": capif.url, "capif_apf_id": "apf", "aef_id": "aef-1", "peer_check_time": 0.2}
    settings |= {"tls_ca": tls.ca, "tls_outbound_cert": tls.cert, "tls_outbound_key": tls.key}
    first = start(**settings)
    only(capif)
    (api_id,) = capif.items
    first.restart()
    wait_until_kept(capif)
    first.stop()

    others = {
        "of-another-aef": {"apiName": "3gpp-pfd-management", "aefProfiles": [{"aefId": "aef-2"}]},
        "of-another-api": {"apiName": "3gpp-monitoring-event", "aefProfiles": [{"aefId": "aef-1"}]},
    }
    capif.items = others | capif.items
    second = start(**settings)
    eventually(lambda: capif.items[api_id]["aefProfiles"][0]["interfaceDescriptions"][0]["port"] == second.port)
    assert capif.items == others | {api_id: capif.items[api_id]}
    assert (len(capif.calls("POST")), capif.calls("DELETE")) == (1, [])


def test_a_401_for_an_entry_that_capif_still_lists_is_a_failure(start, stack):
    capif = stack.enter_context(Capif())
    serve = capif.serve
    capif.serve = lambda request, key: 401 if request.method == "PUT" else serve(request, key)
    server = start(capif_url=capif.url, capif_apf_id="apf", peer_check_time=0.2)
    eventually(lambda: "CAPIF fails" in server.log)
    assert len(capif.calls("POST")) == 1


def test_opencapifs_tokens_pass_only_with_a_trusted_key_and_for_this_aef(start, stack, tmp_path):
    capif = stack.enter_context(Capif())
    signer = Issuer("ES256")
    (tmp_path / "capif.pem").write_bytes(signer.pem)
    tokens = {"af_token_keys": tmp_path / "capif.pem", "af_token_issuers": "issuer"}
    tokens["afs"] = json.dumps({"INV1": {"scs_as_ids": ["video"]}})
    server = start(capif_url=capif.url, capif_apf_id="apf", aef_id="aef-1", **tokens)
    assert only(capif)["aefProfiles"][0]["securityMethods"] == ["OAUTH"]

    def expect(status, headers, af="INV1"):
        server.expect(status, "GET", f"{AF}/{af}/transactions", headers=headers)

    expect(200, capif.token(signer, "INV1", "aef-1"))
    expect(200, capif.token(signer, "INV1", "aef-1"), af="video")
    expect(403, capif.token(signer, "INV2", "aef-1"))
    expect(403, capif.token(signer, "INV1", "aef-2"))
    expect(401, capif.token(Issuer("ES256"), "INV1", "aef-1"))
    expect(401, capif.token(signer, "INV1", "aef-1", iss="stranger"))
    expect(401, capif.token(signer, "INV1", "aef-1", exp=1))
    for scope in ("3gpp-pfd-management", "3gpp#aef-2:3gpp-pfd-management 3gpp-pfd-management"):
        expect(401, capif.token(signer, "INV1", "aef-1", scope=scope, aud="aef-1"))


@pytest.mark.parametrize(
    "trouble", [DROP, HANG, (200, b"<html>", {"Content-Type": "text/html"}), (200, b"null"), 500], ids=str
)
def test_peers_in_trouble_stop_nothing_are_logged_once_and_are_retried(start, stack, smf, trouble):
    peers = {"NRF": Nrf(), "UDR": Udr(), "NWDAF": Nwdaf(), "CAPIF": Capif()}
    if trouble == (200, b"null"):
        del peers["UDR"]  # We need nothing of its answers' bodies.
    for peer in peers.values():
        stack.enter_context(peer).trouble = trouble
    urls = {f"{name.lower()}_url": peer.url for name, peer in peers.items()}
    server = start(**urls, nwdaf_applications="a", capif_apf_id="apf", peer_timeout=0.5 if trouble == HANG else 5)
    server.subscribe(smf.uri)
    server.add()
    smf.wait()
    for name, peer in peers.items():
        peer.wait(3)
        eventually(lambda name=name: f"{name} fails" in server.log)
    for peer in peers.values():
        peer.trouble = None
    for name, peer in peers.items():
        only(peer)
        eventually(lambda name=name: f"{name} works again" in server.log)
        assert server.log.count(f"{name} fails") == 1
