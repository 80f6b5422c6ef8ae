import pytest

from tests.chaos.model import judge
from tests.chaos.run import chaos


@pytest.mark.parametrize("setup", ["sentinel", "cluster"])
@pytest.mark.long
def test_a_short_chaos_loses_nothing(tmp_path, setup):
    counts, violations = judge(chaos(tmp_path, setup, faults=8, seed=1))
    assert not violations
    assert (counts["faults"], counts["of which overlapped"] > 0, counts["acknowledged writes"] >= 10) == (8, True, True)
