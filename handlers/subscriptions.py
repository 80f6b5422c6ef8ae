"""Nnef_PFDmanagement_Subscribe and _Unsubscribe (TS 29.551 clauses 4.2.3 and 4.2.5)."""

from __future__ import annotations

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
def subscribe(call: Call, body: smf.PfdSubscription) -> Reply:
    call.service.to_smfs.resolver.check_given(body["notifyUri"], "/notifyUri")
    offered, answer = call.service.release.smf_features, _confirmation(call, body)
    shown = partial(_report_at_once, call, answer)
    subscription = call.service.subscriptions.create(call.consumer, lambda new: new.replaced(body, offered), shown)
    same_uri = [other for other in call.subscriptions if other.notify_uri == subscription.notify_uri]
    call.service.subscriptions.remove_surplus(same_uri)
    return Reply(201, answer, {"Location": call.link("smf", "subscriptions", subscription.id)})


@handles("smf", "PUT", ONE)
def modify(call: Call, subscription_id: str, body: smf.PfdSubscription) -> Reply:
    call.service.to_smfs.resolver.check_given(body["notifyUri"], "/notifyUri")
    offered, answer = call.service.release.smf_features, _confirmation(call, body)
    shown = partial(_report_at_once, call, answer)
    call.service.subscriptions.update(subscription_id, lambda old: _own(call, old).replaced(body, offered), shown)
    return Reply(200, answer)


@handles("smf", "DELETE", ONE)
def unsubscribe(call: Call, subscription_id: str) -> Reply:
    def end(old: Subscription) -> None:
        _own(call, old)

    call.service.subscriptions.update(subscription_id, end)
    return NO_CONTENT


def _own(call: Call, subscription: Subscription) -> Subscription:
    """With tokens, another consumer's subscription does not exist."""
    if call.caller and subscription.consumer not in (call.caller, None):
        raise no_such_subscription()
    return subscription


def _confirmation(call: Call, body: smf.PfdSubscription) -> smf.PfdSubscription:
    agreed = negotiate(call.service.release.smf_features, body.get("supportedFeatures", ""))
    return {**body, "supportedFeatures": mask(agreed)}


def _report_at_once(call: Call, answer: smf.PfdSubscription, change: Change) -> None:
    """The PFDs as they are at the commit: an earlier change would be neither in them nor notified."""
    answer.pop("pfds", None)
    ids, release = set(answer.get("applicationIds", ())), call.service.release
    if answer.get("immRep") and len(ids) == 1:  # `pfds` cannot say which application it is of.
        (application,) = change.read(APPLICATION + ids.pop())
        hidden = release.hidden(negotiate(release.smf_features, answer["supportedFeatures"]))
        if application.pfds:
            answer["pfds"] = [without(pfd, hidden) for pfd in application.pfds.values()]
