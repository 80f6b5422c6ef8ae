"""`AfClient` and `AsyncAfClient`, which provision PFDs as an AF does (TS 29.122 clause 5.11)."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self, cast
from urllib.parse import parse_qsl

from pfdf.client.base import AsyncClient, BlockingClient, awaitable, blocking
from pfdf.client.errors import BadArgument, ClientError
from pfdf.client.ids import ask_in_batches, distinct_ids, escape_id, id_in_link
from pfdf.client.patches import ApplicationPatch, TransactionPatch, check_application_patch, check_transaction_patch
from pfdf.client.remote import (
    AF_ROOT,
    BUSY_TIMEOUT_SECONDS,
    TIMEOUT_SECONDS,
    File,
    Remote,
    RemoteAnswer,
    Session,
    Token,
    script_remote,
)
from pfdf.client.steps import Steps
from pfdf.domain.features import AfFeature, mask
from pfdf.domain.provisioning import REASONS_HEADER
from pfdf.generated.af import FailureCode, Pfd, PfdData, PfdManagement, PfdReport

# A feature has no effect until the AF uses it, for example by giving a `notificationDestination`.
_ALL_FEATURES = mask(sum(AfFeature))

# The error statuses that may bring PfdReports in place of problem details (clauses 5.11.3.2 to 5.11.3.4).
_TRANSACTION_REPORT_STATUSES = (500,)
_APPLICATION_REPORT_STATUSES = (403, 409, 500)

_MAX_IDS_IN_MESSAGE = 10


class AfTransaction(NamedTuple):
    """A transaction, as the PFDF returned it."""

    id: str
    data: PfdManagement
    etag: str | None
    """The version to pass as `if_match`. It is None in a list of transactions, or if the PFDF has no ETags."""

    @property
    def applications(self) -> dict[str, PfdData]:
        """The transaction's applications, by id. This is short for `data["pfdDatas"]`."""
        return self.data["pfdDatas"]


class AfApplication(NamedTuple):
    """One application of a transaction, as the PFDF returned it."""

    id: str
    data: PfdData
    etag: str | None
    """The version to pass as `if_match`. It is None if the PFDF has no ETags."""


class ApplicationsRefused(ClientError):
    """The PFDF refused some or all of the applications in a write. It has stored the others."""

    failures: Mapping[str, FailureCode] = {}
    """The failure code of each refused application, by its id. `reports` says the same in the standard's form."""
    reasons: Mapping[str, str] = {}
    """The PFDF's own words on refused applications, by id. Only pfdf gives any, and only for OTHER_REASON."""
    transaction: AfTransaction | None = None
    """The transaction as it now is if part of the write was applied, and None if nothing was."""


def pfd_data(application_id: str, *pfds: Pfd, allowed_delay: int | None = None) -> PfdData:
    """Make an application from its id and its PFDs. `allowed_delay` is in how many seconds SMFs should have it."""
    application: PfdData = {"externalAppId": application_id, "pfds": _keyed_by("pfdId", pfds)}
    if allowed_delay is not None:
        application["allowedDelay"] = allowed_delay
    return application


class AfOperations:
    """The requests that one AF sends to a PFDF, and how their answers are read. Both clients run these."""

    def __init__(self, session: Session, af_id: str) -> None:
        self._session = session
        self._remote = session.remote
        self._transactions_path = f"{AF_ROOT}/{escape_id(af_id)}/transactions"

    # Transactions

    def transactions(self, application_ids: Iterable[str] | None = None) -> Steps[list[AfTransaction]]:
        """List the AF's transactions. With `application_ids`, ask only for the parts with those applications."""
        if application_ids is None:
            return (yield from self._list_transactions())

        transactions: dict[str, AfTransaction] = {}
        for part in (yield from ask_in_batches(self._list_transactions, distinct_ids(application_ids))):
            transaction = transactions.setdefault(part.id, part)
            transaction.applications.update(part.applications)
        return list(transactions.values())

    def create(self, content: Iterable[PfdData] | PfdManagement) -> Steps[AfTransaction]:
        """Create a transaction, from a list of applications or from a whole PfdManagement."""
        transaction = yield from self._write_transaction("POST", None, _transaction_body(content), if_match=None)
        if transaction is None:
            raise self._remote.unexpected("a transaction", status=204)
        return transaction

    def read(self, transaction_id: str) -> Steps[AfTransaction]:
        """Read a transaction, with all of its applications."""
        answer = yield from self._call("GET", self._path(transaction_id))
        return self._transaction_in(answer, transaction_id)

    def replace(
        self, transaction_id: str, content: Iterable[PfdData] | PfdManagement, *, if_match: str | None = None
    ) -> Steps[AfTransaction | None]:
        """Replace a transaction. Whatever `content` leaves out is removed. Returns None if the answer has no body."""
        return (yield from self._write_transaction("PUT", transaction_id, _transaction_body(content), if_match))

    def patch(
        self, transaction_id: str, changes: TransactionPatch, *, if_match: str | None = None
    ) -> Steps[AfTransaction | None]:
        """Merge `changes`, a PfdManagementPatch, into a transaction. A value of None removes that member (RFC 7396).

        Returns None if the answer has no body, as when the transaction has ended with its last application.
        """
        check_transaction_patch(changes)
        return (yield from self._write_transaction("PATCH", transaction_id, changes, if_match))

    def delete(self, transaction_id: str, *, if_match: str | None = None) -> Steps[None]:
        """Delete a transaction and its applications."""
        yield from self._call("DELETE", self._path(transaction_id), if_match=if_match)

    def delete_all(self) -> Steps[None]:
        """Delete all of the AF's transactions."""
        yield from self._call("DELETE", self._transactions_path)

    # One application

    def read_application(self, transaction_id: str, application_id: str) -> Steps[AfApplication]:
        """Read one application of a transaction."""
        answer = yield from self._call("GET", self._application_path(transaction_id, application_id))
        return self._application_in(answer, application_id)

    def replace_application(
        self, transaction_id: str, application_id: str, application: PfdData, *, if_match: str | None = None
    ) -> Steps[AfApplication | None]:
        """Replace an application that the transaction already has. Returns None if the answer has no body."""
        body = _without(application, "cachingTime")
        return (yield from self._write_application("PUT", transaction_id, application_id, body, if_match))

    def patch_application(
        self, transaction_id: str, application_id: str, changes: ApplicationPatch, *, if_match: str | None = None
    ) -> Steps[AfApplication | None]:
        """Merge `changes`, a part of a PfdData, into an application. A value of None removes that member (RFC 7396).

        Returns None if the answer has no body.
        """
        check_application_patch(changes)
        body = {"externalAppId": application_id, "pfds": {}, **changes}  # The schema requires these two.
        return (yield from self._write_application("PATCH", transaction_id, application_id, body, if_match))

    def delete_application(
        self, transaction_id: str, application_id: str, *, if_match: str | None = None
    ) -> Steps[None]:
        """Delete one application of a transaction."""
        yield from self._call("DELETE", self._application_path(transaction_id, application_id), if_match=if_match)

    # Requests and answers

    def _path(self, transaction_id: str) -> str:
        return f"{self._transactions_path}/{escape_id(transaction_id)}"

    def _application_path(self, transaction_id: str, application_id: str) -> str:
        return f"{self._path(transaction_id)}/applications/{escape_id(application_id)}"

    def _list_transactions(self, joined_ids: str = "") -> Steps[list[AfTransaction]]:
        query = f"?external-app-ids={joined_ids}" if joined_ids else ""
        answer = yield from self._call("GET", self._transactions_path + query)
        bodies = answer.body
        if not isinstance(bodies, list) or not all(_is_transaction(body) and "self" in body for body in bodies):
            raise self._remote.unexpected("a list of transactions", answer.status)
        return [AfTransaction(id_in_link(body["self"]), body, etag=None) for body in bodies]

    def _call(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        if_match: str | None = None,
        report_statuses: Collection[int] = (),
    ) -> Steps[RemoteAnswer]:
        """Send a request. Raise ApplicationsRefused if it fails with one of `report_statuses` and PfdReports."""
        headers = {}
        if if_match is not None:
            headers["If-Match"] = if_match
        if method == "PATCH":
            headers["Content-Type"] = "application/merge-patch+json"
        answer = yield from self._session.request(method, path, body, also=report_statuses, headers=headers)
        if answer.status not in report_statuses:
            return answer

        # A write to a transaction gets a list of reports, and a write to one application gets a lone report.
        reports = answer.body if isinstance(answer.body, list) else [answer.body]
        if not reports or not all(map(_is_report, reports)):
            raise self._remote.refused(answer.status, answer.body)
        raise _applications_refused(answer.status, reports, _reasons_in(answer), transaction=None)

    def _write_transaction(
        self, method: str, transaction_id: str | None, body: Mapping[str, Any], if_match: str | None
    ) -> Steps[AfTransaction | None]:
        """Send a POST, PUT or PATCH of a transaction. Only a POST has no `transaction_id`."""
        path = self._transactions_path if method == "POST" else self._path(transaction_id or "")
        answer = yield from self._call(
            method, path, body, if_match=if_match, report_statuses=_TRANSACTION_REPORT_STATUSES
        )
        if answer.status == 204:
            return None
        transaction = self._transaction_in(answer, transaction_id)
        reports: list[PfdReport] = list((transaction.data.get("pfdReports") or {}).values())
        if reports:
            raise _applications_refused(answer.status, reports, _reasons_in(answer), transaction)
        return transaction

    def _write_application(
        self, method: str, transaction_id: str, application_id: str, body: Mapping[str, Any], if_match: str | None
    ) -> Steps[AfApplication | None]:
        path = self._application_path(transaction_id, application_id)
        answer = yield from self._call(
            method, path, body, if_match=if_match, report_statuses=_APPLICATION_REPORT_STATUSES
        )
        if answer.status == 204:
            return None
        return self._application_in(answer, application_id)

    def _transaction_in(self, answer: RemoteAnswer, transaction_id: str | None) -> AfTransaction:
        """Read the transaction in an answer. The id of a new one is taken from its link."""
        if not _is_transaction(answer.body):
            raise self._remote.unexpected("a transaction", answer.status)
        if transaction_id is None:
            link = answer.headers.get("Location") or answer.body.get("self")
            if not link:
                raise self._remote.unexpected("the new transaction's link", answer.status)
            transaction_id = id_in_link(link)
        return AfTransaction(transaction_id, answer.body, answer.headers.get("ETag"))

    def _application_in(self, answer: RemoteAnswer, application_id: str) -> AfApplication:
        if not isinstance(answer.body, dict) or "pfds" not in answer.body:
            raise self._remote.unexpected("an application", answer.status)
        return AfApplication(application_id, cast(PfdData, answer.body), answer.headers.get("ETag"))


class AfClient(BlockingClient[AfOperations]):
    """Creates, reads, changes and deletes the transactions and applications of the AF whose id (scsAsId) is `af_id`.

    Every call blocks until the PFDF has answered, and raises a ClientError if it fails. A write raises
    ApplicationsRefused even if only one of its applications was refused. A write that is given an ETag as `if_match`
    raises PreconditionFailed if the resource has changed since.

    `token` is a bearer token, or a function that is called before each request and returns one. `ca`, `cert` and `key`
    are PEM files. `timeout` is for how many seconds to wait for an answer, and `busy_timeout` for how many to keep
    trying while the PFDF says that it is busy.
    """

    def __init__(
        self,
        url: str,
        af_id: str,
        *,
        token: Token | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
        timeout: float = TIMEOUT_SECONDS,
        busy_timeout: float = BUSY_TIMEOUT_SECONDS,
    ) -> None:
        remote = script_remote(url, token, ca, cert, key, timeout)
        super().__init__(remote, AfOperations(Session(remote, busy_timeout), af_id))

    @classmethod
    def for_command(cls, remote: Remote, af_id: str) -> Self:
        """Make a client from a command's options, so that its errors name flags. This is not for scripts."""
        client = cls.__new__(cls)
        BlockingClient.__init__(client, remote, AfOperations(Session(remote, BUSY_TIMEOUT_SECONDS), af_id))
        return client

    transactions = blocking(AfOperations.transactions)
    create = blocking(AfOperations.create)
    read = blocking(AfOperations.read)
    replace = blocking(AfOperations.replace)
    patch = blocking(AfOperations.patch)
    delete = blocking(AfOperations.delete)
    delete_all = blocking(AfOperations.delete_all)
    read_application = blocking(AfOperations.read_application)
    replace_application = blocking(AfOperations.replace_application)
    patch_application = blocking(AfOperations.patch_application)
    delete_application = blocking(AfOperations.delete_application)


class AsyncAfClient(AsyncClient[AfOperations]):
    """An `AfClient` for asyncio. It has the same arguments and methods, and each call is awaited."""

    def __init__(
        self,
        url: str,
        af_id: str,
        *,
        token: Token | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
        timeout: float = TIMEOUT_SECONDS,
        busy_timeout: float = BUSY_TIMEOUT_SECONDS,
    ) -> None:
        remote = script_remote(url, token, ca, cert, key, timeout)
        super().__init__(remote, AfOperations(Session(remote, busy_timeout), af_id))

    transactions = awaitable(AfOperations.transactions)
    create = awaitable(AfOperations.create)
    read = awaitable(AfOperations.read)
    replace = awaitable(AfOperations.replace)
    patch = awaitable(AfOperations.patch)
    delete = awaitable(AfOperations.delete)
    delete_all = awaitable(AfOperations.delete_all)
    read_application = awaitable(AfOperations.read_application)
    replace_application = awaitable(AfOperations.replace_application)
    patch_application = awaitable(AfOperations.patch_application)
    delete_application = awaitable(AfOperations.delete_application)


def _applications_refused(
    status: int, reports: list[PfdReport], reasons: Mapping[str, str], transaction: AfTransaction | None
) -> ApplicationsRefused:
    """Make the error for an answer with PfdReports."""
    failures = {}
    for report in reports:
        for application_id in report["externalAppIds"]:
            failures[application_id] = report["failureCode"]

    named_ids = list(failures)[:_MAX_IDS_IN_MESSAGE]
    descriptions = []
    for application_id in named_ids:
        reason = f": {reasons[application_id]}" if application_id in reasons else ""
        descriptions.append(f"{application_id!r} ({failures[application_id]}{reason})")
    if len(failures) > len(named_ids):
        descriptions.append(f"and {len(failures) - len(named_ids):,} more")
    outcome = f"the rest is stored in transaction {transaction.id}" if transaction else "nothing was changed"

    error = ApplicationsRefused(f"the PFDF refused {', '.join(descriptions)}; {outcome}", status)
    error.reports = reports
    error.failures = failures
    error.reasons = reasons
    error.transaction = transaction
    return error


def _transaction_body(content: Iterable[PfdData] | PfdManagement) -> dict[str, Any]:
    """Make the body of a POST or PUT. What was read can be written back, since read-only members are left out."""
    if not isinstance(content, Mapping):
        body: dict[str, Any] = {"pfdDatas": _keyed_by("externalAppId", content)}
    elif isinstance(content.get("pfdDatas"), Mapping):
        body = _without(content, "pfdReports")
    else:
        raise BadArgument(
            "content: expected a list of applications, or a PfdManagement whose `pfdDatas` has them by their ids"
        )
    body["pfdDatas"] = {
        application_id: _without(application, "cachingTime") for application_id, application in body["pfdDatas"].items()
    }
    body.setdefault("supportedFeatures", _ALL_FEATURES)
    return body


def _keyed_by(id_member: str, items: Iterable[Any]) -> dict[str, Any]:
    """Turn a list of PFDs or of applications into the map that the standard wants."""
    items_by_id = {}
    for item in items:
        if not isinstance(item, Mapping) or id_member not in item:
            raise BadArgument(f"expected a dictionary with `{id_member}`, but got {item!r:.80}")
        if item[id_member] in items_by_id:
            raise BadArgument(f"the {id_member} {item[id_member]!r} is given twice")
        items_by_id[item[id_member]] = item
    return items_by_id


def _without(members: Mapping[str, Any], unwanted: str) -> dict[str, Any]:
    return {name: value for name, value in members.items() if name != unwanted}


def _is_transaction(body: object) -> bool:
    return isinstance(body, dict) and isinstance(body.get("pfdDatas"), dict)


def _is_report(body: object) -> bool:
    return isinstance(body, dict) and "externalAppIds" in body and "failureCode" in body


def _reasons_in(answer: RemoteAnswer) -> dict[str, str]:
    return dict(parse_qsl(answer.headers.get(REASONS_HEADER, "")))
