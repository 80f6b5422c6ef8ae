"""Model SMFs and AFs. Each checks what it is sent against the official files."""

from pfdf.domain.features import SmfFeature, mask
from tests.support.listener import Listener
from tests.support.official import AF_FILE, SMF_FILE, official
from tests.support.server import SMF


def apply_entry(held, entry):
    """TS 29.551 clause 4.2.4.2, for notifications and pulls alike."""
    key, pfds = entry["applicationId"], {each["pfdId"]: each for each in entry.get("pfds", ())}
    if entry.get("partialFlag"):
        assert key in held, f"a delta for {key}, which the SMF does not hold"
        held[key] = {name: each for name, each in (held[key] | pfds).items() if len(each) > 1}
    elif pfds:
        held[key] = pfds
    else:
        held.pop(key, None)


class Smf(Listener):
    """`behave(request)` may give an answer for the listener; then the SMF applies nothing."""

    def __init__(self, behave=lambda _: None, release="Rel-19", **options):
        super().__init__(self._answer, **options)
        self.behave, self.release, self.held = behave, release, {}
        self.uri = f"{self.url}/notify"

    def check(self, request):
        name = "NotificationPush" if "/notifypush" in request.target else "PfdChangeNotification"
        assert request.headers["3gpp-sbi-callback"] == f"Nnef_PFDmanagement_{name}"
        assert request.headers["user-agent"].startswith("NEF-")
        assert (request.method, request.headers["content-type"]) == ("POST", "application/json")
        assert "authorization" not in request.headers
        if self.release:
            official(self.release).check_callback(SMF_FILE, name, request.body)

    def take(self, request):
        for entry in request.body if "/notifypush" not in request.target else ():
            apply_entry(self.held, entry)

    def _answer(self, request):
        return self.behave(request) or self.take(request) or 204


class Af(Listener):
    def check(self, request):
        assert (request.version, request.method) == ("1.1", "POST")
        check_af_message(request.body)


def check_af_message(body):
    if isinstance(body, list):
        official().check_callback(AF_FILE, "notificationDestination", body)
    else:
        official().check_type("TS29122_CommonData.yaml", "TestNotification", body)


class PullingSmf(Smf):
    """Takes notifications, and pulls from `pfdf` when pushed to. Without a subscription it only pulls."""

    def __init__(self, pfdf, features, behave=lambda _: None, **options):
        super().__init__(behave, **options)
        self.pfdf, self.features, self.stamps = pfdf, SmfFeature(features), {}

    def take(self, request):
        if "/notifypush" not in request.target:
            assert SmfFeature.PartialUpdate in self.features or not any("partialFlag" in e for e in request.body)
            assert SmfFeature.DomainNameProtocol in self.features or b"dnProtocol" not in request.content
            return super().take(request)
        assert SmfFeature.NotificationPush in self.features
        for push in request.body:
            assert (SmfFeature.PartialPull in self.features) == ("PULL" in push["pfdOp"]) or push["pfdOp"] == "REMOVE"
            for key in push["appIds"]:
                if push["pfdOp"] != "PARTIALPULL":
                    self.stamps.pop(key, None)
                if "PULL" in push["pfdOp"]:
                    self.pull([key])
                else:
                    fetched = push["pfdOp"] == "RETRIEVE" and self.pfdf.fetch(key, mask(self.features))
                    apply_entry(self.held, fetched or {"applicationId": key})
        return None

    def pull(self, keys):
        asked = [{"applicationId": key, **self.stamps.get(key, {})} for key in keys]
        answer = self.pfdf.request("POST", f"{SMF}/applications/partialpull", asked)
        assert answer.ok, answer.text
        for entry in answer.json() if answer.status_code != 204 else ():
            for each in entry.get("pfds", ()) if SmfFeature.DomainNameProtocol not in self.features else ():
                each.pop("dnProtocol", None)  # A partial pull has no negotiation.
            apply_entry(self.held, entry)
            self.stamps[entry["applicationId"]] = {"pfdTimestamp": entry["pfdTimestamp"]}
