"""The age of a revision, whether the store's clock is right or wrong."""

from pfdf.domain.timeline import Timeline


def timeline_of(first_revision, second_revision):
    """They arrive at 10 s and 20 s of the monotonic clock, which are 1,010 s and 1,020 s by the time of day."""
    timeline = Timeline()
    timeline.record_arrival(first_revision, 9, 10, 1010)
    timeline.record_arrival(second_revision, 10, 20, 1020)
    return timeline


def test_with_a_right_clock_each_revision_tells_its_own_time():
    timeline = timeline_of(1_010_000, 1_020_000)
    assert timeline.age_seconds(1_012_000, 30) == 18
    assert timeline.last_revision_before(15) == 1_015_000


def test_revisions_in_the_future_are_as_old_as_their_arrival():
    timeline = timeline_of(9_000_000, 9_000_001)
    assert timeline.age_seconds(9_000_000, 30) == 20
    assert timeline.age_seconds(9_000_001, 30) == 10
    assert timeline.last_revision_before(15) == 9_000_000
