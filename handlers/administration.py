"""The admin API: `specs/pfdf_Admin.yaml`."""

from __future__ import annotations

from pfdf.admin import applications, history, subscriptions
from pfdf.admin.insight import insight
from pfdf.admin.status import status
from pfdf.generated import admin
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles


@handles("admin", "GET", "/status")
def read_status(call: Call) -> Reply:
    return Reply(200, status(call.service))


@handles("admin", "GET", "/applications")
def list_applications(call: Call, search: str = "", offset: int = 0, limit: int = 50) -> Reply:
    return Reply(200, applications.page(call.service, search, offset, limit))


@handles("admin", "GET", "/applications/{appId}")
def read_application(call: Call, app_id: str) -> Reply:
    return Reply(200, applications.detail(call.service, app_id))


@handles("admin", "GET", "/applications/{appId}/history")
def read_history(call: Call, app_id: str) -> Reply:
    return Reply(200, history.history(call.service, app_id))


@handles("admin", "POST", "/applications/{appId}/rollback")
def roll_back(call: Call, app_id: str, body: admin.Rollback) -> Reply:
    return Reply(200, history.roll_back(call.service, app_id, body["revision"]))


@handles("admin", "DELETE", "/subscriptions/{subscriptionId}")
def unsubscribe(call: Call, subscription_id: str) -> Reply:
    subscriptions.unsubscribe(call.service, subscription_id)
    return NO_CONTENT


@handles("admin", "GET", "/match")
def match(call: Call, target: str) -> Reply:
    return Reply(200, insight(call.service).match(target))


@handles("admin", "GET", "/findings")
def read_findings(call: Call) -> Reply:
    checked, latest, findings = insight(call.service).findings()
    return Reply(200, {"checked": checked, "latest": latest, "findings": [each._asdict() for each in findings]})
