"""What the leader of deliveries saves, in the bytes that the store would hold, and what other workers make of it."""

from pfdf.admin.backlogs import Backlogs
from pfdf.domain.progress import Progress
from pfdf.domain.reports import SubscriberProgress, failure_reports
from pfdf.store.progress import decode_progress, encode_details, encode_summary


class Store:
    def __init__(self, world):
        self.world = world
        self.is_away = False
        self.is_open = False
        self.summaries = {}
        self.resends = {}
        self.progress = {}

    def come_back(self):
        self.is_away = False

    def be_led_by_an_older_node(self):
        self.progress = {name: decode_progress(summary) for name, summary in self.summaries.items()}

    def save(self, name, state):
        """Save one subscriber's state. Return how many bytes that takes."""
        progress = state.progress()
        summary = self.summaries[name] = encode_summary(progress)
        details = encode_details(progress, summary)
        self.progress[name] = decode_progress(summary, details)
        resends = self.resends.setdefault(name, set())
        for application_id, is_needed in state.pending.take_unsaved_resends().items():
            (resends.add if is_needed else resends.discard)(application_id)
        return len(summary) + len(details)

    def progress_of(self, subscription):
        return self.progress.get(subscription.id) or Progress()

    def owes(self, subscription, application_id):
        """Whether a new leader would send an application."""
        progress = self.progress_of(subscription)
        if application_id in progress.missing or application_id in self.resends.get(subscription.id, ()):
            return True
        cursor = progress.cursor if progress.replay == subscription.replay else progress.cursor._replace(bookmark=None)
        record = self.world.mirror.applications.get(application_id)
        return bool(record) and cursor.is_due(subscription, record.id, record.revision, live=bool(record.body))

    def may_judge(self, _due_at):
        return not self.is_away

    def reported_ids(self, subscription, deadline):
        subscriber = SubscriberProgress(subscription, self.progress_of(subscription))
        reports = failure_reports(deadline, [subscriber], lambda _: (), lambda _: {})
        return {application_id for report in reports for application_id in report["externalAppIds"]}

    def oldest_missing_revision(self, subscription):
        """The change from which the status counts a subscriber's lag."""
        return Backlogs(self.world.mirror).of(subscription, self.progress_of(subscription)).oldest_revision
