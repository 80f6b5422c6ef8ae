"""The requests that an SMF sends to a PFDF (TS 29.551 clause 4.2), and how their answers are read.

Both SMF clients and `Subscriber` run these. `features` is always a hexadecimal `supportedFeatures` mask.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

from pfdf.client.errors import UnexpectedAnswer
from pfdf.client.ids import ask_in_batches, distinct_ids, escape_id, id_in_link, ids_to_subscribe_to
from pfdf.client.remote import SMF_ROOT, RemoteAnswer, Session
from pfdf.client.steps import Steps
from pfdf.domain.features import SmfFeature, mask
from pfdf.generated.smf import ApplicationForPfdRequest, PfdDataForApp, PfdSubscription

# With these, a Fetch returns `dnProtocol`, `pfdTimestamp` and `cachingTimer`.
_FETCH_FEATURES = mask(SmfFeature.DomainNameProtocol | SmfFeature.PartialPull | SmfFeature.CachingTimer)
# With these, the caller's own receiver gets only whole lists and removals, and the subscription can be updated.
_SUBSCRIPTION_FEATURES = mask(SmfFeature.DomainNameProtocol | SmfFeature.PfdChgSubsUpdate)


class SmfSubscription(NamedTuple):
    """A subscription, as the PFDF confirmed it."""

    id: str
    data: PfdSubscription


class SmfOperations:
    """Sends the requests of TS 29.551 to one PFDF, and checks the shape of its answers."""

    def __init__(self, session: Session) -> None:
        self.session = session

    def fetch(self, application_id: str, *, features: str = _FETCH_FEATURES) -> Steps[PfdDataForApp]:
        """Fetch one application. Raise ResourceNotFound if the PFDF has none with this id."""
        escaped_id = escape_id(application_id)
        # Open5GS's SCP fails on some ids in a path, and a proxy may take dots for steps even if they are escaped.
        if self.session.scp or application_id in (".", ".."):
            answer = yield from self._get(f"/applications?application-ids={escaped_id}&supported-features={features}")
        else:
            answer = yield from self._get(f"/applications/{escaped_id}?supported-features={features}")

        if isinstance(answer.body, dict):
            return cast(PfdDataForApp, answer.body)
        applications = _by_id(self._applications_in(answer))
        if application_id not in applications:
            raise self.session.remote.refused(404, {"detail": "There is no application with this id."})
        return applications[application_id]

    def fetch_many(
        self, application_ids: Iterable[str], *, features: str = _FETCH_FEATURES
    ) -> Steps[dict[str, PfdDataForApp]]:
        """Fetch any number of applications, and return them by id. Unknown ones are left out."""

        def fetch_batch(joined_ids: str) -> Steps[list[PfdDataForApp]]:
            answer = yield from self._get(f"/applications?application-ids={joined_ids}&supported-features={features}")
            return self._applications_in(answer)

        listed_ids = distinct_ids(application_ids)
        applications = yield from ask_in_batches(fetch_batch, listed_ids)
        found = _by_id(applications)
        # A PFDF may take an unknown id with a comma for two ids, and return applications that we did not ask for.
        return {application_id: found[application_id] for application_id in listed_ids if application_id in found}

    def partial_pull(self, timestamps: Mapping[str, str | None]) -> Steps[dict[str, PfdDataForApp]]:
        """Fetch what has changed, by application id. Unchanged applications are left out.

        `timestamps` has the `pfdTimestamp` that last came with each application, or None to get all of its PFDs.
        """
        body = []
        for application_id, timestamp in timestamps.items():
            request: ApplicationForPfdRequest = {"applicationId": application_id}
            if timestamp is not None:
                request["pfdTimestamp"] = timestamp
            body.append(request)
        if not body:
            return {}
        path = f"{SMF_ROOT}/applications/partialpull"
        answer = yield from self.session.request("POST", path, body, only_reads=True, expected="PFDs")
        return _by_id(self._applications_in(answer))

    def subscribe(
        self,
        notify_uri: str,
        application_ids: Iterable[str] | None = None,
        *,
        immediate_report: bool = False,
        features: str = _SUBSCRIPTION_FEATURES,
    ) -> Steps[SmfSubscription]:
        """Have the changes of these applications, or of all, posted to a server of your own until you unsubscribe.

        `immediate_report` asks the PFDF to send the present PFDs too.
        """
        body = _subscription_body(notify_uri, ids_to_subscribe_to(application_ids), features, immediate_report)
        answer = yield from self.session.request("POST", f"{SMF_ROOT}/subscriptions", body)
        link = answer.headers.get("Location")
        if not link:
            raise UnexpectedAnswer("the PFDF subscribed us without a Location", answer.status)
        return SmfSubscription(id_in_link(link), _subscription_in(answer, body))

    def update(
        self,
        subscription_id: str,
        notify_uri: str,
        application_ids: Iterable[str] | None = None,
        *,
        immediate_report: bool = False,
        features: str = _SUBSCRIPTION_FEATURES,
    ) -> Steps[SmfSubscription]:
        """Replace a subscription. The other arguments mean the same as for `subscribe`."""
        body = _subscription_body(notify_uri, ids_to_subscribe_to(application_ids), features, immediate_report)
        answer = yield from self.session.request("PUT", subscription_path(subscription_id), body)
        return SmfSubscription(subscription_id, _subscription_in(answer, body))

    def unsubscribe(self, subscription_id: str) -> Steps[None]:
        """End a subscription."""
        yield from self.session.request("DELETE", subscription_path(subscription_id))

    def _get(self, path: str) -> Steps[RemoteAnswer]:
        return self.session.request("GET", SMF_ROOT + path, expected="PFDs")

    def _applications_in(self, answer: RemoteAnswer) -> list[PfdDataForApp]:
        """Read an answer that is a list of applications."""
        if answer.status == 204:
            return []
        if not isinstance(answer.body, list):
            # Taking this for "there is no such application" would make an SMF remove its PFDs.
            message = f"{self.session.remote.url} answered a Fetch with something other than PFDs: is it a PFDF?"
            raise UnexpectedAnswer(message, answer.status)
        entries = [entry for entry in answer.body if isinstance(entry, dict) and "applicationId" in entry]
        return cast(list[PfdDataForApp], entries)


def _by_id(applications: list[PfdDataForApp]) -> dict[str, PfdDataForApp]:
    return {application["applicationId"]: application for application in applications}


def subscription_path(subscription_id: str) -> str:
    return f"{SMF_ROOT}/subscriptions/{escape_id(subscription_id)}"


def _subscription_body(
    notify_uri: str, application_ids: list[str], features: str, immediate_report: bool
) -> PfdSubscription:
    """Make the body of a subscription. With no `application_ids`, it covers all applications."""
    body: PfdSubscription = {"notifyUri": notify_uri, "supportedFeatures": features}
    if application_ids:
        body["applicationIds"] = application_ids
    if immediate_report:
        body["immRep"] = True
    return body


def _subscription_in(answer: RemoteAnswer, request: PfdSubscription) -> PfdSubscription:
    """Read what the PFDF agreed to. Another product's answer may be empty, and then it has agreed to no option."""
    if isinstance(answer.body, dict):
        return cast(PfdSubscription, answer.body)
    application_ids = request.get("applicationIds", [])
    return _subscription_body(request["notifyUri"], application_ids, features="0", immediate_report=False)
