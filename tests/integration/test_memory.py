"""One request's memory follows its size."""

from tests.support import memory


def test_a_body_full_of_faults_takes_no_memory_for_each(start):
    assert memory.for_a_body_full_of_faults(start(release=None), 50_000) < 40


def test_a_pull_of_unknown_ids_takes_little_for_each(start):
    assert memory.for_a_pull_of_unknown_ids(start(release=None), 25_000) < 60


def test_fetches_that_nobody_reads_do_not_pile_up(start):
    assert memory.for_fetches_that_nobody_reads(start(release=None), 30) < 100
