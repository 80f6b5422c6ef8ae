"""The operator's API, which is pfdf's own. `specs/pfdf_Admin.yaml` describes it, and `pfdf.admin` does the work."""

from __future__ import annotations

from typing import cast

from pfdf.admin import applications, history, subscriptions
from pfdf.admin.insight import insight
from pfdf.admin.status import status
from pfdf.generated import admin
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles


@handles("admin", "GET", "/status")
def read_status(call: Call) -> Reply[admin.Status]:
    """Return the state of the store, the peers and each subscriber."""
    return Reply(200, status(call.service))


@handles("admin", "GET", "/applications")
def list_applications(call: Call, search: str = "", offset: int = 0, limit: int = 50) -> Reply[admin.ApplicationPage]:
    """Return a page of the applications of all AFs, ordered by id."""
    return Reply(200, applications.page(call.service, search, offset, limit))


@handles("admin", "GET", "/applications/{appId}")
def read_application(call: Call, app_id: str) -> Reply[admin.ApplicationDetail]:
    """Return an application, and which SMFs have it."""
    return Reply(200, applications.detail(call.service, app_id))


@handles("admin", "GET", "/applications/{appId}/history")
def read_history(call: Call, app_id: str) -> Reply[list[admin.Version]]:
    """Return who changed an application, when and how."""
    return Reply(200, history.history(call.service, app_id))


@handles("admin", "POST", "/applications/{appId}/rollback")
def roll_back(call: Call, app_id: str, body: admin.Rollback) -> Reply[admin.Version]:
    """Bring back the AF's PFDs of an earlier revision, as a new change."""
    return Reply(200, history.roll_back(call.service, app_id, body["revision"]))


@handles("admin", "DELETE", "/subscriptions/{subscriptionId}")
def unsubscribe(call: Call, subscription_id: str) -> Reply[None]:
    """End an SMF's subscription, whoever made it."""
    subscriptions.unsubscribe(call.service, subscription_id)
    return NO_CONTENT


@handles("admin", "GET", "/match")
def match(call: Call, target: str) -> Reply[admin.MatchResult]:
    """Return the applications that traffic to `target`, such as a URL or an address, would count as."""
    return Reply(200, insight(call.service).match(target))


@handles("admin", "GET", "/findings")
def read_findings(call: Call) -> Reply[admin.Findings]:
    """Return the overlapping, invalid and overly broad rules that the last check of the catalogue found."""
    checked_revision, latest_revision, findings = insight(call.service).findings()
    body: admin.Findings = {
        "checked": checked_revision,
        "latest": latest_revision,
        "findings": [cast(admin.Finding, finding._asdict()) for finding in findings],
    }
    return Reply(200, body)
