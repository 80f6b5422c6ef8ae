"""Client credentials assertions and PLMN claims on the SMFs' API."""

import os
import signal

from tests.support.assertions import OTHER_ID, SMF_ID, authority, network_function
from tests.support.listener import Listener
from tests.support.server import SMF, eventually, run_pfdf
from tests.support.tokens import Issuer

FETCH = f"{SMF}/applications?application-ids=a"
OWN = "3gpp-Sbi-Client-Credentials"
SOURCE = "3gpp-Sbi-Source-NF-Client-Credentials"


def outcome(server, headers):
    """The cause of a refusal, or else the status."""
    answer = server.get(FETCH, headers=headers)
    return answer.json()["cause"] if answer.status_code == 403 else answer.status_code


def test_without_tokens_an_assertion_is_verified_when_one_is_sent(start, stack, tmp_path):
    root, next_root = authority(), authority("next")
    smf = network_function(root)
    ca_file = tmp_path / "ca.pem"
    ca_file.write_bytes(root.pem)
    server = start(sbi_assertion_ca=ca_file)
    certificate_host = stack.enter_context(Listener(lambda _: (200, smf.pem)))
    sound = smf.assertion()

    assert outcome(server, {}) == 200
    assert outcome(server, {OWN: sound, SOURCE: sound}) == 200
    for unsound in ("ju.n.k", smf.assertion(exp=1), smf.assertion({"x5c": None, "x5u": certificate_host.url})):
        assert outcome(server, {OWN: unsound}) == "CCA_VERIFICATION_FAILURE"
        assert outcome(server, {SOURCE: unsound}) == "SOURCE_NF_CCA_VERIFICATION_FAILURE"
    assert certificate_host.received == []
    assert OWN in server.expect(403, "DELETE", f"{SMF}/subscriptions/1", headers={OWN: "ju.n.k"})["detail"]
    assert OWN in server.expect(400, "DELETE", f"{SMF}/subscriptions/1", headers={OWN: "junk"})["detail"]

    ca_file.write_bytes(next_root.pem)
    os.kill(server.process.pid, signal.SIGHUP)
    eventually(lambda: outcome(server, {OWN: sound}) == "CCA_VERIFICATION_FAILURE")
    eventually(lambda: outcome(server, {OWN: network_function(next_root).assertion()}) == 200)


def test_a_token_must_fit_our_plmn_and_the_assertions(start, tmp_path):
    root, nrf = authority(), Issuer("ES256")
    (tmp_path / "ca.pem").write_bytes(root.pem)
    (tmp_path / "nrf.pem").write_bytes(nrf.pem)
    server = start(sbi_assertion_ca=tmp_path / "ca.pem", sbi_token_keys=tmp_path / "nrf.pem", plmns="001-01")
    own = {OWN: network_function(root).assertion()}
    source = {SOURCE: network_function(root, instance_id=OTHER_ID).assertion(sub=OTHER_ID)}
    ours, foreign = {"mcc": "001", "mnc": "01"}, {"mcc": "999", "mnc": "99"}

    for headers, expected in (
        (nrf.smf(consumerPlmnId=foreign, producerPlmnId=ours), 200),
        (nrf.smf(producerPlmnId=foreign), "ACCESS_TOKEN_CLAIM_MISMATCH"),
        (nrf.smf(consumerPlmnId=foreign), "ACCESS_TOKEN_CLAIM_MISMATCH"),
        (nrf.smf(producerPlmnId="001-01"), 401),
        (own, 401),
        (nrf.smf(sub=SMF_ID.upper()) | own, 200),
        (nrf.smf(sub=OTHER_ID) | own, "TOKEN_CCA_MISMATCH"),
        (nrf.smf(sub=SMF_ID, sourceNfInstanceId=OTHER_ID) | own | source, 200),
        (nrf.smf(sub=SMF_ID, sourceNfInstanceId=SMF_ID) | own | source, "TOKEN_SOURCE_NF_CCA_MISMATCH"),
        (nrf.smf(sub=SMF_ID, sourceNfInstanceId=[OTHER_ID]) | source, "TOKEN_SOURCE_NF_CCA_MISMATCH"),
        (nrf.smf(sub=SMF_ID) | source, "TOKEN_SOURCE_NF_CCA_MISMATCH"),
    ):
        assert outcome(server, headers) == expected


def test_without_the_setting_an_assertion_is_ignored(server):
    assert outcome(server, {OWN: "junk", SOURCE: "junk"}) == 200


def test_a_file_without_a_ca_keeps_the_node_from_starting(tmp_path):
    (tmp_path / "ca.pem").write_text("nothing")
    done = run_pfdf("serve", bind="127.0.0.1:0", data_dir=tmp_path / "data", sbi_assertion_ca=tmp_path / "ca.pem")
    assert done.returncode != 0
    assert "PFDF_SBI_ASSERTION_CA" in done.stderr
