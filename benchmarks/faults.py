"""How long failures are felt: the worst of three."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

from tests.support.parties import Smf
from tests.support.server import AF, Client, application, eventually, transaction, unique
from tests.support.stores import DURABLE, Redis


def run(rig):
    store, smf = rig.enter_context(Redis(rig.path(), *DURABLE)), rig.enter_context(Smf(release=None))
    node = rig.server(redis_url=store.url)
    node.subscribe(smf.uri)
    refusals, takeovers = [], []
    for _ in range(3):
        store.process.send_signal(signal.SIGSTOP)
        with ThreadPoolExecutor(50) as pool:
            refusals += pool.map(time_to_refusal, [node.url] * 50)
        store.process.send_signal(signal.SIGCONT)

        successor = rig.server(redis_url=store.url)
        delivered(successor, smf)
        os.kill(node.workers()[0], signal.SIGKILL)
        node.stop(signal.SIGKILL)
        takeovers.append(delivered(node := successor, smf))
    rig.judge("seconds until 50 writes at a hung store all have their 503", max(refusals), at_most=2)
    rig.judge("seconds from a node's death until another delivers", max(takeovers), at_most=10)


def time_to_refusal(url):
    began = time.monotonic()
    Client(url, release=None).expect(503, "POST", f"{AF}/af/transactions", transaction(application(unique())))
    return time.monotonic() - began


def delivered(node, smf):
    began, (key, _) = time.monotonic(), node.add()
    eventually(lambda: key in smf.held, 60)
    return time.monotonic() - began
