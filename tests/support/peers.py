"""Stand-ins for the NRF, UDR, NWDAF and CAPIF core function. Each checks every request against its official file."""

import secrets
from urllib.parse import parse_qs, unquote, urlsplit
from uuid import uuid4

from tests.support.listener import Listener
from tests.support.official import official


class StandIn(Listener):
    """While `trouble` is set, that is its answer. With `scope`, it wants a token of the stand-in NRF for it."""

    file = root = None

    def __init__(self, scope=None, **options):
        super().__init__(self._answer, speaks=["2"], **options)
        self.trouble, self.scope, self.items = None, scope, {}

    def check(self, request):
        assert request.headers["user-agent"].startswith("NEF-")
        official().check_request(self.file, request, self.root)

    def calls(self, method):
        return [request for request in self.received if request.method == method]

    def _answer(self, request):
        if self.scope and request.headers.get("authorization") != f"Bearer for-{self.scope}":
            return 401, {"status": 401}
        return self.trouble or self.serve(request, unquote(urlsplit(request.target).path.rpartition("/")[2]))

    def serve(self, request, key):
        """A plain collection."""
        if request.method == "POST":
            self.items[key := secrets.token_hex(4)] = request.body
            return 201, request.body, {"Location": f"{self.url}{request.target}/{key}"}
        if key not in self.items:
            return 404, {"status": 404}
        if request.method == "DELETE":
            del self.items[key]
        else:
            self.items[key] = request.body
        return 204


class Nrf(StandIn):
    def __init__(self, **options):
        super().__init__(**options)
        self.udrs = []
        # Reading the profile's fifteen files now keeps that out of the time of the first request.
        profile = {"nfInstanceId": str(uuid4()), "nfType": "NEF", "nfStatus": "REGISTERED", "fqdn": "nef.example"}
        official().check_type("TS29510_Nnrf_NFManagement.yaml", "NFProfile", profile)

    def check(self, request):
        name = {"oauth2": "AccessToken", "nnrf-disc": "NFDiscovery"}.get(request.target.split("/")[1], "NFManagement")
        official().check_request(f"TS29510_Nnrf_{name}.yaml", request, "" if name == "AccessToken" else None)

    def serve(self, request, key):
        if key == "token":
            (scope,) = parse_qs(request.content.decode())["scope"]
            return 200, {"access_token": f"for-{scope}", "token_type": "Bearer", "expires_in": 3600}
        if request.method == "GET" and key in self.items:
            return 200, self.items[key]
        if "nnrf-disc" in request.target:
            found = {"validityPeriod": 60, "nfInstances": self.udrs}
            official().check_type("TS29510_Nnrf_NFDiscovery.yaml", "SearchResult", found)
            return 200, found
        if request.method == "PUT":
            self.items[key] = request.body
            return 201, {**request.body, "heartBeatTimer": 1}
        if request.method == "PATCH" and key in self.items:
            patched = self.items[key] | {item["path"][1:]: item.get("value") for item in request.body}
            self.items[key] = {name: value for name, value in patched.items() if value is not None}
            official().check_type("TS29510_Nnrf_NFManagement.yaml", "NFProfile", self.items[key])
            return 204
        return super().serve(request, key)


class Udr(StandIn):
    file, root = "TS29519_Application_Data.yaml", "/nudr-dr/v2"

    def check(self, request):
        assert request.headers["user-agent"].startswith("NEF-")
        official().check_request(self.file, request, request.target[: len(self.root)])

    def _answer(self, request):
        served = request.target.startswith(self.root) or self.trouble
        return super()._answer(request) if served else (404, b"404 page not found", {"Content-Type": "text/plain"})

    def serve(self, request, key):
        if request.method == "GET":
            return 200, list(self.items.values()) or None
        if request.method == "PUT":
            if key == "refused":
                return 400, {"cause": "MANDATORY_IE_INCORRECT"}
            self.items[key] = request.body
            return 201, request.body
        return super().serve(request, key)

    def profile(self):
        offer = {"serviceInstanceId": "1", "serviceName": "nudr-dr", "scheme": "http", "nfServiceStatus": "REGISTERED"}
        offer["versions"] = [{"apiVersionInUri": "v2", "apiFullVersion": "2.0.0"}]
        offer["ipEndPoints"] = [{"ipv4Address": self.host, "port": self.port}]
        identity = {"nfInstanceId": "00000000-0000-4000-8000-000000000001", "nfType": "UDR", "nfStatus": "REGISTERED"}
        return {**identity, "ipv4Addresses": [self.host], "nfServices": [offer]}


class Nwdaf(StandIn):
    file = "TS29520_Nnwdaf_EventsSubscription.yaml"

    def notification(self, app_id, *suggestions, **members):
        event = {"event": "PFD_DETERMINATION", "pfdDetermInfos": [{"appId": app_id, "suggPfdInfoList": suggestions}]}
        body = {"subscriptionId": next(iter(self.items)), "eventNotifications": [event], **members}
        official().check_type(self.file, "NnwdafEventsSubscriptionNotification", body)
        return [body]


class Capif(StandIn):
    """It behaves as OpenCAPIF does: a second entry for an API at an AEF gets 403, and a missing entry gets 401."""

    file = "TS29222_CAPIF_Publish_Service_API.yaml"

    def serve(self, request, key):
        if request.method == "GET" and key == "service-apis":
            return 200, [{**entry, "apiId": api_id} for api_id, entry in list(self.items.items())]
        if request.method == "POST":
            if _name_and_aef(request.body) in map(_name_and_aef, list(self.items.values())):
                return 403, {"status": 403, "detail": "Already registered service with same api name and aef id"}
        elif key not in self.items:
            return 401, {"status": 401}
        return super().serve(request, key)

    @staticmethod
    def token(issuer, invoker, aef_id, **claims):
        """The headers with an invoker's access token, which names the invoker as its issuer too."""
        return issuer.sign({"iss": invoker, "sub": invoker, "scope": f"3gpp#{aef_id}:3gpp-pfd-management"} | claims)


def _name_and_aef(entry):
    return entry["apiName"], entry["aefProfiles"][0]["aefId"]
