"""The waits between retries."""

from pfdf.domain.backoff import backoff


def test_retries_start_within_a_second_vary_and_are_capped():
    assert all(sum(map(backoff, (1, 2, 3))) < 1 for _ in range(100))
    late = {backoff(failures) for failures in range(10, 5000)}
    assert 15 <= min(late) < max(late) <= 30
