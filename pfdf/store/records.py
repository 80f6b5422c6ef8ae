"""Turns the domain's values into the records that the store holds, and back. This is format 1.

A record's name is its kind followed by its id, such as `a:video`. The record itself is `<revision> <content>`, where
the revision is the number of the write that stored it. `lua/commit.lua` chooses the revision and puts it in front, so
the content cannot contain it. Wherever the content means the record's own revision it has the placeholder
NEXT_REVISION, which is 0, and decoding fills the revision in.

- An application's content is two lines of JSON: its bookkeeping, and then the very bytes of a plain Fetch answer.
- The content of any other value is its dataclass as JSON. **So the fields of Transaction, Subscription, Deadline and
  Message are part of the format.** Older nodes share the store, and fail on a field that is renamed or added.
- A tombstone is the record of something that was removed. An application's has an empty second line, and any other
  has no content at all.

A subscription's `routing_binding` came after format 1 was released, so it is stored where older nodes pass over it:

    {"id":{"routing_binding":"bl=nf-set; nfset=set1"},
    "id":"83271c1f","notify_uri":"http://smf1/notify", ...}

Those nodes read both lines as one JSON object, in which the second `id` replaces the first. Add any further field in
the same way. The first line is left out if none of these later fields is set.
"""

from collections.abc import Callable
from dataclasses import fields as dataclass_fields
from typing import Any

import orjson

from pfdf.domain.application import Application, Owner
from pfdf.domain.features import AfFeature, SmfFeature
from pfdf.domain.reports import Deadline, Message
from pfdf.domain.revisions import NEXT_REVISION
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction

Value = Application | Transaction | Subscription | Deadline | Message
"""Anything that is stored as a record."""

NameAndRecord = tuple[str, bytes]
"""A plain tuple, because each worker reads one for every record in the store."""

# The kinds of record. Each is the start of its records' names.
APPLICATION = "a:"
TRANSACTION = "t:"
SUBSCRIPTION = "s:"
DEADLINE = "d:"
MESSAGE = "m:"

KIND_LENGTH = 2

_LATER_SUBSCRIPTION_FIELDS = ("routing_binding",)
_LATER_FIELDS_START = b'{"id":'
_LATER_FIELDS_END = b",\n"

_KIND_BY_TYPE: dict[type[Value], str] = {
    Application: APPLICATION,
    Transaction: TRANSACTION,
    Subscription: SUBSCRIPTION,
    Deadline: DEADLINE,
    Message: MESSAGE,
}


def name_of(value: Value) -> str:
    """The name of the record that holds this value."""
    return _KIND_BY_TYPE[type(value)] + value.id


def split(record: bytes) -> tuple[int, bytes]:
    """A record's revision and its content."""
    revision, _, content = record.partition(b" ")
    return int(revision), content


def is_tombstone(record: bytes) -> bool:
    """Whether this is the record of something removed: it ends right after the revision, or after its first line."""
    return record.endswith((b" ", b"\n"))


def encode(value: Value) -> bytes:
    """The content of a value's record."""
    if isinstance(value, Subscription):
        return _encode_subscription(value)
    if not isinstance(value, Application):
        return orjson.dumps(value)

    # `touched` has the revision that last changed or removed each PFD. To save room, the existing PFDs that have the
    # application's latest revision are left out, and `decode_application` puts them back.
    touched = {
        pfd_id: revision
        for pfd_id, revision in value.touched.items()
        if revision != value.revision or pfd_id not in value.pfds
    }
    bookkeeping = {
        "revisions": value.revisions,
        "touched": touched,
        "owner": tuple(value.owner) if value.owner else None,
        "author": value.author,
        "edited": value.edited,
    }
    return orjson.dumps(bookkeeping) + b"\n" + plain_fetch_answer(value)


def plain_fetch_answer(application: Application) -> bytes:
    """The second line of an application's record. It is empty if the application has no PFDs."""
    if not application.pfds:
        return b""
    return orjson.dumps({"applicationId": application.id, "pfds": list(application.pfds.values())})


def decode(name: str, record: bytes | None) -> Any:
    """The value in a record. Its type follows from the kind in the name.

    A missing record or a tombstone gives an Application without PFDs, and None for every other kind.
    """
    if name.startswith(APPLICATION):
        return decode_application(name[KIND_LENGTH:], record)
    if not record:
        return None
    record_revision, content = split(record)
    if not content:
        return None

    fields = orjson.loads(content) | _later_fields(content)
    if "revision" in fields:
        fields["revision"] = fields["revision"] or record_revision
    decoder = _DECODERS[name[:KIND_LENGTH]]
    return decoder(fields, record_revision)


def decode_application(application_id: str, record: bytes | None) -> Application:
    """The application in a record. It has no PFDs if the record is missing or a tombstone."""
    if not record:
        return Application(application_id)
    record_revision, content = split(record)
    first_line, _, fetch_answer = content.partition(b"\n")
    bookkeeping = orjson.loads(first_line)
    pfds = {pfd["pfdId"]: pfd for pfd in orjson.loads(fetch_answer)["pfds"]} if fetch_answer else {}

    # Each `or` below replaces NEXT_REVISION. It is not a function, since this runs for every application read.
    revisions = tuple(revision or record_revision for revision in bookkeeping["revisions"])
    touched = dict.fromkeys(pfds, revisions[-1])
    for pfd_id, revision in bookkeeping["touched"].items():
        touched[pfd_id] = revision or record_revision
    edited = bookkeeping["edited"] or record_revision

    owner = Owner(*bookkeeping["owner"]) if bookkeeping["owner"] else None
    return Application(application_id, pfds, touched, revisions, owner, bookkeeping["author"], edited)


def _encode_subscription(subscription: Subscription) -> bytes:
    fields = {field.name: getattr(subscription, field.name) for field in dataclass_fields(subscription)}
    later_fields = {}
    for name in _LATER_SUBSCRIPTION_FIELDS:
        later_fields[name] = fields.pop(name)
    content = orjson.dumps(fields)
    if not any(later_fields.values()):
        return content
    first_line = _LATER_FIELDS_START + orjson.dumps(later_fields) + _LATER_FIELDS_END
    return first_line + content.removeprefix(b"{")


def _later_fields(content: bytes) -> dict[str, Any]:
    """The fields in a record's first line, if it has two. Those that only a later pfdf knows are left out."""
    first_line, has_two_lines, _ = content.partition(_LATER_FIELDS_END)
    if not has_two_lines:
        return {}
    fields = orjson.loads(first_line.removeprefix(_LATER_FIELDS_START))
    return {name: value for name, value in fields.items() if name in _LATER_SUBSCRIPTION_FIELDS}


def _decode_transaction(fields: dict[str, Any], _record_revision: int) -> Transaction:
    fields["features"] = AfFeature(fields["features"])
    return Transaction(**fields)


def _decode_subscription(fields: dict[str, Any], record_revision: int) -> Subscription:
    fields["features"] = SmfFeature(fields["features"])
    fields["named"] = {application_id: start or record_revision for application_id, start in fields["named"].items()}
    for name in ("others", "replay"):
        if fields[name] == NEXT_REVISION:
            fields[name] = record_revision
    return Subscription(**fields)


def _decode_deadline(fields: dict[str, Any], _record_revision: int) -> Deadline:
    return Deadline(**fields)


def _decode_message(fields: dict[str, Any], _record_revision: int) -> Message:
    return Message(**fields)


_DECODERS: dict[str, Callable[[dict[str, Any], int], Value]] = {
    TRANSACTION: _decode_transaction,
    SUBSCRIPTION: _decode_subscription,
    DEADLINE: _decode_deadline,
    MESSAGE: _decode_message,
}


def encode_to_keep(value: object) -> bytes:
    """Encode JSON that stays in memory. Each result of orjson holds 4 kB however short it is, so this copies it."""
    return bytes(memoryview(orjson.dumps(value)))
