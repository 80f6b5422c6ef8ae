"""What subscribers' backlogs add to the cost of a scrape and of a write."""

from tests.support.backlogs import bytes_for_a_small_write, scrape_with_backlogs
from tests.support.stores import DURABLE, Redis


def run(rig):
    store = rig.enter_context(Redis(rig.path(), *DURABLE))
    scrape = scrape_with_backlogs(rig.server, store, smf_count=200, application_count=100_000)
    rig.judge("200 SMFs are 100,000 applications behind: one scrape, in s", scrape.seconds, at_most=1)
    rig.judge("  the worker's growth, in MB", scrape.growth, at_most=15)

    store = rig.enter_context(Redis(rig.path(), *DURABLE))
    size = bytes_for_a_small_write(rig.server, rig, store, smf_count=5, application_count=3000)
    rig.judge("5 SMFs have refused 3,000: kB to the store for one small write", size / 1000, at_most=20)
