"""Plays an AF and SMFs against a running pfdf, and records how each message agrees with the official files.

The requests are written out here, not made up from the files. They hold what pfdf acts on, so one that the files
reject shows that the files ask for more. A step is left out if the release lacks its operation or notification.
"""

from contextlib import ExitStack
from urllib.parse import urlsplit

from requests import Response

from pfdf.domain.features import SmfFeature, mask
from tests.checker.files import Exchange, HttpMessage, OfficialFiles
from tests.checker.report import ConformanceReport
from tests.support.listener import Listener
from tests.support.server import Server, application, pfd, transaction

TRANSACTIONS = "/{scsAsId}/transactions"
TRANSACTION = TRANSACTIONS + "/{transactionId}"
APPLICATION = TRANSACTION + "/applications/{appId}"
SUBSCRIPTION = "/subscriptions/{subscriptionId}"

SERVER_SETTINGS = {
    "smf_locations": {"north": {"dnais": ["north"]}},  # A failure report then has a `locationArea`.
    "push_above_bytes": 1,  # An SMF that supports NotificationPush then always gets one.
}

_ALL_FEATURES = "7F"
_FEATURES_WITHOUT_PUSH = mask(SmfFeature(0x7F) & ~SmfFeature.NotificationPush)
_NOTIFICATION_WAIT_SECONDS = 20  # Only a run that fails waits this long.
_PFDS = (
    {**pfd("domains", domainNames=["video.example.com"]), "dnProtocol": "TLS_SNI"},
    pfd("urls", urls=["https://video.example.com/live"]),
    pfd("flows", flowDescriptions=["permit out 6 from 198.51.100.0/24 443 to assigned"]),
)


class CannotGoOn(Exception):
    """A step has failed, and the later steps of its part build on it. The fault is in the report."""


class Scenario:
    """The steps, in parts that do not depend on each other."""

    def __init__(self, server: Server, files: OfficialFiles, report: ConformanceReport) -> None:
        self._server = server
        self._files = files
        self._report = report
        self._exchanges = {(exchange.api, exchange.name): exchange for exchange in report.outcomes}
        self._listeners = ExitStack()
        self._path_values = {"scsAsId": "checker"}
        """What the next request puts into its path, such as the id of the transaction that was created last."""

    def run(self) -> None:
        parts = (self._provision, self._fetch, self._subscribe, self._push, self._report_a_failure)
        took_every_step = True
        with self._listeners:
            for part in parts:
                try:
                    part()
                except CannotGoOn:
                    took_every_step = False
        if took_every_step:
            for outcome in self._report.outcomes.values():
                outcome.lacks_step = outcome.message_count == 0

    # The parts

    def _provision(self) -> None:
        self._create("managed")
        whole = application("managed", *_PFDS, allowedDelay=60)
        self._call("af", f"POST {TRANSACTIONS}", 500, transaction(whole))  # Its only application is a duplicate.
        self._call("af", f"POST {TRANSACTIONS}", 201, transaction(whole, application("other")))  # This has a report.
        self._call("af", f"POST {TRANSACTIONS}", 400, {"pfdDatas": "wrong"})
        self._call("af", f"GET {TRANSACTIONS}", 200, query={"external-app-ids": "managed", "supp-feat": _ALL_FEATURES})
        bodies = {
            f"GET {TRANSACTION}": None,
            f"PUT {TRANSACTION}": transaction(whole),
            f"PATCH {TRANSACTION}": {"pfdDatas": {"managed": whole}},
            f"GET {APPLICATION}": None,
            f"PUT {APPLICATION}": whole,
            f"PATCH {APPLICATION}": whole,
        }
        for operation, body in bodies.items():
            self._call("af", operation, 200, body, expected_text="video.example.com")
        self._call("af", f"DELETE {APPLICATION}", 204)
        self._call("af", f"DELETE {APPLICATION}", 404)

        self._create("managed")
        self._call("af", f"DELETE {TRANSACTION}", 204)
        self._call("af", f"DELETE {TRANSACTION}", 404)
        for operation, body in bodies.items():
            self._call("af", operation, 404, body)

    def _fetch(self) -> None:
        self._create("fetched")
        features = {"supported-features": _ALL_FEATURES}
        one_id = {"application-ids": "fetched", **features}
        self._call("smf", "GET /applications", 200, query=one_id, expected_text="video.example.com")
        self._call("smf", "GET /applications/{appId}", 200, query=features, expected_text="video.example.com")
        pull = "POST /applications/partialpull"
        if pulled := self._call("smf", pull, 200, [{"applicationId": "fetched"}], expected_text="video.example.com"):
            held = [{"applicationId": "fetched", "pfdTimestamp": pulled.json()[0].get("pfdTimestamp")}]
            self._call("smf", pull, 204, held)
            self._add_a_pfd()
            self._call("smf", pull, 200, held, expected_text="added.example.com")
            self._call("smf", pull, 400, [{}])
        self._call("af", f"DELETE {TRANSACTION}", 204)
        self._call("smf", "GET /applications/{appId}", 404, query=features)

    def _subscribe(self) -> None:
        smf = self._listeners.enter_context(Listener())
        subscription = self._subscribe_to("notified", smf, _FEATURES_WITHOUT_PUSH)
        self._call("smf", "POST /subscriptions", 400, {"notifyUri": 1})
        self._create("notified")
        self._receive("smf", "PfdChangeNotification", smf, "video.example.com")
        self._add_a_pfd()
        self._receive("smf", "PfdChangeNotification", smf, "added.example.com")
        self._call("af", f"DELETE {TRANSACTION}", 204)
        self._receive("smf", "PfdChangeNotification", smf, "removalFlag")
        self._call("smf", f"PUT {SUBSCRIPTION}", 200, subscription, expected_text=smf.url)
        self._call("smf", f"DELETE {SUBSCRIPTION}", 204)
        self._call("smf", f"PUT {SUBSCRIPTION}", 404, subscription)
        self._call("smf", f"DELETE {SUBSCRIPTION}", 404)

    def _push(self) -> None:
        if ("smf", "notification NotificationPush") not in self._exchanges:
            return
        smf = self._listeners.enter_context(Listener())
        self._subscribe_to("pushed", smf, _ALL_FEATURES)
        self._create("pushed", allowed_delay=60)
        self._receive("smf", "NotificationPush", smf, "pushed")

    def _report_a_failure(self) -> None:
        if ("af", "notification notificationDestination") not in self._exchanges:
            return
        af = self._listeners.enter_context(Listener())
        failing_smf = self._listeners.enter_context(Listener(lambda _: 500))
        self._subscribe_to("refused", failing_smf, "0")
        self._create("refused", allowed_delay=0, notificationDestination=af.url)
        self._receive("af", "notificationDestination", af, "refused")

    # Steps that several parts take

    def _create(self, application_id: str, allowed_delay: int | None = None, **members: str) -> None:
        """Create a transaction with one application. Later paths name these two."""
        delay = {} if allowed_delay is None else {"allowedDelay": allowed_delay}
        body = transaction(application(application_id, *_PFDS, **delay), supportedFeatures=_ALL_FEATURES, **members)
        created = self._call("af", f"POST {TRANSACTIONS}", 201, body, expected_text=application_id)
        self._path_values["transactionId"] = _created_id(created)
        self._path_values["appId"] = application_id

    def _add_a_pfd(self) -> None:
        self._call("af", f"PATCH {APPLICATION}", 200, application(self._path_values["appId"], pfd("added")))

    def _subscribe_to(self, application_id: str, smf: Listener, features: str) -> dict:
        """Create a subscription, which later paths name, and return the request's body."""
        body = {"applicationIds": [application_id], "notifyUri": smf.url, "supportedFeatures": features, "immRep": True}
        created = self._call("smf", "POST /subscriptions", 201, body, expected_text=smf.url)
        self._path_values["subscriptionId"] = _created_id(created)
        return body

    # Sending, receiving and recording

    def _call(
        self, api: str, name: str, status: int, body: object = None, query: dict | None = None, expected_text: str = ""
    ) -> Response | None:
        """Call an operation, which must answer with `status` and `expected_text`. None if the release lacks it."""
        exchange = self._exchanges.get((api, name))
        if not exchange:
            return None
        known_names = {parameter["name"] for parameter in self._files.parameters(exchange)}
        known_query = {key: value for key, value in (query or {}).items() if key in known_names}
        path = self._files.root(api) + exchange.target.format_map(self._path_values)
        headers = {"User-Agent": "SMF-north"} if api == "smf" else {}  # The name finds its entry in `smf_locations`.
        response = self._server.request(exchange.method, path, body, params=known_query, headers=headers)

        outcome = self._report.outcomes[exchange]
        outcome.message_count += 1
        outcome.statuses.add(response.status_code)
        if status != 400:  # That request is wrong on purpose.
            request = HttpMessage(response.request.headers, response.request.body, response.request.url)
            outcome.faults += self._files.request_faults(exchange, request, from_pfdf=False)
        answer = HttpMessage(response.headers, response.content)
        outcome.faults += self._files.response_faults(exchange, response.status_code, answer)
        if response.status_code != status:
            outcome.faults.append(f"expected {status}, but pfdf answered {response.status_code} {response.text}")
            raise CannotGoOn
        if expected_text not in response.text:
            outcome.faults.append(f"response {status}: it lacks {expected_text}: {response.text}")
        return response

    def _receive(self, api: str, name: str, listener: Listener, expected_text: str) -> None:
        """Wait for a notification that has `expected_text`, and check it and any that come before it."""
        exchange = self._exchanges.get((api, f"notification {name}"))
        if not exchange:
            return
        outcome = self._report.outcomes[exchange]
        while True:
            try:
                received = listener.wait(outcome.message_count + 1, within=_NOTIFICATION_WAIT_SECONDS)
            except AssertionError:
                outcome.faults.append(f"pfdf sent no notification with {expected_text}")
                raise CannotGoOn from None
            outcome.message_count += 1
            request = HttpMessage(received.headers, received.content, received.target)
            outcome.faults += self._files.request_faults(exchange, request, from_pfdf=True)
            if not _goes_where_the_files_say(exchange, received.method, received.target):
                stated = f"{exchange.method} {exchange.target}"
                outcome.faults.append(f"the files ask for {stated}, but pfdf sent {received.method} {received.target}")
            if expected_text.encode() in received.content:
                return


def _created_id(response: Response | None) -> str:
    if response is None:  # The files lack the operation that creates it.
        raise CannotGoOn
    return response.headers["Location"].rpartition("/")[2]


def _goes_where_the_files_say(notification: Exchange, method: str, target: str) -> bool:
    """Our listeners' URIs have no path, so `{$request.body#/notifyUri}/notifypush` means the path `/notifypush`."""
    _, _, stated_path = notification.target.rpartition("}")
    return method == notification.method and urlsplit(target).path == (stated_path or "/")
