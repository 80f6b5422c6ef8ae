"""The layout of the store. docs/architecture.md describes it."""

FORMAT = 1


class Keys:
    """All keys share one hash tag, so a Redis Cluster keeps them together and scripts may use them all."""

    def __init__(self, name: str) -> None:
        self.prefix = f"{{{name}}}:"
        self.meta = self.prefix + "meta"  # hash: format, head, watermarks, our identities
        self.records = self.prefix + "records"  # hash: record name -> "<revision> <content>"
        self.changed = self.prefix + "changed"  # sorted set: each record's name by its revision
        self.removed = self.prefix + "removed"  # sorted set: the same for tombstones alone
        self.log = self.prefix + "log"  # stream: the latest heads, to wake replicas and to prove descent
        self.owners = self.prefix + "owners"  # hash: external application id -> internal id
        self.counts = self.prefix + "counts"  # hash: what quotas and caps count
        self.progress = self.prefix + "progress"  # hash: subscription id -> its progress
        self.progress_details = self.prefix + "progress-details"  # hash: the same, what older nodes cannot read
        self.leases = self.prefix + "leases"  # hash: who holds each duty, and until when
        self.notes = self.prefix + "notes"  # hash: what peers gave us to remember
        self.unconfirmed = (
            self.prefix + "unconfirmed"
        )  # hash: fingerprint -> a subscription that got no 201 yet, and until when
        self.notices = self.prefix + "notices"  # stream: the start and end of jobs that keep the store busy

    def members(self, transaction_id: str) -> str:
        """Set: the external ids of a transaction's applications."""
        return f"{self.prefix}members:{transaction_id}"

    def transactions(self, af: str) -> str:
        """Set: the ids of an AF's transactions."""
        return f"{self.prefix}transactions:{af}"

    def history(self, record_name: str) -> str:
        """List: an application's earlier records, newest first. `lua/history.lua` has the keys that count them."""
        return f"{self.prefix}history:{record_name}"

    def resends(self, subscription_id: str) -> str:
        """Set: the applications that a subscriber is to be sent again, since an earlier request may yet land."""
        return f"{self.prefix}doubts:{subscription_id}"

    def pulled(self, consumer: str) -> str:
        """Hash: the revision of each application that a retrieval pull last gave a consumer."""
        return f"{self.prefix}pulled:{consumer}"

    def rate(self, client: str) -> str:
        return f"{self.prefix}rate:{client}"
