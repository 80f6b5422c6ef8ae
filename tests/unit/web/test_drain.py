"""Which requests a draining node redirects."""

from unittest.mock import Mock

import pytest

from pfdf.domain.features import SmfFeature
from pfdf.domain.subscription import Subscription
from pfdf.web.drain import may_redirect


@pytest.mark.parametrize(("features", "is_redirected"), [(SmfFeature.ES3XX, True), (SmfFeature.PartialUpdate, False)])
def test_a_request_about_a_subscription_goes_by_that_subscriptions_features(features, is_redirected):
    service = Mock()
    service.mirror_sync.mirror.subscriptions = {"s": Subscription("s", features=features)}
    exchange = Mock(operation=Mock(api="smf"), arguments={"subscription_id": "s"})
    assert may_redirect(service, {"query_string": b""}, exchange) is is_redirected
