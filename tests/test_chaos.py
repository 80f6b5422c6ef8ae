from tests.chaos import chaos, failed


def test_a_short_chaos_loses_nothing(tmp_path):
    result = chaos(tmp_path, faults=4, seed=1)
    assert result["faults"].keys() == {"worker", "node", "store", "failover"}
    assert result["acknowledged writes"] >= 40
    assert not failed(result), result
