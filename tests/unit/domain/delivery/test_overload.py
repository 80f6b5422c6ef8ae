"""The pauses that overload control information asks for."""

import pytest

from pfdf.domain.delivery.overload import OverloadControl
from pfdf.domain.headers.oci import Oci, Scope


def oci(nf_set, metric, validity, timestamp=1):
    return Oci(timestamp, validity, metric, Scope(frozenset({("nf-set", nf_set)})))


def test_a_slow_request_is_followed_by_a_longer_pause():
    control = OverloadControl()
    control.request_ended([oci("set", 50, 60)], started_at=100, now=104)
    assert control.paused_until == 108


@pytest.mark.parametrize(("other_scopes", "paused_until"), [(15, 110), (16, 100)])
def test_of_too_many_scopes_the_one_that_ends_first_is_forgotten(other_scopes, paused_until):
    control = OverloadControl()
    others = [oci(str(number), 0, 60) for number in range(other_scopes)]
    control.request_ended([*others, oci("short", 100, 10)], started_at=100, now=100)
    assert control.paused_until == paused_until
