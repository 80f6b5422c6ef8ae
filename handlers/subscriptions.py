"""Nnef_PFDmanagement_Subscribe and _Unsubscribe (TS 29.551 clauses 4.2.3 and 4.2.5)."""

from __future__ import annotations

from pfdf.domain.features import mask, negotiate
from pfdf.domain.pfds import without
from pfdf.domain.subscription import Subscription
from pfdf.generated import smf
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.store.subscriptions import no_such_subscription

ONE = "/subscriptions/{subscriptionId}"


@handles("smf", "POST", "/subscriptions")
def subscribe(call: Call, body: smf.PfdSubscription) -> Reply:
    call.service.to_smfs.resolver.check_given(body["notifyUri"], "/notifyUri")
    offered, answer = call.service.release.smf_features, _confirmation(call, body)
    subscription = call.service.subscriptions.create(call.consumer, lambda new: new.replaced(body, offered))
    return Reply(201, answer, {"Location": call.link("smf", "subscriptions", subscription.id)})


@handles("smf", "PUT", ONE)
def modify(call: Call, subscription_id: str, body: smf.PfdSubscription) -> Reply:
    call.service.to_smfs.resolver.check_given(body["notifyUri"], "/notifyUri")
    offered, answer = call.service.release.smf_features, _confirmation(call, body)
    call.service.subscriptions.update(subscription_id, lambda old: _own(call, old).replaced(body, offered))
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
    """Made before the write, so that nothing can fail once the subscription exists."""
    release = call.service.release
    agreed = negotiate(release.smf_features, body.get("supportedFeatures", ""))
    answer: smf.PfdSubscription = {**body, "supportedFeatures": mask(agreed)}
    answer.pop("pfds", None)
    ids = list(set(body.get("applicationIds", ())))
    if body.get("immRep") and len(ids) == 1:  # `pfds` cannot say which application it is of.
        for application in call.service.fetch(ids, is_list=False):
            answer["pfds"] = [without(pfd, release.hidden(agreed)) for pfd in application.pfds.values()]
    return answer
