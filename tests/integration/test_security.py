"""TLS, exposure, callback addresses and limits."""

import subprocess

import pytest
import requests
from cryptography import x509
from pyreqwest.client import SyncClientBuilder
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.support.certificates import Authority
from tests.support.parties import Af, Smf
from tests.support.server import AF, SMF, application, eventually, free_port, run_pfdf, transaction, unique
from tests.support.tokens import Issuer


@pytest.fixture
def tls(tmp_path):
    return Authority(tmp_path / "ours")


def test_tls_offers_both_versions_and_mutual_tls_wants_our_cas_certificate(start, tls, tmp_path):
    server = start(tls=tls, tls_client_ca=tls.ca)
    key, link = server.add()
    assert link.startswith("https://")
    builder = SyncClientBuilder().no_proxy().http2(True).add_root_certificate_pem(tls.ca.read_bytes())
    with builder.identity_pem(tls.cert.read_bytes() + tls.key.read_bytes()).build() as client:
        assert client.get(f"{server.url}{SMF}/applications/{key}").build().send().version == "HTTP/2.0"
    foreign = Authority(tmp_path / "foreign")
    for cert in (None, (str(foreign.cert), str(foreign.key))):
        with requests.Session() as session, pytest.raises(requests.ConnectionError):
            session.trust_env = False
            session.get(link, verify=str(tls.ca), cert=cert, timeout=20)


def test_callbacks_use_mutual_tls_and_trust_only_the_ca(start, stack, tls, tmp_path):
    server = start(tls_ca=tls.ca, tls_outbound_cert=tls.cert, tls_outbound_key=tls.key)
    smf, af = (stack.enter_context(kind(tls=tls.server_context(mutual=True))) for kind in (Smf, Af))
    impostor = stack.enter_context(Smf(tls=Authority(tmp_path / "foreign").server_context()))
    plain = stack.enter_context(Smf())
    downgrading = stack.enter_context(Smf(lambda _: (307, {}, {"Location": plain.uri}), tls=tls.server_context()))
    for uri in (smf.uri.replace("127.0.0.1", "localhost"), impostor.uri, downgrading.uri):
        server.subscribe(uri)
    af.tls.set_alpn_protocols(["http/1.1"])
    server.provision(
        application("a"), supportedFeatures="A", notificationDestination=af.url, requestTestNotification=True
    )
    assert (smf.wait().version, af.wait().version) == ("2", "1.1")
    eventually(lambda: "certificate" in server.log and "from https to http" in server.log)
    assert not impostor.received
    assert not plain.received


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"host": "0.0.0.0"}, "set PFDF_AF_TOKEN_KEYS and PFDF_SBI_TOKEN_KEYS"),
        ({"host": "[::]", "af_token_keys": "x"}, "set PFDF_SBI_TOKEN_KEYS or"),
        ({"sbi_token_keys": __file__}, "PFDF_SBI_TOKEN_KEYS: it has no public"),
        ({"tls_cert": __file__}, "PFDF_TLS_CERT needs PFDF_TLS_KEY"),
        ({"tls_cert": __file__, "tls_key": __file__}, "not a certificate"),
        ({"tls_ca": "/no/such/file"}, "PFDF_TLS_CA: cannot read"),
    ],
)
def test_an_unsafe_start_is_refused(tmp_path, settings, words):
    bind = f"{settings.get('host', '127.0.0.1')}:{free_port()}"
    done = run_pfdf("serve", bind=bind, data_dir=tmp_path, **settings)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, words in line) == (1, True)


def test_a_certificate_that_the_server_cannot_use_is_refused_at_start(tmp_path):
    cert, key = tmp_path / "v1.pem", tmp_path / "key.pem"
    request = "openssl req -new -newkey rsa:2048 -nodes -keyout key.pem -subj /CN=v1 -out request"
    sign = "openssl x509 -req -in request -key key.pem -out v1.pem"
    subprocess.run(f"{request} && {sign}", shell=True, check=True, capture_output=True, cwd=tmp_path)
    if x509.load_pem_x509_certificate(cert.read_bytes()).version is x509.Version.v3:
        pytest.skip("this OpenSSL no longer makes version 1 certificates")
    done = run_pfdf("serve", bind=f"127.0.0.1:{free_port()}", data_dir=tmp_path, tls_cert=cert, tls_key=key)
    assert "is not an X.509 v3 certificate" in done.stderr


def test_beyond_loopback_an_afs_callback_may_not_point_inward(start, smf):
    server = start(host="0.0.0.0", insecure=True, af_callback_networks="")
    assert "has no guard" in server.log
    for uri in (smf.url, smf.url.replace("127.0.0.1", "localhost")):
        problem = server.expect(
            400, "POST", f"{AF}/af/transactions", transaction(application("a"), notificationDestination=uri)
        )
        assert problem["invalidParams"] == [
            {"param": "/notificationDestination", "reason": "the host is a private or loopback address"}
        ]
    server.subscribe(smf.uri)


def test_each_node_serves_only_its_faces(start, smf, tmp_path):
    (tmp_path / "key.pem").write_bytes((issuer := Issuer("ES256")).pem)
    inside = start(faces="smf", aef_id="aef-1")
    shared = {"redis_url": f"unix://{inside.store_socket}", "aef_id": "aef-1"}
    outside = start(host="0.0.0.0", faces="af", af_token_keys=tmp_path / "key.pem", **shared)
    outside.session.headers.update(issuer.af())
    inside.subscribe(smf.uri)
    created = outside.provision(
        application("a"), supportedFeatures="C", websockNotifConfig={"requestWebsocketUri": True}
    )
    assert smf.wait().body == [inside.fetch("a")]
    for node, path in (
        (inside, f"{AF}/af/transactions"),
        *(
            (outside, path)
            for path in (f"{SMF}/applications/a", "/docs/smf.json", "/console/", "/pfdf-admin/v1/status")
        ),
    ):
        assert node.expect(404, "GET", path)["cause"] == "RESOURCE_URI_STRUCTURE_NOT_FOUND"
    assert outside.expect(403, "GET", "/metrics")["cause"] == "ADMIN_TOKEN_NOT_SET"
    with pytest.raises(InvalidStatus):
        connect(
            created["websockNotifConfig"]["websocketUri"].replace(str(outside.port), str(inside.port), 1), proxy=None
        )


def test_an_address_is_checked_when_given_when_connecting_and_after_a_redirect(start, stack):
    server, barred = start(), stack.enter_context(Smf(host="127.0.0.2"))
    server.subscribe(barred.uri)
    server.restart(denied_callback_networks="127.0.0.2/32")
    server.expect(400, "POST", f"{SMF}/subscriptions", {"notifyUri": barred.uri, "supportedFeatures": "0"})
    for status in (307, 308):
        server.subscribe(stack.enter_context(Smf(lambda _, s=status: (s, {}, {"Location": barred.uri}))).uri)
    server.add()
    eventually(lambda: server.log.count("outside the networks allowed") == 3)
    assert not barred.received


def test_a_secret_in_a_callback_uri_stays_out_of_the_log(start):
    server = start(log_level="debug")
    server.subscribe(f"http://user:hunter2@127.0.0.1:{free_port()}/hunter2?key=hunter2")
    server.add()
    eventually(lambda: "cannot be notified" in server.log)
    assert "hunter2" not in server.log


def test_the_limit_on_writes_holds_across_nodes_and_for_each_client(start, tmp_path):
    (tmp_path / "key.pem").write_bytes((issuer := Issuer("ES256")).pem)
    limits = {
        "write_rate_limit": 0.001,
        "rate_burst_time": 3000,
        "af_token_keys": tmp_path / "key.pem",
        "aef_id": "aef-1",
    }
    first = start(**limits)
    nodes = [first, start(redis_url=f"unix://{first.store_socket}", **limits)]

    def write(node, af):
        return node.request(
            "POST", f"{AF}/{af}/transactions", transaction(application(unique())), headers=issuer.af(sub=af)
        )

    answers = [write(node, "eager") for node in nodes * 2]
    assert [answer.status_code for answer in answers] == [201, 201, 201, 429]
    assert (answers[3].json()["cause"], 900 < int(answers[3].headers["Retry-After"]) <= 1000) == (
        "NF_CONGESTION_RISK",
        True,
    )
    assert write(first, "calm").ok
    assert len(first.expect(200, "GET", f"{AF}/eager/transactions", headers=issuer.af(sub="eager"))) == 3


def test_reads_are_limited_on_the_fast_lane_too_and_subscriptions_are_capped(start, smf):
    server = start(read_rate_limit=0.001, rate_burst_time=2000, max_subscriptions=1)
    assert [server.get(f"{SMF}/applications/a").status_code for _ in range(3)] == [404, 404, 429]
    link = server.subscribe(smf.uri)
    problem = server.expect(403, "POST", f"{SMF}/subscriptions", {"notifyUri": smf.uri, "supportedFeatures": "0"})
    assert problem["cause"] == "INSUFFICIENT_RESOURCES"
    server.expect(204, "DELETE", link)
    server.subscribe(smf.uri)
