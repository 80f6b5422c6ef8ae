"""How values are stored: format 1.

A record is `<revision> <content>`, named `<kind>:<id>`. The store puts the revision in front, so within the
content 0 stands for it. The content is JSON, or nothing in a tombstone. An application has two lines of JSON:
its bookkeeping, then the very bytes of a plain Fetch answer, which a tombstone lacks.
"""

from collections.abc import Callable
from typing import Any

import orjson

from pfdf.domain.application import Application, Owner
from pfdf.domain.features import AfFeature, SmfFeature
from pfdf.domain.reports import Deadline, Message
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction

Value = Application | Transaction | Subscription | Deadline | Message

APPLICATION, TRANSACTION, SUBSCRIPTION, DEADLINE, MESSAGE = "a:", "t:", "s:", "d:", "m:"
KINDS: dict[type, str] = {
    Application: APPLICATION,
    Transaction: TRANSACTION,
    Subscription: SUBSCRIPTION,
    Deadline: DEADLINE,
    Message: MESSAGE,
}


def name_of(value: Value) -> str:
    return KINDS[type(value)] + value.id


def encode(value: Value) -> bytes:
    if not isinstance(value, Application):
        return orjson.dumps(value)
    bookkeeping = {
        "revisions": value.revisions,
        "touched": {key: at for key, at in value.touched.items() if at != value.revision or key not in value.pfds},
        "owner": value.owner and tuple(value.owner),
        "author": value.author,
        "edited": value.edited,
    }
    body = orjson.dumps({"applicationId": value.id, "pfds": list(value.pfds.values())}) if value.pfds else b""
    return orjson.dumps(bookkeeping) + b"\n" + body


def split(record: bytes) -> tuple[int, bytes]:
    revision, _, content = record.partition(b" ")
    return int(revision), content


def decode_application(application_id: str, record: bytes | None) -> Application:
    if not record:
        return Application(application_id)
    written, content = split(record)
    head, _, body = content.partition(b"\n")
    stored = orjson.loads(head)
    pfds = {pfd["pfdId"]: pfd for pfd in orjson.loads(body)["pfds"]} if body else {}
    revisions = tuple(revision or written for revision in stored["revisions"])
    touched = dict.fromkeys(pfds, revisions[-1]) | {key: at or written for key, at in stored["touched"].items()}
    owner = stored["owner"] and Owner(*stored["owner"])
    return Application(application_id, pfds, touched, revisions, owner, stored["author"], stored["edited"] or written)


def decode(name: str, record: bytes | None) -> Any:
    """The value of a record of any kind. An application always has one; of the others, a tombstone gives None."""
    if name.startswith(APPLICATION):
        return decode_application(name[2:], record)
    written, content = split(record or b"0 ")
    if not content:
        return None
    stored = orjson.loads(content)
    if "revision" in stored:
        stored["revision"] = stored["revision"] or written
    return _DECODERS[name[:2]](stored, written)


def _subscription(stored: dict[str, Any], written: int) -> Subscription:
    stored["features"] = SmfFeature(stored["features"])
    stored["named"] = {key: at or written for key, at in stored["named"].items()}
    stored |= {member: written for member in ("others", "replay") if stored[member] == 0}
    return Subscription(**stored)


_DECODERS: dict[str, Callable[[dict[str, Any], int], Value]] = {
    TRANSACTION: lambda stored, _: Transaction(**{**stored, "features": AfFeature(stored["features"])}),
    SUBSCRIPTION: _subscription,
    DEADLINE: lambda stored, _: Deadline(**stored),
    MESSAGE: lambda stored, _: Message(**stored),
}
