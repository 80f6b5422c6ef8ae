"""Nnef_PFDmanagement_Subscribe and _Unsubscribe (TS 29.551 clauses 4.2.3 and 4.2.5).

Each write gives the store a function that says what is to become of the subscription. If another write comes in
between, the store calls that function again.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pfdf.domain.features import mask, negotiate
from pfdf.domain.pfds import without
from pfdf.domain.subscription import Subscription
from pfdf.generated import smf
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.store.change import Change
from pfdf.store.records import APPLICATION
from pfdf.store.subscriptions import no_such_subscription

ONE = "/subscriptions/{subscriptionId}"


@handles("smf", "POST", "/subscriptions")
def subscribe(call: Call, body: smf.PfdSubscription) -> Reply[smf.PfdSubscription]:
    """Subscribe an SMF to changes of the applications that it names, or else of all (clause 4.2.3.2)."""
    call.headers.preconditions.check_write(present_tag=None)
    _check_notify_uri(call, body)
    answer = _confirmation(call, body)

    def edit(new: Subscription) -> Subscription:
        return _as_requested(call, new, body)

    add_report = partial(_add_immediate_report, call, answer)
    if idempotency_key := call.headers.idempotency_key:
        subscription = call.service.subscriptions.create_once(idempotency_key, call.consumer, edit, add_report)
    else:
        subscription = call.service.subscriptions.create(call.consumer, edit, add_report)

    # An SMF that subscribes at each restart, and never unsubscribes, would pile up identical subscriptions.
    with_same_uri = [other for other in call.subscriptions if other.notify_uri == subscription.notify_uri]
    call.service.subscriptions.remove_surplus(with_same_uri)
    return Reply(201, answer, {"Location": call.link("smf", "subscriptions", subscription.id)})


@handles("smf", "PUT", ONE)
def modify(call: Call, subscription_id: str, body: smf.PfdSubscription) -> Reply[smf.PfdSubscription]:
    """Replace a subscription's applications, features and `notifyUri` (clause 4.2.3.3)."""
    _check_notify_uri(call, body)
    answer = _confirmation(call, body)

    def edit(present: Subscription) -> Subscription:
        _check_may_change(call, present)
        return _as_requested(call, present, body)

    call.service.subscriptions.update(subscription_id, edit, partial(_add_immediate_report, call, answer))
    return Reply(200, answer)


@handles("smf", "DELETE", ONE)
def unsubscribe(call: Call, subscription_id: str) -> Reply[None]:
    """End a subscription (clause 4.2.5.2)."""

    def end(present: Subscription) -> None:
        """Return no subscription, which makes the store remove the present one."""
        _check_may_change(call, present)

    call.service.subscriptions.update(subscription_id, end)
    return NO_CONTENT


def _as_requested(call: Call, subscription: Subscription, body: smf.PfdSubscription) -> Subscription:
    """The subscription after a POST or PUT. It keeps its binding unless the request has a new one."""
    routing_binding = call.headers.routing_binding or subscription.routing_binding
    requested = subscription.replaced(body, call.service.release.smf_features)
    return replace(requested, routing_binding=routing_binding)


def _check_notify_uri(call: Call, body: smf.PfdSubscription) -> None:
    """Raise BadRequest if the `notifyUri` is one that we may not call."""
    call.service.to_smfs.resolver.check_given(body["notifyUri"], "/notifyUri")


def _check_may_change(call: Call, subscription: Subscription) -> None:
    """Raise NotFound if the caller's token shows that the subscription is another SMF's, or 412 for a precondition."""
    if call.caller and subscription.consumer not in (call.caller, None):
        raise no_such_subscription()
    call.headers.preconditions.check_write(present_tag=None)  # A subscription has no ETag.


def _confirmation(call: Call, body: smf.PfdSubscription) -> smf.PfdSubscription:
    """The body of the answer, which repeats the request with the features that both sides have."""
    agreed_features = negotiate(call.service.release.smf_features, body.get("supportedFeatures", ""))
    return {**body, "supportedFeatures": mask(agreed_features)}


def _add_immediate_report(call: Call, answer: smf.PfdSubscription, change: Change) -> None:
    """Put the application's present PFDs in the answer, if the SMF asked for them with `immRep`.

    The store calls this during each try of the write. The PFDs are read within the `change` that stores the
    subscription. If they were read earlier, an update in between would be neither in the answer nor notified.
    """
    answer.pop("pfds", None)  # The request, or an earlier try of this write, may have left some.
    application_ids = set(answer.get("applicationIds", ()))
    # `pfds` cannot say which application it is of, so the PFDs of several come only as a notification.
    if not answer.get("immRep") or len(application_ids) != 1:
        return

    (application_id,) = application_ids
    (application,) = change.read(APPLICATION + application_id)
    if application.pfds:
        release = call.service.release
        hidden = release.hidden(negotiate(release.smf_features, answer["supportedFeatures"]))
        answer["pfds"] = [without(pfd, hidden) for pfd in application.pfds.values()]
