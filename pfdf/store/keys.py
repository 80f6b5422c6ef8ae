"""The names of all Redis keys that pfdf uses, and what each holds.

Nodes of different releases share one store, so none of the stored names may change.

`log.py` explains revisions, heads and tombstones.
"""

from typing import NamedTuple

FORMAT = 1
"""The version of the layout and of the records' encoding. pfdf refuses a store or a backup with a higher one."""

SUBSCRIPTION_COUNT = "subscriptions"
"""The field of the hash `counts` that has the number of subscriptions."""


class UsageFields(NamedTuple):
    """The two fields of the hash `counts` that say how much of its quota an AF uses."""

    applications: str
    pfds: str


def usage_fields(af: str) -> UsageFields:
    return UsageFields(f"applications:{af}", f"pfds:{af}")


class Keys:
    """The keys of one PFDF, which all start with `{name}:`.

    The braces make that a hash tag, so a Redis Cluster keeps the keys together and one script may use them all.
    A script must still declare each key that it touches.
    """

    def __init__(self, name: str) -> None:
        self.prefix = f"{{{name}}}:"

        self.meta = self.prefix + "meta"
        """A hash of facts about the whole store, such as its `format` and this PFDF's identities.

        Three fields describe the change log. `head` stands for the latest write, `trimmed` is the last revision that
        has been dropped from `log`, and `pruned` is the revision of the last tombstone that has been dropped.
        """
        self.records = self.prefix + "records"
        """A hash of all records by their names. `records.py` has the encoding."""
        self.changed = self.prefix + "changed"
        """The change log: a sorted set of all records' names, each scored by the revision that last wrote it."""
        self.removed = self.prefix + "removed"
        """A sorted set like `changed`, of the tombstones alone."""
        self.log = self.prefix + "log"
        """A stream of the latest heads. Each new one wakes the workers, which then update their copies of the records.

        If a recent head that a worker has seen is not in it, the store has lost writes, as it may in a failover.
        """
        self.owners = self.prefix + "owners"
        """A hash that gives, for each external application id that an AF owns, the id that SMFs use."""
        self.counts = self.prefix + "counts"
        """A hash of counters, mainly for the AFs' quotas and the cap on subscriptions."""
        self.progress = self.prefix + "progress"
        """A hash of each subscriber's progress, by subscription id."""
        self.progress_details = self.prefix + "progress-details"
        """A hash like `progress`, with the parts that older nodes cannot read."""
        self.leases = self.prefix + "leases"
        """A hash that says which worker runs each background task, and until when. See `leases.py`."""
        self.notes = self.prefix + "notes"
        """A hash of short texts about peers, such as the URI of our subscription at the NWDAF."""
        self.unconfirmed = self.prefix + "unconfirmed"
        """A hash of the subscriptions whose SMFs may not have got their 201, by the subscription's fingerprint."""
        self.notices = self.prefix + "notices"
        """A stream that announces the start and the end of each job that keeps the store busy."""
        self.history_sizes = self.prefix + "history-sizes"
        """A hash of the bytes in each application's history. `lua/history.lua` describes this account."""
        self.history_ages = self.prefix + "history-ages"
        """A sorted set of the applications that have a history, each scored by its revision at the last count."""
        self.absent = self.prefix + "absent"
        """A key that never exists. A script that declares it is refused whole while a Cluster moves our slot.

        During a move, the server starts a script only if it has all the declared keys. But it also refuses each command
        in the script whose key it lacks by then. So a script that empties a set and fills it again would stop halfway.
        """
        self.history_account = (self.meta, self.changed, self.history_sizes, self.history_ages, self.absent)
        """The first keys of each script that includes `lua/history.lua`, in the order that it expects."""

    def members(self, transaction_id: str) -> str:
        """The set of the external ids of a transaction's applications."""
        return f"{self.prefix}members:{transaction_id}"

    def transactions(self, af: str) -> str:
        """The set of the ids of an AF's transactions."""
        return f"{self.prefix}transactions:{af}"

    def history(self, record_name: str) -> str:
        """The list of an application's earlier records, newest first."""
        return f"{self.prefix}history:{record_name}"

    def resends(self, subscription_id: str) -> str:
        """The set of a subscriber's pending applications: those that it is to be sent again."""
        return f"{self.prefix}doubts:{subscription_id}"

    def missing(self, subscription_id: str) -> str:
        """The hash of those pending applications that a subscriber lacks, with why and since when."""
        return f"{self.prefix}missing:{subscription_id}"

    def pulled(self, consumer: str) -> str:
        """The hash of the revision of each application that a retrieval pull last gave a consumer."""
        return f"{self.prefix}pulled:{consumer}"

    def rate(self, client: str) -> str:
        """The string with the time at which a client has its whole allowance of requests again."""
        return f"{self.prefix}rate:{client}"
