"""One application of an AF's transaction (TS 29.122 clause 5.11.3.4).

`scs_as_id` is the AF's id, and `app_id` is the application's external id. Each write gives the store a function that
says what is to become of the stored state. If another write comes in between, the store calls that function again.

That function also checks If-Match and If-None-Match. A write always depends on the applications that it names, so the
application cannot change between that check and the commit.
"""

from __future__ import annotations

from collections.abc import Callable

from pfdf.domain.entity_tags import application_tag
from pfdf.domain.merge_patch import merge
from pfdf.domain.pfds import check_application
from pfdf.domain.provisioning import Reports, RequestedChange, StoredState
from pfdf.generated import af
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.handlers.representations import Presenter, as_provisioned
from pfdf.store.transactions import Target

ONE = "/{scsAsId}/transactions/{transactionId}/applications/{appId}"

# Table 5.11.3.4.3.2-1. Any other failure code is a 500.
_STATUS_BY_FAILURE_CODE = {"SHORT_DELAY": 403, "APP_ID_DUPLICATED": 409}


@handles("af", "GET", ONE)
def read(call: Call, scs_as_id: str, transaction_id: str, app_id: str) -> Reply[af.PfdData]:
    """Return the application's PFDs (clause 5.11.3.4.3.1)."""
    preconditions = call.headers.preconditions
    stored = call.service.transactions.read(Target(scs_as_id, transaction_id, [app_id]))
    tag = application_tag(stored.application(app_id))
    if preconditions.is_not_modified(tag):
        return Reply(304, headers={"ETag": tag})
    return _reply_with_application(call, stored, app_id)


@handles("af", "PUT", ONE)
def update(
    call: Call, scs_as_id: str, transaction_id: str, app_id: str, body: af.PfdData
) -> Reply[af.PfdData | af.PfdReport]:
    """Replace the PFDs of an application that the transaction already has (clause 5.11.3.4.3.2)."""
    return _write(call, scs_as_id, transaction_id, app_id, body, revise=lambda _present: body)


@handles("af", "PATCH", ONE)
def modify(
    call: Call, scs_as_id: str, transaction_id: str, app_id: str, body: af.PfdData
) -> Reply[af.PfdData | af.PfdReport]:
    """Add, change or remove some of the application's PFDs, by a merge patch (clause 5.11.3.4.3.3)."""
    return _write(call, scs_as_id, transaction_id, app_id, body, revise=lambda present: merge(present, body))


@handles("af", "DELETE", ONE)
def delete(call: Call, scs_as_id: str, transaction_id: str, app_id: str) -> Reply[None]:
    """Remove the application (clause 5.11.3.4.3.5). If it was the transaction's last, that ends too."""
    preconditions = call.headers.preconditions

    def edit(stored: StoredState) -> RequestedChange:
        application = stored.application(app_id)  # Raises NotFound unless the transaction has it.
        preconditions.check_write(application_tag(application))
        return RequestedChange(stored.transaction, {app_id: None})

    call.service.transactions.write(Target(scs_as_id, transaction_id, [app_id]), edit, call.author(scs_as_id))
    return NO_CONTENT


def _write(
    call: Call,
    af_id: str,
    transaction_id: str,
    app_id: str,
    body: af.PfdData,
    revise: Callable[[af.PfdData], af.PfdData],
) -> Reply[af.PfdData | af.PfdReport]:
    """Carry out a PUT or PATCH. `revise` makes the new application from the present one."""
    # The body should repeat the id in the path, but it may name another application.
    named_ids = [app_id, body.get("externalAppId") or app_id]
    call.check_application_ids(af_id, dict.fromkeys(named_ids, "/externalAppId"))
    preconditions = call.headers.preconditions

    def edit(stored: StoredState) -> RequestedChange:
        taken_ids = [external_id for external_id in named_ids if stored.taken(external_id)]
        if taken_ids:
            # Asking for these fails with APP_ID_DUPLICATED (409). The checks below would give a 404 or a 400 instead.
            return RequestedChange(stored.transaction, dict.fromkeys(taken_ids, body))
        application = stored.application(app_id)
        preconditions.check_write(application_tag(application))
        present = as_provisioned(application)
        revised = revise(present)
        check_application(app_id, revised, stored=present["pfds"])
        return RequestedChange(stored.transaction, {app_id: revised})

    result = call.service.transactions.write(Target(af_id, transaction_id, named_ids), edit, call.author(af_id))
    if result.reports:
        return _reply_with_failure(result.reports)
    return _reply_with_application(call, result.after, app_id)


def _reply_with_application(call: Call, state: StoredState, app_id: str) -> Reply[af.PfdData]:
    presenter = Presenter(call, state.transaction)
    application = state.application(app_id)
    return Reply(200, presenter.application(application), {"ETag": application_tag(application)})


def _reply_with_failure(reports: Reports) -> Reply[af.PfdReport]:
    """Answer with a lone PfdReport. One application fails for one reason, so there are no others."""
    report = next(iter(reports.values()))
    status = _STATUS_BY_FAILURE_CODE.get(report["failureCode"], 500)
    return Reply(status, report, reports.headers)
