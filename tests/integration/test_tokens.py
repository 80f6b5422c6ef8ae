"""OAuth2 on both APIs."""

import base64
import hmac
import json
import re
import time

import pytest
from websockets.exceptions import ConnectionClosedOK, InvalidStatus
from websockets.sync.client import connect

from pfdf.generated.operations import OPERATIONS
from pfdf.openapi.release import Release
from tests.support.listener import Listener
from tests.support.server import AF, SMF, Server, application, eventually, transaction, unique
from tests.support.tokens import AEF, Issuer

INSTANCE = "3f2504e0-4f89-41d3-9a0c-0305e82c3301"
NRF, CCF, STRANGER = Issuer("RS512"), Issuer("ES256"), Issuer()
CURVES = [Issuer(name) for name in ("ES256", "ES384", "ES512")]
FETCH = f"{SMF}/applications?application-ids=a"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "nrf.pem").write_bytes(b"".join(each.pem for each in (NRF, *CURVES)))
    (folder / "ccf.json").write_text(json.dumps({"keys": [{"kty": "oct", "k": "c2VjcmV0"}, CCF.jwk]}))
    settings = {
        "sbi_token_keys": folder / "nrf.pem",
        "af_token_keys": folder / "ccf.json",
        "sbi_token_issuers": "issuer",
    }
    settings |= {
        "admin_token": "sesame\n",
        "aef_id": AEF,
        "nf_instance_id": INSTANCE,
        "retrieval_pull": True,
        "log_level": "debug",
    }
    afs = {"agency": {"scs_as_ids": ["client"]}, "narrow": {"applications": ["narrow-*"]}}
    with Listener(lambda _: 503) as nwdaf:
        peers = {"nwdaf_url": nwdaf.url, "nwdaf_applications": "a"}
        with Server(folder, afs=afs, **settings, **peers) as running:
            yield running
    assert "eyJ" not in running.log


def test_no_route_is_open(guarded):
    release = Release.load()
    for api, method, path, _ in OPERATIONS:
        target = release.root(api) + re.sub(r"\{\w+\}", "af", path)
        for headers in ({}, {"Authorization": "Bearer junk"}, STRANGER.smf(), NRF.smf() if api != "smf" else CCF.af()):
            answer = guarded.request(method, target, {} if method[0] == "P" else None, headers=headers)
            assert answer.status_code == (404 if api == "nwdaf" else 401), (method, target)
    guarded.expect(401, "GET", "/metrics")
    assert guarded.get("/console/").headers["Location"] == "/console/login"
    assert guarded.get("/metrics", headers={"Authorization": "Bearer sesame"}).ok


def test_the_challenge_names_the_api_and_the_error(guarded):
    realm = f'Bearer realm="{guarded.url}{SMF}"'
    for headers, status, challenge in (
        ({}, 401, realm),
        ({"Authorization": "Basic eDp5"}, 401, realm),
        (STRANGER.smf(), 401, f'{realm}, error="invalid_token"'),
        (NRF.smf(scope="nudr-dr"), 403, f'{realm}, error="insufficient_scope", scope="nnef-pfdmanagement"'),
    ):
        answer = guarded.get(FETCH, headers=headers)
        assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (status, challenge)


def test_every_algorithm_that_suits_a_key_is_accepted(guarded):
    tokens = [NRF.smf(f"{family}{bits}") for family in ("RS", "PS") for bits in (256, 384, 512)]
    for headers in (*tokens, *(each.smf() for each in CURVES)):
        guarded.expect(200, "GET", FETCH, headers=headers)


@pytest.mark.parametrize("algorithm", ["none", "HS256", "RS512", None, ["RS512"]])
def test_a_token_cannot_choose_its_algorithm(guarded, algorithm):
    def part(content):
        return base64.urlsafe_b64encode(content).rstrip(b"=").decode()

    signed = f"{part(json.dumps({'alg': algorithm}).encode())}.{NRF.smf()['Authorization'].split('.')[1]}"
    for signature in (b"", hmac.digest(NRF.pem, signed.encode(), "sha256")):
        guarded.expect(401, "GET", FETCH, headers={"Authorization": f"Bearer {signed}.{part(signature)}"})


@pytest.mark.parametrize(
    ("claims", "status"),
    [
        ({"aud": ["other", INSTANCE]}, 200),
        ({"scope": "nudr-dr nnef-pfdmanagement"}, 200),
        ({"exp": 1}, 401),
        ({"exp": None}, 401),
        ({"exp": "9999999999"}, 401),
        ({"nbf": 2**40}, 401),
        ({"iss": "another"}, 401),
        ({"iss": ["issuer"]}, 401),
        ({"sub": None}, 401),
        ({"aud": "UDR"}, 403),
        ({"aud": [{}]}, 403),
        ({"aud": None}, 403),
        ({"scope": "nnef-pfdmanagement-not"}, 403),
        ({"scope": None}, 403),
    ],
)
def test_an_smfs_claims(guarded, claims, status):
    guarded.expect(status, "GET", FETCH, headers=NRF.smf(**claims))


@pytest.mark.parametrize(
    ("claims", "af", "status"),
    [
        ({}, "af", 200),
        ({}, "other", 403),
        ({"aud": "aef-2"}, "af", 403),
        ({"scope": f"3gpp#aef-2:x;{AEF}:y,3gpp-pfd-management", "aud": None}, "af", 200),
        ({"scope": f"3gpp#aef-2:3gpp-pfd-management;{AEF}:y"}, "af", 403),
        ({"scope": f"3gpp#{AEF}:3gpp-pfd-management", "sub": None, "iss": "invoker"}, "invoker", 200),
        ({"sub": None, "iss": "invoker"}, "invoker", 401),
        ({"sub": "agency"}, "client", 200),
        ({"sub": "client"}, "agency", 403),
    ],
)
def test_an_afs_claims(guarded, claims, af, status):
    headers = CCF.af(**claims)
    guarded.expect(status, "GET", f"{AF}/{af}/transactions", headers=headers)


def test_a_remembered_token_still_expires(guarded):
    headers = NRF.smf(exp=time.time() + 2)
    guarded.expect(200, "GET", FETCH, headers=headers)
    eventually(lambda: guarded.get(FETCH, headers=headers).status_code == 401)


def test_an_af_may_be_held_to_its_own_application_ids(guarded):
    headers, own = CCF.af(sub="narrow"), application("narrow-1")
    link = guarded.expect(201, "POST", f"{AF}/narrow/transactions", transaction(own), headers=headers)["self"]
    for method, target in (("POST", f"{AF}/narrow/transactions"), ("PUT", link), ("PATCH", link)):
        problem = guarded.expect(403, method, target, transaction(own, application("a")), headers=headers)
        assert problem["invalidParams"][0]["param"] == "/pfdDatas/a"
    assert guarded.expect(200, "GET", FETCH, headers=NRF.smf()) == []


def test_a_subscription_belongs_to_its_consumer(guarded, smf):
    link = guarded.subscribe(smf.uri, unique(), headers=NRF.smf())
    other = NRF.smf(sub="smf-2") | {"User-Agent": "SMF-smf-1"}
    guarded.expect(404, "PUT", link, {"notifyUri": smf.uri, "supportedFeatures": "0"}, headers=other)
    guarded.expect(404, "DELETE", link, headers=other)
    guarded.expect(204, "DELETE", link, headers=NRF.smf())


def test_the_websocket_needs_its_afs_token_and_ends_with_it(guarded):
    body = transaction(application(unique()), supportedFeatures="C", websockNotifConfig={"requestWebsocketUri": True})
    created = guarded.expect(201, "POST", f"{AF}/af/transactions", body, headers=CCF.af())
    uri = created["websockNotifConfig"]["websocketUri"]
    for headers in ({}, CCF.af(sub="other"), NRF.smf()):
        with pytest.raises(InvalidStatus):
            connect(uri, additional_headers=headers, proxy=None)
    with (
        connect(uri, additional_headers=CCF.af(exp=time.time() + 2), proxy=None) as socket,
        pytest.raises(ConnectionClosedOK),
    ):
        socket.recv(20)


@pytest.mark.parametrize("source", ["file", "url"])
def test_keys_rotate_without_a_restart(start, stack, tmp_path, source):
    file = tmp_path / "keys"
    file.write_text(json.dumps({"keys": [NRF.jwk]}))
    url = stack.enter_context(Listener(lambda _: (200, file.read_bytes()))).url
    server, old, new = start(sbi_token_keys=file if source == "file" else url), NRF.smf(), STRANGER.smf()
    server.expect(200, "GET", FETCH, headers=old)
    file.write_text("half written")
    eventually(lambda: server.get(FETCH, headers=new).status_code == 401 and "sbi_token_keys fails" in server.log)
    server.expect(200, "GET", FETCH, headers=old)
    file.write_text(json.dumps({"keys": [{**STRANGER.jwk, "alg": "RS256"}]}))
    eventually(lambda: server.get(FETCH, headers=new).ok)
    server.expect(401, "GET", FETCH, headers=old)
    server.expect(401, "GET", FETCH, headers=STRANGER.smf("PS256"))


def test_without_any_key_nobody_gets_in(start):
    start(sbi_token_keys=Listener().url).expect(503, "GET", FETCH, headers=NRF.smf())
