"""Running it as a service: the files in deploy/, renewing a certificate, and a backup while it is stopped."""

import os
import signal
import ssl
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pyreqwest.client import SyncClientBuilder

from tests.support.certificates import Authority
from tests.support.checkout import ROOT
from tests.support.parties import Smf
from tests.support.server import SMF, Client, eventually, needed, run_pfdf


def test_each_alert_fires_on_its_fault_and_not_before():
    command = [needed("promtool"), "test", "rules", ROOT / "deploy" / "alerts_test.yaml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_systemd_accepts_the_units_and_makes_the_user(tmp_path):
    units = [path for path in (ROOT / "deploy").iterdir() if path.suffix in (".service", ".timer")]
    for path in units:
        (tmp_path / path.name).write_text(path.read_text().replace("/opt/pfdf/bin", str(Path(sys.executable).parent)))
    command = [needed("systemd-analyze"), "verify", *(tmp_path / path.name for path in units)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "pfdf" in done.stdout + done.stderr) == (0, False), done.stderr
    unit = (tmp_path / "pfdf.service").read_text()
    (tmp_path / "etc").mkdir()
    command = [needed("systemd-sysusers"), "--dry-run", "--root", tmp_path, ROOT / "deploy" / "pfdf.sysusers"]
    assert "user 'pfdf'" in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert ("User=pfdf\n" in unit, "DynamicUser" in unit) == (True, False)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can use another user's data folder")
def test_root_backs_up_and_restores_a_stopped_services_store_and_leaves_it_the_services(start, tmp_path):
    server = start()
    server.add()
    server.stop()
    data = server.settings["data_dir"]
    for path in (data, *data.rglob("*")):
        os.chown(path, 61234, 61234)
    for command in (["backup", tmp_path / "file"], ["restore", tmp_path / "file", "--yes"]):
        done = run_pfdf(*command, data_dir=data)
        assert (done.returncode, ": 1 application," in done.stdout) == (0, True), done.stderr
        assert {path.stat().st_uid for path in data.rglob("*")} == {61234}
    (data / "link").symlink_to(tmp_path / "file")
    assert "root must not follow" in run_pfdf("backup", tmp_path / "again", data_dir=data).stderr


@pytest.mark.parametrize("face", ["af", "smf"])
def test_metrics_are_on_every_face_behind_the_admin_token(start, face):
    server = start(faces=face, admin_token="sesame")
    server.expect(401, "GET", "/metrics")
    assert "pfdf_store_up 1.0" in server.get("/metrics", headers={"Authorization": "Bearer sesame"}).text


def test_a_renewed_certificate_is_taken_up_on_sighup_with_no_failed_request(start, stack, tmp_path):
    old, new, done = Authority(tmp_path / "old"), Authority(tmp_path / "new"), threading.Event()
    smf = stack.enter_context(Smf(tls=new.server_context(mutual=True)))
    (both := tmp_path / "both.pem").write_bytes(old.ca.read_bytes() + new.ca.read_bytes())
    server = start(tls=old, tls_ca=both, workers=2)
    server.session.verify, target = str(both), f"{server.url}{SMF}/applications/{server.add()[0]}"

    def served():
        return {ssl.get_server_certificate(("127.0.0.1", server.port)) for _ in range(20)}

    def keep_asking(how):
        client, answers = Client(server.url, None), []
        builder = SyncClientBuilder().no_proxy().http2(True)
        with client.session, builder.add_root_certificate_pem(both.read_bytes()).build() as http2:
            while not done.wait(0.002):
                if how == "HTTP/2":
                    answers.append(http2.get(target).build().send().status)
                else:
                    answers.append(client.get(target, verify=str(both), headers={"Connection": how}).status_code)
        return set(answers)

    with ThreadPoolExecutor() as pool:
        clients, first = (
            [pool.submit(keep_asking, how) for how in ("HTTP/2", "keep-alive", "close")],
            old.cert.read_text(),
        )
        try:
            old.cert.write_bytes(new.cert.read_bytes())  # Its key is not there yet.
            server.process.send_signal(signal.SIGHUP)
            eventually(lambda: "the old certificates stay" in server.log)
            assert served() == {first}
            old.key.write_bytes(new.key.read_bytes())
            for _ in range(2):
                server.process.send_signal(signal.SIGHUP)
                eventually(lambda: served() == {new.cert.read_text()})
            server.subscribe(smf.uri)
            server.add()
            smf.wait()  # It lets in only the new certificate.
        finally:
            done.set()
        assert [client.result() for client in clients] == [{200}] * 3


def test_a_worker_that_starts_in_the_middle_of_a_renewal_serves_the_old_certificate(start, tmp_path):
    server = start(tls=(tls := Authority(tmp_path / "ca")))
    first, server.session.cert = tls.cert.read_text(), None
    tls.cert.write_text("half written")
    os.kill(server.workers()[0], signal.SIGKILL)
    eventually(server.answers)
    assert ssl.get_server_certificate(("127.0.0.1", server.port)) == first
