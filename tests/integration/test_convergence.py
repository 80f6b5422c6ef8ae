"""Whatever is written and whatever goes wrong in delivery, at rest every SMF holds what Fetch returns."""

import time
from contextlib import ExitStack

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from pfdf.domain.features import mask
from tests.support.listener import DROP
from tests.support.parties import PullingSmf
from tests.support.server import AF, Client, application, eventually, pfd, transaction, unique

TOMBSTONE_TIME = 0.15
APPS, WHO = st.integers(0, 2), st.integers(0, 3)
CONTENTS = st.sampled_from([{"urls": ["a"]}, {"urls": ["b" * 150]}, {"domainNames": ["c"], "dnProtocol": "TLS_SNI"}])
PFDS = st.dictionaries(st.sampled_from("pqrs"), CONTENTS, min_size=1)
FAULTS = st.sampled_from(["none", "fails", "loses the answer", "reports a failure"])


class ModelSmf(PullingSmf):
    def __init__(self, url, features):
        super().__init__(Client(url), features, self._misbehave)
        self.fault = "none"

    def _misbehave(self, request):
        if self.fault == "loses the answer":
            return self.take(request) or DROP
        if self.fault == "reports a failure" and "/notifypush" not in request.target:
            self.take(request)
            failed = request.body[0]["applicationId"]
            self.held[failed] = {"half": {"pfdId": "half", "urls": ["applied"]}}
            self.stamps.pop(failed, None)
            return 200, [{"applicationId": [failed], "pfdError": {"cause": "SYSTEM_FAILURE"}}]
        return None if self.fault == "none" else 503


def machine(server):
    class Network(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.af, self.keys, self.links = unique("af"), [unique() for _ in range(3)], {}
            self.expected, self.smfs, self.stack = {}, [], ExitStack()
            self.puller = ModelSmf(server.url, 0x7F)

        @initialize(
            features=st.lists(st.integers(0, 0x7F) | st.sampled_from([0x03, 0x31, 0x7F]), min_size=4, max_size=4)
        )
        def subscribe(self, features):
            for each in features:
                self.smfs.append(smf := self.stack.enter_context(ModelSmf(server.url, each)))
                self.stack.callback(
                    server.request, "DELETE", server.subscribe(smf.uri, *self.keys, features=mask(each))
                )

        @rule(number=APPS, pfds=PFDS)
        def put(self, number, pfds):
            key = self.keys[number]
            data = application(key, *(pfd(name, **content) for name, content in pfds.items()))
            if key in self.expected:
                server.expect(200, "PUT", self.links[key], data)
            else:
                self.links[key] = server.expect(201, "POST", f"{AF}/{self.af}/transactions", transaction(data))[
                    "pfdDatas"
                ][key]["self"]
            self.expected[key] = data["pfds"]

        @rule(number=APPS, name=st.sampled_from("pqrs"), content=st.none() | CONTENTS)
        def patch(self, number, name, content):
            key = self.keys[number]
            pfds = {other: each for other, each in self.expected.get(key, {}).items() if other != name}
            if not pfds:
                return self.put(number, {"first": {"urls": [name]}})
            cleared = dict.fromkeys(["urls", "domainNames", "dnProtocol"])
            server.expect(200, "PATCH", self.links[key], {"pfds": {name: content and cleared | pfd(name, **content)}})
            self.expected[key] = pfds | ({name: pfd(name, **content)} if content else {})
            return None

        @rule(number=APPS)
        def remove(self, number):
            if self.expected.pop(self.keys[number], None):
                server.expect(204, "DELETE", self.links[self.keys[number]])

        @rule(who=WHO, fault=FAULTS)
        def change_behaviour(self, who, fault):
            self.smfs[who].fault = fault

        @rule(who=WHO, number=APPS)
        def let_a_tombstone_expire_while_an_smf_fails(self, who, number):
            self.change_behaviour(who, "fails")
            self.remove(number)
            _, link = server.add()
            server.expect(204, "DELETE", link)  # A mirror drops a tombstone once a later one has gone too,
            time.sleep(3 * TOMBSTONE_TIME)
            server.add()  # and learns of that with the next write.

        @rule()
        def pull(self):
            self.puller.pull(self.keys)
            assert self.puller.held == self.expected

        def teardown(self):
            with self.stack:
                self.pull()
                assert server.held(self.keys) == self.expected
                for smf in self.smfs:
                    smf.fault = "none"
                fetched = [server.held(self.keys, mask(smf.features)) for smf in self.smfs]
                eventually(lambda: [smf.held for smf in self.smfs] == fetched, 40, lambda: [vars(s) for s in self.smfs])

    return Network


@pytest.mark.parametrize("options", [{"notify_mode": "content"}, {"notify_mode": "auto", "push_above_bytes": 200}])
@pytest.mark.long
def test_every_smf_ends_up_with_what_fetch_returns(start, options):
    server = start(tombstone_time=TOMBSTONE_TIME, workers=2, **options)
    run_state_machine_as_test(machine(server), settings=settings(max_examples=12, stateful_step_count=30))
