"""What the leader of deliveries saves, in the bytes that the store would hold, and what other workers make of it."""

from dataclasses import replace

from pfdf.admin.backlogs import find_backlogs
from pfdf.delivery.saver import LISTED_COUNT
from pfdf.domain.progress import Progress
from pfdf.domain.reports import SubscriberProgress, failure_reports
from pfdf.store.progress import decode_progress, encode_details, encode_summary


class Store:
    def __init__(self, world):
        self.world = world
        self.is_away = False
        self.is_open = False
        self.fresh_at = 0
        self.summaries = {}
        self.pending = {}
        self.progress = {}
        self.cut_short = set()  # The subscribers of whose missing applications an older node has seen only some.

    def come_back(self):
        self.is_away = False

    def be_led_by_an_older_node(self):
        """It knows only the summaries, and the ids of what is pending."""
        self.cut_short |= {name for name, each in self.progress.items() if each.missing_count > LISTED_COUNT}
        self.progress = {name: decode_progress(summary) for name, summary in self.summaries.items()}
        self.world.counts["older leaders"] += 1

    def save(self, name, update):
        """Save an update for one subscriber. Return about how many bytes that takes."""
        summary = self.summaries[name] = encode_summary(update.progress)
        details = encode_details(update.progress, summary)
        pending = self.pending[name] = {} if update.is_whole else self.pending[name]
        pending |= update.pending
        for application_id in update.ended_ids:
            pending.pop(application_id, None)
        missing = {application_id: value for application_id, value in pending.items() if value}
        self.progress[name] = replace(decode_progress(summary, details), missing=missing)
        return len(summary) + len(details) + len(f"{update.pending}{update.ended_ids}")

    def subscriber(self, subscription):
        return SubscriberProgress(subscription, self.progress.get(subscription.id) or Progress())

    def owes(self, subscription, application_id):
        """Whether a new leader would send an application."""
        if application_id in self.pending.get(subscription.id, ()):
            return True
        cursor = self.subscriber(subscription).progress.cursor
        record = self.world.mirror.applications.get(application_id)
        return bool(record) and cursor.is_due(subscription, record.id, record.revision, live=bool(record.body))

    def may_judge(self, due_at):
        return not self.is_away and self.fresh_at >= due_at

    def reported_ids(self, subscription, deadline):
        reports = failure_reports(deadline, [self.subscriber(subscription)], lambda _: (), lambda _: {})
        return {application_id for report in reports for application_id in report["externalAppIds"]}

    def oldest_missing_revision(self, subscription):
        """The change from which the status counts a subscriber's lag."""
        (backlog,) = find_backlogs(self.world.mirror, [self.subscriber(subscription)])
        return backlog.oldest_revision
