"""The load of one node."""

import pytest

from pfdf.peers.load import node_load


@pytest.mark.parametrize(
    ("busy_cores", "worker_count", "core_count", "load"),
    [(1, 2, 8, 50), (1, 8, 4, 25), (2.6, 2, 8, 100), (0, 2, 2, 0), (0, 0, 2, 0)],
)
def test_a_nodes_load_is_its_share_of_the_cores_that_its_workers_can_use(busy_cores, worker_count, core_count, load):
    assert node_load(busy_cores, worker_count, core_count) == load
