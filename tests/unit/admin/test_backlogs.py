"""Backlogs that are counted all at once have the sizes that a plain count gives."""

import random

import pytest

from pfdf.admin.backlogs import find_backlogs
from pfdf.domain.application import Application, Stamp
from pfdf.domain.progress import LAST_PLACE, Cursor, MissingApplication, Progress, place_of
from pfdf.domain.reports import SubscriberProgress
from pfdf.domain.subscription import Subscription
from pfdf.store import records
from pfdf.store.mirror import Mirror

IDS = [f"app{number}" for number in range(200)]
HEAD = 120


def random_mirror(chance):
    mirror = Mirror()
    for revision in range(2, HEAD + 1):
        for application_id in chance.sample(IDS, 3):
            entry = mirror.applications.get(application_id)
            old = entry.application() if entry else Application(application_id)
            pfds = {} if chance.random() < 0.3 else {"p": {"pfdId": "p", "urls": [str(revision)]}}
            new = old.provision(pfds, None, Stamp("af"))
            if new is not old:
                mirror.apply([(records.name_of(new), b"%d %b" % (revision, records.encode(new)))])
    return mirror


def random_subscriber(chance):
    def revision():
        return chance.choice([1, HEAD, chance.randint(1, HEAD), chance.randint(1, HEAD)])

    named = {each: revision() for each in chance.sample(IDS, chance.choice([0, 0, 5, 80]))}
    others = None if named and chance.random() < 0.5 else revision()
    subscription = Subscription("id", named=named, others=others, replay=chance.choice([None, None, revision()]))

    cursor = Cursor(chance.choice([0, revision()]))
    for _ in range(chance.choice([0, 1, 5, 40])):
        after_place, last_place = sorted(chance.sample([0, LAST_PLACE, *map(place_of, chance.sample(IDS, 8))], 2))
        cursor = cursor.moved(after_place, last_place, revision())

    missing_ids = filter(subscription.covers, chance.sample([*IDS, "forgotten"], chance.choice([0, 3, 60])))
    missing = dict.fromkeys(missing_ids, MissingApplication("", 1, 2))
    return SubscriberProgress(subscription, Progress(cursor, missing, len(missing), 2 if missing else 0))


def lacking_ids(mirror, subscription, progress):
    return progress.missing.keys() | {
        entry.id
        for entry in mirror.applications.values()
        if progress.cursor.is_due(subscription, entry.id, entry.revision, live=bool(entry.body))
    }


@pytest.mark.parametrize("seed", range(10))
def test_each_backlog_has_the_size_that_a_plain_count_gives(seed):
    chance = random.Random(seed)
    mirror = random_mirror(chance)
    subscribers = [random_subscriber(chance) for _ in range(40)]
    sizes = [len(lacking_ids(mirror, *subscriber)) for subscriber in subscribers]
    assert min(sizes) < 50 < max(sizes)

    backlogs = find_backlogs(mirror, subscribers)
    assert [backlog.size for backlog in backlogs] == sizes
    assert [backlog.oldest_revision is None for backlog in backlogs] == [size == 0 for size in sizes]
