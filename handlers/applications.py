"""One application of a transaction (TS 29.122 clause 5.11.3.4)."""

from __future__ import annotations

from collections.abc import Callable

from pfdf.domain.merge_patch import merge
from pfdf.domain.pfds import check_application
from pfdf.domain.provisioning import RequestedChange, StoredState
from pfdf.generated import af
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.handlers.representations import Presenter, as_provisioned
from pfdf.store.transactions import Target

ONE = "/{scsAsId}/transactions/{transactionId}/applications/{appId}"
_STATUS = {"SHORT_DELAY": 403, "APP_ID_DUPLICATED": 409}  # Table 5.11.3.4.3.2-1


@handles("af", "GET", ONE)
def read(call: Call, scs_as_id: str, transaction_id: str, app_id: str) -> Reply:
    holdings = call.service.transactions.read(Target(scs_as_id, transaction_id, [app_id]))
    return Reply(200, Presenter(call, holdings.transaction).application(holdings.application(app_id)))


@handles("af", "PUT", ONE)
def update(call: Call, scs_as_id: str, transaction_id: str, app_id: str, body: af.PfdData) -> Reply:
    return _write(call, scs_as_id, transaction_id, app_id, body, lambda _: body)


@handles("af", "PATCH", ONE)
def modify(call: Call, scs_as_id: str, transaction_id: str, app_id: str, body: af.PfdData) -> Reply:
    return _write(call, scs_as_id, transaction_id, app_id, body, lambda present: merge(present, body))


@handles("af", "DELETE", ONE)
def delete(call: Call, scs_as_id: str, transaction_id: str, app_id: str) -> Reply:
    def edit(held: StoredState) -> RequestedChange:
        held.application(app_id)
        return RequestedChange(held.transaction, {app_id: None})

    call.service.transactions.write(Target(scs_as_id, transaction_id, [app_id]), edit, call.caller or scs_as_id)
    return NO_CONTENT


def _write(
    call: Call,
    af_id: str,
    transaction_id: str,
    app_id: str,
    body: af.PfdData,
    revise: Callable[[af.PfdData], af.PfdData],
) -> Reply:
    named = [app_id, body.get("externalAppId") or app_id]
    call.check_application_ids(af_id, dict.fromkeys(named, "/externalAppId"))

    def edit(held: StoredState) -> RequestedChange:
        if taken := {key: body for key in named if held.taken(key)}:
            return RequestedChange(held.transaction, taken)
        data = revise(present := as_provisioned(held.application(app_id)))
        check_application(app_id, data, present["pfds"])
        return RequestedChange(held.transaction, {app_id: data})

    after, reports, _ = call.service.transactions.write(
        Target(af_id, transaction_id, named), edit, call.caller or af_id
    )
    for code, report in reports.items():
        return Reply(_STATUS.get(code, 500), report, reports.headers)
    return Reply(200, Presenter(call, after.transaction).application(after.application(app_id)))
