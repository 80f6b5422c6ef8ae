"""Model SMFs and AFs. Each checks what it is sent against the official files."""

from tests.support.listener import Listener
from tests.support.official import AF_FILE, SMF_FILE, official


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
