"""The requests that an SMF sends to a PFDF (TS 29.551 clause 4.2), as coroutines.

`SmfClient` and `Subscriber` both send theirs through this. `features` is always a hexadecimal mask.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

from pfdf.client.errors import UnexpectedAnswer
from pfdf.client.ids import escape_id, id_in_link, query_values
from pfdf.client.remote import Remote
from pfdf.client.smf_network import SmfNetwork
from pfdf.generated.smf import ApplicationForPfdRequest, PfdDataForApp, PfdSubscription
from pfdf.outbound.http import Answer


class SmfSubscription(NamedTuple):
    """A subscription, as the PFDF confirmed it."""

    id: str
    data: PfdSubscription


class SmfOperations:
    """Sends the requests of TS 29.551 to one PFDF, and checks the shape of its answers."""

    def __init__(self, remote: Remote, network: SmfNetwork) -> None:
        self._remote = remote
        self._network = network

    async def fetch(self, application_id: str, features: str) -> PfdDataForApp:
        """Fetch one application. Raise ResourceNotFound if the PFDF has none with this id."""
        escaped_id = escape_id(application_id)
        # Open5GS's SCP fails on some ids in a path, and our HTTP library takes dots for steps even if they are escaped.
        if self._network.uses_scp or application_id in (".", ".."):
            path = f"/applications?application-ids={escaped_id}&supported-features={features}"
        else:
            path = f"/applications/{escaped_id}?supported-features={features}"
        answer = await self._network.send("GET", path)

        content = answer.json()
        if isinstance(content, dict):
            return cast(PfdDataForApp, content)
        applications = self._applications_in(answer)
        if application_id not in applications:
            raise self._remote.refused(404, {"detail": "There is no application with this id."})
        return applications[application_id]

    async def fetch_many(self, application_ids: list[str], features: str) -> dict[str, PfdDataForApp]:
        """Fetch applications, in as many requests as their ids need. Unknown ones are left out."""
        found: dict[str, PfdDataForApp] = {}
        for value in query_values(application_ids):
            path = f"/applications?application-ids={value}&supported-features={features}"
            found |= self._applications_in(await self._network.send("GET", path))
        # A PFDF may take an unknown id with a comma for two ids, and return applications that we did not ask for.
        return {application_id: found[application_id] for application_id in application_ids if application_id in found}

    async def partial_pull(self, timestamps: Mapping[str, str | None]) -> dict[str, PfdDataForApp]:
        """Fetch what has changed in each application since its timestamp. Unchanged ones are left out."""
        body = []
        for application_id, timestamp in timestamps.items():
            request: ApplicationForPfdRequest = {"applicationId": application_id}
            if timestamp is not None:
                request["pfdTimestamp"] = timestamp
            body.append(request)
        if not body:
            return {}
        answer = await self._network.send("POST", "/applications/partialpull", body)
        return {} if answer.status == 204 else self._applications_in(answer)

    async def subscribe(self, body: PfdSubscription) -> SmfSubscription:
        answer = await self._network.send("POST", "/subscriptions", body, only_once=True)
        if not answer.location:
            raise UnexpectedAnswer("the PFDF subscribed us without a Location", answer.status)
        return SmfSubscription(id_in_link(answer.location), _subscription_in(answer, body))

    async def update(self, subscription_id: str, body: PfdSubscription) -> SmfSubscription:
        answer = await self._network.send("PUT", subscription_path(subscription_id), body)
        return SmfSubscription(subscription_id, _subscription_in(answer, body))

    async def unsubscribe(self, subscription_id: str) -> None:
        await self._network.send("DELETE", subscription_path(subscription_id))

    def _applications_in(self, answer: Answer) -> dict[str, PfdDataForApp]:
        """Read an answer that is a list of applications, and return them by id."""
        content = answer.json()
        if not isinstance(content, list):
            # Taking this for "there is no such application" would make an SMF remove its PFDs.
            message = f"{self._remote.url} answered a Fetch with something other than PFDs: is it a PFDF?"
            raise UnexpectedAnswer(message, answer.status)
        return {
            entry["applicationId"]: cast(PfdDataForApp, entry)
            for entry in content
            if isinstance(entry, dict) and "applicationId" in entry
        }


def subscription_path(subscription_id: str) -> str:
    return f"/subscriptions/{escape_id(subscription_id)}"


def subscription_body(
    notify_uri: str, application_ids: list[str], features: str, *, immediate_report: bool
) -> PfdSubscription:
    """Make the body of a subscription. With no `application_ids`, it covers all applications."""
    body: PfdSubscription = {"notifyUri": notify_uri, "supportedFeatures": features}
    if application_ids:
        body["applicationIds"] = application_ids
    if immediate_report:
        body["immRep"] = True
    return body


def _subscription_in(answer: Answer, request: PfdSubscription) -> PfdSubscription:
    """Read what the PFDF agreed to. Another product's answer may be empty, and then it has agreed to no option."""
    content = answer.json()
    if isinstance(content, dict):
        return cast(PfdSubscription, content)
    application_ids = request.get("applicationIds", [])
    return subscription_body(request["notifyUri"], application_ids, features="0", immediate_report=False)
