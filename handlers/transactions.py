"""An AF's PFD management transactions (TS 29.122 clauses 5.11.3.2 and 5.11.3.3).

`scs_as_id` is the AF's id. Each write gives the store a `Target`, which says what to read, and a function that says
what is to become of that. If another write comes in between, the store calls that function again.

A transaction has an entity tag, for If-Match and If-None-Match. The collection of an AF's transactions has none.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace

from pfdf.domain.entity_tags import transaction_tag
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

_SOCKET_SECRET_BYTES = 32  # Without tokens, anyone who guessed a WebSocket's URI could connect to it.

_Edit = Callable[[StoredState], RequestedChange]
_WriteBody = af.PfdManagement | list[af.PfdReport]  # The transaction, or only reports if all applications fail


@handles("af", "GET", ALL)
def read_all(
    call: Call, scs_as_id: str, external_app_ids: list[str] | None = None, supp_feat: str | None = None
) -> Reply[list[af.PfdManagement]]:
    """Return the AF's transactions, or only their parts with the applications asked for (clause 5.11.3.2.3.1)."""
    # A value with a comma is one id or several. Both readings are looked up, and what exists decides.
    candidate_ids = None if external_app_ids is None else spellings(external_app_ids)
    states = list(call.service.transactions.of(scs_as_id, candidate_ids))
    existing_ids: set[str] = set()
    for stored in states:
        existing_ids.update(stored.owned)
    wanted_ids = existing_ids
    if external_app_ids:
        wanted_ids = set(meant(external_app_ids, exists=lambda external_id: external_id in existing_ids))

    bodies = []
    for stored in states:
        applications = {
            external_id: application for external_id, application in stored.owned.items() if external_id in wanted_ids
        }
        if applications:
            presenter = Presenter(call, stored.transaction, supp_feat)
            bodies.append(presenter.transaction(applications, reports={}))
    return Reply(200, bodies)


@handles("af", "POST", ALL)
def create(call: Call, scs_as_id: str, body: af.PfdManagement) -> Reply[_WriteBody]:
    """Create a transaction with those of its applications that can be provisioned (clause 5.11.3.2.3.3)."""
    if call.service.settings.strict and "supportedFeatures" not in body:  # Table 5.11.2.1.2-1
        raise BadRequest(MISSING, Fault("/supportedFeatures", "this member is required in a POST"))
    _check_external_ids(call, scs_as_id, body["pfdDatas"])
    check_applications(body["pfdDatas"])
    _check_destination(call, body.get("notificationDestination"))
    call.headers.preconditions.check_write(present_tag=None)

    target = Target.for_new(scs_as_id, body["pfdDatas"])
    reply = _write(call, target, _replace_with(call, body))
    if reply.status != 200:
        return reply
    link = transaction_link(call, scs_as_id, target.transaction_id)
    return Reply(201, reply.body, {**reply.headers, "Location": link})


@handles("af", "DELETE", ALL)
def delete_all(call: Call, scs_as_id: str) -> Reply[None]:
    """End all of the AF's transactions (clause 5.11.3.2.3.5)."""
    call.headers.preconditions.check_write(present_tag=None)
    call.service.transactions.delete_all(scs_as_id, author=call.author(scs_as_id))
    return NO_CONTENT


@handles("af", "GET", ONE)
def read(call: Call, scs_as_id: str, transaction_id: str) -> Reply[af.PfdManagement]:
    """Return a transaction with all of its applications (clause 5.11.3.3.3.1)."""
    preconditions = call.headers.preconditions
    stored = call.service.transactions.read(Target(scs_as_id, transaction_id, whole=True))
    tag = transaction_tag(stored)
    if preconditions.is_not_modified(tag):
        return Reply(304, headers={"ETag": tag})
    presenter = Presenter(call, stored.transaction)
    return Reply(200, presenter.transaction(stored.owned, reports={}), {"ETag": tag})


@handles("af", "PUT", ONE)
def update(call: Call, scs_as_id: str, transaction_id: str, body: af.PfdManagement) -> Reply[_WriteBody]:
    """Replace a transaction (clause 5.11.3.3.3.2). Applications that the body leaves out are removed."""
    _check_external_ids(call, scs_as_id, body["pfdDatas"])
    check_applications(body["pfdDatas"])
    _check_destination(call, body.get("notificationDestination"))

    target = Target(scs_as_id, transaction_id, body["pfdDatas"], whole=True)
    return _write(call, target, _if_preconditions_hold(call, _replace_with(call, body)))


@handles("af", "PATCH", ONE)
def modify(call: Call, scs_as_id: str, transaction_id: str, body: af.PfdManagementPatch) -> Reply[_WriteBody]:
    """Change a transaction by a merge patch (clause 5.11.3.3.3.3). A null removes an application or a member."""
    patches: Mapping[str, object] | None = body.get("pfdDatas", {})
    if patches is None:
        raise BadRequest(MISSING, Fault("/pfdDatas", "a transaction needs applications; DELETE ends it"))
    _check_external_ids(call, scs_as_id, patches)
    _check_destination(call, body.get("notificationDestination"))

    def edit(stored: StoredState) -> RequestedChange:
        present = {
            external_id: as_provisioned(stored.applications[external_id])
            for external_id in patches
            if stored.owns(external_id)
        }
        patched = merge(present, patches)
        check_applications(patched)
        # An application that the patch removes is missing from `patched`, and so becomes None.
        pfd_datas = {external_id: patched.get(external_id) for external_id in patches}
        destination = body.get("notificationDestination", stored.transaction.destination)
        return RequestedChange(replace(stored.transaction, destination=destination), pfd_datas)

    return _write(call, Target(scs_as_id, transaction_id, patches, whole=True), _if_preconditions_hold(call, edit))


@handles("af", "DELETE", ONE)
def delete(call: Call, scs_as_id: str, transaction_id: str) -> Reply[_WriteBody]:
    """End a transaction, by removing all of its applications (clause 5.11.3.3.3.5)."""

    def edit(stored: StoredState) -> RequestedChange:
        return RequestedChange(stored.transaction, {}, exclusive=True)

    return _write(call, Target(scs_as_id, transaction_id, whole=True), _if_preconditions_hold(call, edit))


def _check_external_ids(call: Call, af_id: str, pfd_datas: Mapping[str, object]) -> None:
    """Raise Forbidden if the AF may not provision one of these ids. It may remove any application that it has."""
    places = {
        external_id: pointer("pfdDatas", external_id) for external_id, data in pfd_datas.items() if data is not None
    }
    call.check_application_ids(af_id, places)


def _check_destination(call: Call, uri: str | None) -> None:
    """Raise BadRequest if the `notificationDestination` is one that we may not call."""
    if uri is not None:
        call.service.to_afs.resolver.check_given(uri, "/notificationDestination", OPTIONAL_INCORRECT)


def _replace_with(call: Call, body: af.PfdManagement) -> _Edit:
    """The edit of a POST or PUT, which makes the transaction what `body` says."""
    new_socket_secret = secrets.token_urlsafe(_SOCKET_SECRET_BYTES)

    def edit(stored: StoredState) -> RequestedChange:
        transaction = stored.transaction.replaced(body, call.service.release.af_features, new_socket_secret)
        return RequestedChange(transaction, body["pfdDatas"], exclusive=True)

    return edit


def _if_preconditions_hold(call: Call, edit: _Edit) -> _Edit:
    """Make an edit of a whole transaction raise a 412 unless the request's If-Match and If-None-Match allow it."""
    preconditions = call.headers.preconditions
    if not preconditions.are_given:
        return edit

    def conditional_edit(stored: StoredState) -> RequestedChange:
        preconditions.check_write(transaction_tag(stored))
        return edit(stored)._replace(conditional=True)

    return conditional_edit


def _write(call: Call, target: Target, edit: _Edit) -> Reply[_WriteBody]:
    """Carry out an edit, and answer with the transaction as it then is and the reports on applications that failed."""
    link = transaction_link(call, target.af, target.transaction_id)
    result = call.service.transactions.write(target, edit, call.author(target.af), link)
    if result.refused:  # When all applications fail, the standard wants a 500 with a bare list of reports.
        return Reply(500, list(result.reports.values()), result.reports.headers)
    transaction = result.after.transaction
    if transaction.size == 0:  # The transaction has ended with its last application.
        return NO_CONTENT
    body = Presenter(call, transaction).transaction(result.after.owned, result.reports)
    return Reply(200, body, {**result.reports.headers, "ETag": transaction_tag(result.after)})
