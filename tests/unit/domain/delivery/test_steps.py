"""When a request may carry only what has changed."""

from dataclasses import replace

import pytest

from pfdf.domain.delivery.change_log import LogEntry
from pfdf.domain.delivery.pending import Pending
from pfdf.domain.features import SmfFeature
from pfdf.domain.progress import Cursor
from tests.unit.domain.delivery.driver import (
    EVERYTHING,
    request_for,
)


@pytest.mark.parametrize(
    ("earlier_revision", "trusted_after", "subscribed_at", "base", "may_pull_partially"),
    [
        (5, 0, 1, 5, True),
        (6, 0, 1, None, False),
        (4, 3, 1, 5, True),
        (4, 4, 1, None, True),
        (4, 0, 4, None, False),
        (1, 0, 0, 5, True),
    ],
)
def test_a_delta_needs_a_version_that_the_subscriber_got_from_us(
    earlier_revision, trusted_after, subscribed_at, base, may_pull_partially
):
    entry = LogEntry(9, "a", 1, 10, (earlier_revision, 9))
    subscription = replace(EVERYTHING, revision=subscribed_at)
    request = replace(
        request_for(),
        subscription=subscription,
        cursor=Cursor(2).moved(0, 1, 5),
        trusted_after=trusted_after,
        last_place=1,
    )
    assert (request.delta_base(entry), request.may_pull_partially(entry)) == (base, may_pull_partially)


def test_a_pending_application_is_sent_whole():
    entry = LogEntry(9, "a", 1, 10, (5, 9))
    request = replace(request_for(), cursor=Cursor(5), pending={"a": Pending()})
    assert (request.delta_base(entry), request.may_pull_partially(entry)) == (None, False)


def test_only_an_application_with_failures_of_its_own_has_failed_before():
    request = replace(request_for(), pending={"failed": Pending(failures=1), "split": Pending()})
    assert [request.has_failed_before(each) for each in ("failed", "split", "new")] == [True, False, False]


def test_a_request_may_have_deltas_if_the_subscriber_takes_them_and_was_sent_something_that_we_trust():
    request = replace(request_for(), cursor=Cursor(2).moved(0, 1, 5), trusted_after=4)
    assert request.may_have_deltas
    assert not replace(request, trusted_after=5).may_have_deltas
    assert not replace(request, subscription=replace(EVERYTHING, features=SmfFeature(0))).may_have_deltas
