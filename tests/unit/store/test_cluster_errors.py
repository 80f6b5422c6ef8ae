"""What the operator is told when a Cluster cannot name a primary. Its node is a model."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import redis

from pfdf.store.connection.topology import Topology


@pytest.mark.parametrize(
    ("info", "message"),
    [(b"cluster_state:fail", "the Cluster is down"), (b"cluster_state:ok", "no node of the Cluster serves our slot")],
)
def test_the_error_says_why_the_cluster_names_no_primary(monkeypatch, info, message):
    replies = {"INFO": info, "KEYSLOT": 200, "SLOTS": [[0, 100, [b"127.0.0.1", 1]]]}
    node = SimpleNamespace(execute_command=lambda _cluster, subcommand, *_: replies[subcommand])
    topology = Topology("redis+cluster://127.0.0.1:1", "{pfdf}:meta")
    monkeypatch.setattr(topology, "_cluster_node_client", lambda _: nullcontext(node))
    with pytest.raises(redis.ConnectionError, match=message):
        topology.find_primary()
