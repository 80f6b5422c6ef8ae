"""Finding the primary by the Sentinels' votes, with models of the Sentinels."""

import multiprocessing
import threading

import pytest
import redis

from pfdf.store.connection.topology import Sentinels
from pfdf.store.connection.url import StoreAddress

PORTS = (1, 2, 3)
PRIMARY = StoreAddress("primary", 6379)


class ModelSentinel:
    """Stands for a client of one of three Sentinels, and for that client's pipeline. It reaches no server."""

    def __init__(self, port):
        self.is_down = False
        self.asking_threads = set()
        self.primary = [b"primary", b"6379"]
        self.id = b"%d" % port
        self._others = [[b"ip", b"sentinel", b"port", b"%d" % other] for other in PORTS if other != port]

    def pipeline(self, transaction):
        return self

    def execute_command(self, *_command):
        """The commands are always the same four, which `execute` answers."""

    def execute(self, raise_on_error):
        self.asking_threads.add(threading.current_thread())
        if self.is_down:
            raise redis.ConnectionError("connection refused")
        return [[b"config-epoch", b"1"], self.primary, self._others, self.id]


@pytest.fixture
def models():
    return {port: ModelSentinel(port) for port in PORTS}


@pytest.fixture
def sentinels(models):
    """The URL names only the first of the three."""
    return Sentinels([StoreAddress("sentinel", 1)], "pfdf", lambda address: models[address.port], timeout=5)


def test_sentinels_that_the_url_does_not_name_make_up_the_majority(sentinels, models):
    assert sentinels.find_primary() == PRIMARY
    models[1].is_down = True
    assert sentinels.find_primary() == PRIMARY


def test_sentinels_that_cannot_tell_their_ids_count_by_their_addresses(sentinels, models):
    for model in models.values():
        model.id = redis.ResponseError("Unknown sentinel subcommand 'myid'")
    assert sentinels.find_primary() == PRIMARY


@pytest.mark.parametrize(
    ("reply", "message"),
    [(None, "knows no master named pfdf"), (redis.ResponseError("no permission"), "no permission")],
)
def test_the_error_says_why_no_sentinel_names_the_primary(sentinels, models, reply, message):
    models[1].primary = reply
    with pytest.raises(redis.RedisError, match=message):
        sentinels.find_primary()


def test_polls_share_their_threads(sentinels, models):
    for _ in range(100):
        sentinels.find_primary()
    assert len(models[1].asking_threads) < 20


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_polls_with_threads_of_its_own(sentinels):
    for _ in range(10):  # This leaves idle threads, which the child lacks.
        sentinels.find_primary()
    child = multiprocessing.get_context("fork").Process(target=sentinels.find_primary)
    child.start()
    child.join()
    assert child.exitcode == 0
