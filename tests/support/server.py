"""A real `pfdf serve`, and a client whose every answer is checked against the official files."""

import json
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

import pytest
import requests

from pfdf.store.embedded import EmbeddedStore
from tests.support.forked import Forked
from tests.support.official import official

AF, SMF = "/3gpp-pfd-management/v1", "/nnef-pfdmanagement/v1"
PFDF = [sys.executable, "-m", "pfdf"]
SERVE = [*PFDF, "serve"]
_PORTS_IN_A_STRETCH = 500


def _claim_ports():
    """A stretch of ports that no other test process uses, from below the range that the kernel hands out.

    Its first port is the claim, which stays bound until this process ends.
    """
    for first in range(10_000, 32_000, _PORTS_IN_A_STRETCH):
        with suppress(OSError), socket.socket() as claim:
            claim.bind(("127.0.0.1", first))
            claim.detach()
            return range(first + 1, first + _PORTS_IN_A_STRETCH)
    raise RuntimeError("other processes have claimed every stretch of ports")


_ports = cycle(_claim_ports())  # At import, before a test can enter another network namespace.


def free_port():
    """No other test process takes it, even while nothing listens on it."""
    while True:
        port = next(_ports)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def eventually(condition, within=20, what=None):
    """The condition's first true value. The time limit only keeps a failing test from hanging."""
    deadline = time.monotonic() + within
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {within} s: {what() if what else condition}"
        time.sleep(0.02)
    return value


def needed(program):
    """Its path. Without it a test is skipped, but fails in CI."""
    if not (found := shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")):
        assert os.environ.get("CI") != "true", f"CI must install {program}"
        pytest.skip(f"this test needs {program}")
    return found


def environment(**settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PFDF_")}
    texts = {name: json.dumps(value) if isinstance(value, dict) else str(value) for name, value in settings.items()}
    return inherited | {f"PFDF_{name.upper()}": value for name, value in texts.items()}


def run_pfdf(*arguments, stdin="", **settings):
    with TemporaryDirectory() as folder:
        given, *printed = (Path(folder, name) for name in ("stdin", "stdout", "stderr"))
        given.write_text(stdin)
        status = Forked(list(map(str, arguments)), environment(**settings), Path.cwd(), given, *printed).wait(200)
        return subprocess.CompletedProcess(arguments, status, *(path.read_text() for path in printed))


def unique(prefix="app"):
    return f"{prefix}-{secrets.token_hex(4)}"


def pfd(pfd_id="p", **filters):
    return {"pfdId": pfd_id, **(filters or {"domainNames": [f"{pfd_id}.example.com"]})}


def application(app_id, *pfds, **members):
    return {"externalAppId": app_id, "pfds": {each["pfdId"]: each for each in pfds or [pfd()]}, **members}


def transaction(*applications, **members):
    return {"supportedFeatures": "0", "pfdDatas": {each["externalAppId"]: each for each in applications}, **members}


def children(pid):
    with suppress(OSError):
        return [
            int(child) for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()
        ]
    return []


@contextmanager
def paused(*pids):
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


def megabytes(pid, field="VmRSS"):
    return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def command_line(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text()
    return ""


class Client:
    def __init__(self, url, release="Rel-19"):
        self.url, self.release = url, release
        self.session = requests.Session()
        self.session.trust_env = False

    def request(self, method, target, body=None, **options):
        if body is not None:
            media_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
            options["headers"] = {"Content-Type": media_type, **options.get("headers", {})}
            options["data"] = body if isinstance(body, bytes) else json.dumps(body).encode()
        url = target if "://" in target[:8] else self.url + target
        answer = self.session.request(method, url, allow_redirects=False, **{"timeout": 60, **options})
        if self.release:
            official(self.release).check_response(
                method, url, answer.status_code, answer.headers, answer.content, answer.request.headers
            )
        return answer

    def get(self, target, **options):
        return self.request("GET", target, **options)

    def expect(self, status, method, target, body=None, **options):
        """The answer's JSON."""
        answer = self.request(method, target, body, **options)
        assert answer.status_code == status, (answer.status_code, answer.text[:2000])
        return answer.json() if answer.content else None

    def provision(self, *applications, af="af", **members):
        return self.expect(
            201, "POST", f"{AF}/{quote(af, safe='')}/transactions", transaction(*applications, **members)
        )

    def add(self, *pfds, app_id=None, **members):
        """One new application: its id and its link."""
        app_id = app_id or unique()
        return app_id, self.provision(application(app_id, *pfds, **members))["pfdDatas"][app_id]["self"]

    def fetch(self, app_id, features=None):
        """The PfdDataForApp, or None."""
        answer = self.get(f"{SMF}/applications/{quote(app_id, safe='')}", params={"supported-features": features})
        assert answer.status_code in (200, 404), answer.text
        return answer.json() if answer.ok else None

    def held(self, ids, features=None):
        """What Fetch returns, in the form in which a model SMF holds it."""
        query = {"application-ids": list(ids), "supported-features": features}
        found = self.expect(200, "GET", f"{SMF}/applications", params=query)
        return {entry["applicationId"]: {each["pfdId"]: each for each in entry["pfds"]} for entry in found}

    def status(self):
        return self.expect(200, "GET", "/pfdf-admin/v1/status")

    def wait_until_delivered(self):
        """Until the saved progress shows that every subscriber has answered for all that was due."""
        eventually(lambda: all(each["behind"] == 0 for each in self.status()["subscribers"]), what=self.status)

    def failed_notifications(self):
        """How many attempts to notify an SMF have failed so far."""
        metric = r'pfdf_deliveries_total\{outcome="failed",to="smf"\} (\S+)'
        return float(re.search(metric, self.get("/metrics").text)[1])

    def subscribe(self, uri, *ids, features="0", headers=None, **members):
        """The subscription's link."""
        body = {"notifyUri": uri, "supportedFeatures": features, **members} | ({"applicationIds": ids} if ids else {})
        answer = self.request("POST", f"{SMF}/subscriptions", body, headers=headers or {})
        assert answer.status_code == 201, answer.text
        return answer.headers["Location"]


class Server(Client):
    """Its callbacks are confined to loopback, whatever a test sends. Without a command it is `Forked`."""

    def __init__(self, folder, command=None, release="Rel-19", tls=None, host="127.0.0.1", **settings):
        self.port, self.folder = free_port(), Path(folder)
        super().__init__(f"{'https' if tls else 'http'}://127.0.0.1:{self.port}", release)
        if tls:
            self.session.verify, self.session.cert = str(tls.ca), (str(tls.cert), str(tls.key))
            settings |= {"tls_cert": tls.cert, "tls_key": tls.key}
        self.folder.mkdir(parents=True, exist_ok=True)
        self.command = command
        self.settings = {
            "bind": f"{host}:{self.port}",
            "data_dir": self.folder / "data",
            "workers": 1,
            "smf_callback_networks": "127.0.0.0/8 ::1",
            "af_callback_networks": "127.0.0.0/8 ::1",
            **settings,
        }
        self.process = None

    def start(self, wait=True, **changes):
        self.settings |= changes
        variables = environment(**self.settings)
        with (self.folder / "log").open("ab") as log:
            if self.command:
                self.process = subprocess.Popen(self.command, env=variables, stdout=log, stderr=log, cwd=self.folder)
            else:
                self.process = Forked(["serve"], variables, self.folder, os.devnull, log.name, log.name)
        if wait:
            eventually(self.answers, 90, lambda: self.log)
        return self

    def answers(self):
        assert self.process.poll() is None, self.log
        with suppress(requests.RequestException):
            return self.session.get(f"{self.url}/healthz", timeout=30).ok
        return False

    def stop(self, number=signal.SIGTERM):
        self.session.close()
        if self.process and self.process.poll() is None:
            self.process.send_signal(number)
        return self.process and self.process.wait(60)

    def kill(self):
        """As a power cut would."""
        for pid in (*self.workers(), self.process.pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.stop()

    def restart(self, number=signal.SIGTERM, **changes):
        old = self.workers()
        self.stop(number)
        self.start(wait=False, **changes)
        eventually(lambda: not any(map(command_line, old)))
        eventually(self.answers, 90, lambda: self.log)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def store_socket(self):
        return EmbeddedStore(self.settings["data_dir"]).socket

    def workers(self):
        return [
            pid for pid in children(self.process.pid) if command_line(pid) and "supervisor" not in command_line(pid)
        ]

    def delivers(self):
        """Whether one of its workers is the leader of deliveries."""
        return any(f"/{pid}/" in self.status()["duties"].get("delivery", "") for pid in self.workers())

    def supervisor(self):
        return next(pid for pid in children(self.process.pid) if "supervisor" in command_line(pid))

    def store(self):
        """The process id of the embedded server."""
        return eventually(lambda: [pid for pid in children(self.supervisor()) if command_line(pid)])[0]

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *_):
        self.stop()
        assert "Traceback" not in self.log, self.log
