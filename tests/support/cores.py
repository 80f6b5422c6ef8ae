"""Stand-ins that behave as free5GC's and Open5GS's functions do, where those depart from the standard."""

import json
import socket
import subprocess
import time
from urllib.parse import parse_qs, unquote, urlsplit

from pyreqwest.client import SyncClientBuilder
from pyreqwest.exceptions import PyreqwestError

from tests.support.listener import DROP, Listener
from tests.support.peers import Nrf, Udr
from tests.support.server import PFDF, environment
from tests.support.tokens import Issuer

NO_ROUTE = 404, b"404 page not found", {"Content-Type": "text/plain"}


class Free5gcNrf(Nrf):
    """With OAuth2. It looks at the token before the instance, and gives tokens only to instances that it knows.

    It stores no `load` of 0, and refuses a PATCH that replaces a member which it does not have.
    """

    def __init__(self, **options):
        super().__init__(**options)
        self.issuer, self.tokens, self.token_life = Issuer("RS512"), {}, 1000

    def token_for(self, consumer, scope):
        return self.issuer.sign({"iss": "", "aud": "", "sub": consumer, "scope": scope})

    def serve(self, request, key):
        if key == "token":
            form = parse_qs(request.content.decode())
            if form["nfInstanceId"][0] not in self.items:
                return 400, {"error": "invalid_client"}
            self.tokens[token := f"for-{form['scope'][0]}"] = time.monotonic() + self.token_life
            return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.token_life}
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        if request.method != "PUT" and self.tokens.get(token, 0) < time.monotonic():
            return 401, {"error": "verify OAuth parse"}
        if request.method == "PATCH" and key in self.items:
            replaced = {step["path"][1:] for step in request.body if step["op"] == "replace"}
            if not replaced <= self.items[key].keys():
                return 400, {"title": "Malformed request syntax", "status": 400}
        answer = super().serve(request, key)
        if request.method == "PUT" and request.body.get("load") == 0:
            self.items[key] = {name: value for name, value in request.body.items() if name != "load"}
        return answer

    @staticmethod
    def shows_to_smfs(profile):
        """Its discovery looks at `allowedNfTypes`, but not at `nfStatus`."""
        return "SMF" in profile.get("allowedNfTypes", ["SMF"])

    @staticmethod
    def url_for_its_clients(profile):
        """They take `apiPrefix` for the whole URL, and drop the port beside a name."""
        offer = profile["nfServices"][0]
        point = offer["ipEndPoints"][0]
        named = profile.get("fqdn") or offer.get("fqdn")
        whole = f"{offer['scheme']}://{named}" if named else offer.get("apiPrefix")
        return whole or f"{offer['scheme']}://{point['ipv4Address']}:{point['port']}"


class Open5gsNrf(Nrf):
    """It ignores what a PATCH changes, and a PUT drops no service."""

    def serve(self, request, key):
        if key == "token":
            return 400, {"title": "Invalid API name", "detail": "oauth2", "status": 400}
        if request.method == "PATCH" and key in self.items:
            return 204
        if request.method != "PUT":
            return super().serve(request, key)
        if any(plmn != {"mcc": "999", "mnc": "70"} for plmn in request.body.get("plmnList", ())):
            return 400, {"title": "PLMN-ID not allowed", "status": 400}
        offers = [*self.items.get(key, {}).get("nfServices", ()), *request.body["nfServices"]]
        kept = ({k: v for k, v in offer.items() if k not in ("apiPrefix", "supportedFeatures")} for offer in offers)
        self.items[key] = request.body | {
            "nfServices": list({each["serviceInstanceId"]: each for each in kept}.values())
        }
        del self.items[key]["nfServiceList"]
        return 201, {**self.items[key], "heartBeatTimer": 1}


class Free5gcUdr(Udr):
    """Its router undoes escapes before it routes, and its model has no `sourceNfType`."""

    def serve(self, request, key):
        path = unquote(urlsplit(request.target).path)
        rest = path.removeprefix(f"{self.root}/application-data/pfds")
        if rest.count("/") == 2 and rest.endswith("/"):
            return 307, b"", {"Location": path.rstrip("/")}
        if rest.count("/") > 1:
            return NO_ROUTE
        answer = super().serve(request, key)
        for each in self.items.get(key, {}).get("pfds", ()):
            each.pop("sourceNfType", None)
        return answer


class OldFree5gcUdr(Free5gcUdr):
    """It serves `v1` alone, though its profile says `v2`, and answers an update with its body twice."""

    root = "/nudr-dr/v1"

    def serve(self, request, key):
        known, answer = key in self.items, super().serve(request, key)
        return (200, json.dumps(answer[1]).encode() * 2) if known and request.method == "PUT" else answer


class Open5gsUdr(Udr):
    """It has no application data."""

    def _answer(self, request):
        title = "Invalid resource name" if "/v1/" in request.target else "Not supported version"
        return 400, {"title": title, "status": 400}


class Scp(Listener):
    """Relays to the `3gpp-Sbi-Target-apiRoot` of a request, on loopback."""

    def __init__(self):
        super().__init__(self._relay, speaks=["2"])
        self._http = SyncClientBuilder().no_proxy().follow_redirects(False).http2_prior_knowledge().build()

    def targets(self):
        return {request.headers["3gpp-sbi-target-apiroot"] for request in self.received}

    def _relay(self, request):
        root = request.headers["3gpp-sbi-target-apiroot"]
        assert socket.gethostbyname(urlsplit(root).hostname).startswith("127.")
        headers = {
            name: value for name, value in request.headers.items() if not name.startswith((":", "3gpp-sbi-target"))
        }
        self._lock.release()  # Its target may call it in turn.
        try:
            answer = (
                self._http.request(request.method, root + request.target)
                .headers(headers)
                .body_bytes(request.content)
                .build()
                .send()
            )
            return answer.status, bytes(answer.bytes()), dict(answer.headers)
        except PyreqwestError:
            return 504, {"status": 504, "cause": "TARGET_NF_NOT_REACHABLE"}
        finally:
            self._lock.acquire()


class Open5gsScp(Scp):
    """It relays no large answer, fails on some ids in a path, and keeps the last of a repeated query key."""

    def _relay(self, request):
        path, _, query = request.target.partition("?")
        if "%20" in path or "%2F" in path:
            return 500, {"status": 500}
        pairs = dict(pair.partition("=")[::2] for pair in query.split("&") if pair)
        request.target = path + "?" * bool(pairs) + "&".join(f"{name}={value}" for name, value in pairs.items())
        answer = super()._relay(request)
        return DROP if len(answer[1]) > 16_384 else answer


NRFS = {"standard": Nrf, "free5GC": Free5gcNrf, "Open5GS": Open5gsNrf}
UDRS = {"standard": Udr, "free5GC": Free5gcUdr, "older free5GC": OldFree5gcUdr}
SCPS = {"standard": Scp, "Open5GS": Open5gsScp}


def watch_once(server, scp, key):
    """What `pfdf watch` prints first through that SCP, and its exit status when it is then stopped."""
    command = [*PFDF, "watch", key, "--json", "--url", server.url, "--scp", scp.url]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE) as watching:
        try:
            first = json.loads(watching.stdout.readline())
        finally:
            watching.terminate()
    return first, watching.returncode
