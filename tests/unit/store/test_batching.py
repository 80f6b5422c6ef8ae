"""How threads share round trips to the store."""

import threading
from concurrent.futures import ThreadPoolExecutor

from pfdf.store.connection.round_trips import Batcher
from tests.support.server import eventually


def send_behind_a_slow_one(first_reply):
    """Send one command, and five more while that is on its way. Return the batches, and what each thread got."""
    batcher = Batcher()
    batches = []
    may_answer = threading.Event()

    def send_batch(commands):
        batches.append([name for (name,) in commands])
        assert may_answer.wait(20)
        return first_reply() if len(batches) == 1 else [name.upper() for (name,) in commands]

    with ThreadPoolExecutor(6) as pool:
        sendings = []
        for name in "abcdef":
            sendings.append(pool.submit(batcher.send, (name,), send_batch))
            eventually(lambda: batches and len(batcher._requests) == len(sendings))
        may_answer.set()
        replies = [sending.result(20) for sending in sendings]
    assert batcher.send(("g",), send_batch) == "G"
    return batches, replies


def test_commands_that_come_during_a_round_trip_share_the_next_and_each_gets_its_own_reply():
    batches, replies = send_behind_a_slow_one(lambda: ["A"])
    assert batches == [["a"], list("bcdef"), ["g"]]
    assert replies == list("ABCDEF")


def test_the_refusal_of_one_command_is_its_own():
    refusal = ValueError("refused")
    _, replies = send_behind_a_slow_one(lambda: [refusal])
    assert replies == [refusal, *"BCDEF"]


def test_a_failed_connection_also_fails_those_that_wait_and_they_are_never_sent():
    failure = TimeoutError()

    def fail():
        raise failure

    batches, replies = send_behind_a_slow_one(fail)
    assert batches == [["a"], ["g"]]
    assert replies == [failure] * 6
