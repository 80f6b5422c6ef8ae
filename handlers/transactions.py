"""PFD management transactions (TS 29.122 clauses 5.11.3.2 and 5.11.3.3)."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pfdf.domain.fetching import meant, spellings
from pfdf.domain.merge_patch import merge
from pfdf.domain.pfds import MISSING, OPTIONAL_INCORRECT, check_applications
from pfdf.domain.provisioning import RequestedChange, StoredState
from pfdf.errors import BadRequest, Fault, pointer
from pfdf.generated import af
from pfdf.handlers.call import NO_CONTENT, Call, Reply, handles
from pfdf.handlers.representations import Presenter, as_provisioned, transaction_link
from pfdf.store.transactions import Target

ALL = "/{scsAsId}/transactions"
ONE = ALL + "/{transactionId}"


@handles("af", "GET", ALL)
def read_all(
    call: Call, scs_as_id: str, external_app_ids: list[str] | None = None, supp_feat: str | None = None
) -> Reply:
    found = list(call.service.transactions.of(scs_as_id, external_app_ids and spellings(external_app_ids)))
    existing = {key for holdings in found for key in holdings.owned}
    wanted = set(meant(external_app_ids, existing.__contains__)) if external_app_ids else existing
    shown = [(held.transaction, {key: a for key, a in held.owned.items() if key in wanted}) for held in found]
    return Reply(200, [Presenter(call, each, supp_feat).transaction(owned, {}) for each, owned in shown if owned])


@handles("af", "POST", ALL)
def create(call: Call, scs_as_id: str, body: af.PfdManagement) -> Reply:
    if call.service.settings.strict and "supportedFeatures" not in body:  # Table 5.11.2.1.2-1
        raise BadRequest(MISSING, Fault("/supportedFeatures", "this member is required in a POST"))
    _check_ids(call, scs_as_id, body["pfdDatas"])
    reply = _write(call, Target.for_new(scs_as_id, body["pfdDatas"]), _replacing(call, body))
    return Reply(201, reply.body, {**reply.headers, "Location": reply.body["self"]}) if reply.status == 200 else reply


@handles("af", "DELETE", ALL)
def delete_all(call: Call, scs_as_id: str) -> Reply:
    call.service.transactions.delete_all(scs_as_id, author=call.caller or scs_as_id)
    return NO_CONTENT


@handles("af", "GET", ONE)
def read(call: Call, scs_as_id: str, transaction_id: str) -> Reply:
    holdings = call.service.transactions.read(Target(scs_as_id, transaction_id, whole=True))
    return Reply(200, Presenter(call, holdings.transaction).transaction(holdings.owned, {}))


@handles("af", "PUT", ONE)
def update(call: Call, scs_as_id: str, transaction_id: str, body: af.PfdManagement) -> Reply:
    _check_ids(call, scs_as_id, body["pfdDatas"])
    return _write(call, Target(scs_as_id, transaction_id, body["pfdDatas"], whole=True), _replacing(call, body))


@handles("af", "PATCH", ONE)
def modify(call: Call, scs_as_id: str, transaction_id: str, body: af.PfdManagementPatch) -> Reply:
    patches: Any = body.get("pfdDatas", {})
    if patches is None:
        raise BadRequest(MISSING, Fault("/pfdDatas", "a transaction needs applications; DELETE ends it"))
    _check_ids(call, scs_as_id, patches)
    _check_destination(call, body.get("notificationDestination"))

    def edit(held: StoredState) -> RequestedChange:
        owned = {key: as_provisioned(held.applications[key]) for key in patches if held.owns(key)}
        patched = merge(owned, patches)
        check_applications(patched)
        destination = body.get("notificationDestination", held.transaction.destination)
        return RequestedChange(
            replace(held.transaction, destination=destination), {key: patched.get(key) for key in patches}
        )

    return _write(call, Target(scs_as_id, transaction_id, patches, whole=True), edit)


@handles("af", "DELETE", ONE)
def delete(call: Call, scs_as_id: str, transaction_id: str) -> Reply:
    target = Target(scs_as_id, transaction_id, whole=True)
    return _write(call, target, lambda held: RequestedChange(held.transaction, {}, exclusive=True))


def _replacing(call: Call, body: af.PfdManagement) -> Callable[[StoredState], RequestedChange]:
    check_applications(body["pfdDatas"])
    _check_destination(call, body.get("notificationDestination"))
    offered, secret = call.service.release.af_features, secrets.token_urlsafe(32)
    return lambda held: RequestedChange(
        held.transaction.replaced(body, offered, secret), body["pfdDatas"], exclusive=True
    )


def _check_ids(call: Call, af_id: str, datas: Mapping[str, object]) -> None:
    """What an AF holds, it may always remove."""
    call.check_application_ids(af_id, {key: pointer("pfdDatas", key) for key in datas if datas[key] is not None})


def _check_destination(call: Call, uri: str | None) -> None:
    if uri is not None:
        call.service.to_afs.resolver.check_given(uri, "/notificationDestination", OPTIONAL_INCORRECT)


def _write(call: Call, target: Target, edit: Callable[[StoredState], RequestedChange]) -> Reply:
    link = transaction_link(call, target.af, target.transaction_id)
    after, reports, refused = call.service.transactions.write(target, edit, call.caller or target.af, link)
    if refused:
        return Reply(500, list(reports.values()), reports.headers)
    if not after.transaction.size:
        return NO_CONTENT
    return Reply(200, Presenter(call, after.transaction).transaction(after.owned, reports), reports.headers)
