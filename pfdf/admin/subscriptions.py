"""Lets an operator end a subscription."""

import logging

from pfdf.domain.subscription import Subscription
from pfdf.errors import Problem
from pfdf.service import Service

log = logging.getLogger(__name__)


def unsubscribe(service: Service, subscription_id: str) -> Subscription:
    """End a subscription and return it. Its SMF is not told, since the standard has no message for that.

    The UDR is listed among the subscribers, but only because the settings name it. Its id raises a 409.
    """
    if subscription_id == service.settings.udr_subscriber_name:
        detail = "The UDR has no subscription to end: unset PFDF_UDR_URL and PFDF_UDR_DISCOVERY instead."
        raise Problem(409, "NOT_A_SUBSCRIPTION", detail)
    subscription = service.subscriptions.remove(subscription_id)
    log.warning("subscription %s for %s is removed by an operator", subscription.id, subscription.address)
    return subscription
