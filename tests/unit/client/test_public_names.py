"""Programs outside the project use `pfdf.client`, so its public names keep working, with their arguments."""

from inspect import signature
from pkgutil import resolve_name

import pytest

ARGUMENTS = {
    "catalogue:RemoteCatalogue": "applications external_ids",
    "catalogue:read_all": "remote remark",
    "catalogue:read_named": "remote keys scp",
    "remote:Remote": "url token ca cert key",
    "remote:Remote.admin": "self method segments body query",
    "remote:Remote.call": "self method path body also headers patience query",
    "remote:Remote.unreachable": "self reason",
    "remote:RemoteAnswer": "status body headers",
    "remote:refusal": "status content",
    "smf:Subscriber": "remote apps changed remark scp",
    "smf:Subscriber.fetch": "self keys",
    "smf:Subscriber.listening": "self listen notify_root",
    "smf:Subscriber.stay_subscribed": "self known",
    "smf:Subscriber.subscribe": "self known",
    "smf:by_id": "entry",
    "smf:until_signalled": "",
}


def public(name):
    return resolve_name(f"pfdf.client.{name}")


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_public_name_keeps_its_arguments(name):
    assert list(signature(public(name)).parameters) == ARGUMENTS[name].split()


def test_a_subscriber_keeps_its_attributes():
    remote = public("remote:Remote")("127.0.0.1:8080", None, None, None, None)
    subscriber = public("smf:Subscriber")(remote, [], print, print)

    assert [name for name in ("held", "replays", "in_touch") if not hasattr(subscriber, name)] == []
