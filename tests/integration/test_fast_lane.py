"""The fast lane cannot be told from the handlers."""

import gzip
import http.client
import json
from contextlib import closing
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf.domain.application import Stamp
from pfdf.service import make_store
from pfdf.settings import Settings
from tests.support.official import reference_folder
from tests.support.server import SMF, application, pfd

KNOWN = ["plain", "sni", "suggested", "changing", "a b&c/d", "plain,sni", "é", "mentions", "partialpull"]
IDS = st.sampled_from([*KNOWN, "removed", "unknown", "", "sni,unknown"]).map(lambda key: quote(key, safe=""))
IDS |= st.sampled_from(["%FF", "%", "a+b%26c%2Fd", "pl%61in", "."])
LISTS = st.lists(st.lists(IDS, min_size=1, max_size=4).map(lambda ids: "application-ids=" + ",".join(ids)), max_size=2)
MASKS = st.integers(0, 0xFF).map("{:x}".format) | st.sampled_from(["", "7F", "z", "%37"])
EXTRAS = st.lists(MASKS.map("supported-features={}".format) | st.sampled_from(["x=1", "", "%FF"]), max_size=2)
JSON = {"Content-Type": "application/json"}
HEADERS = st.sampled_from([{}, {}, {"Accept": "*/*"}, {"Accept": "text/html"}, {"Content-Type": "text/plain"}])


def raw(server, method, target, headers, body=None):
    with closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
        connection.request(method, target, body, headers)
        answer = connection.getresponse()
        return answer.status, sorted(item for item in answer.getheaders() if item[0] != "date"), answer.read()


def check_same_when_conditional(fast, slow, target):
    """Both ways give one ETag for the target, and judge conditions alike."""
    tag = dict(raw(slow, "GET", target, {})[1])["etag"]
    cases = [
        ({"If-None-Match": tag}, 304),
        ({"If-None-Match": '"other"'}, 200),
        ({"If-None-Match": "unquoted"}, 400),
        ({"If-Match": tag}, 412 if tag.startswith("W/") else 200),
        ({"If-Match": '"other"', "If-None-Match": tag}, 412),
    ]
    for headers, status in cases:
        before, handled, after = (raw(server, "GET", target, headers) for server in (fast, slow, fast))
        assert handled in (before, after)  # This compares all headers, and so the ETag too.
        assert handled[0] == status


@pytest.mark.parametrize(
    ("release", "options"),
    [
        (None, {}),
        (None, {"caching_time": 60, "caching_times": {"sni": 0}}),
        ("Rel-15", {"caching_times": {"plain": 5}}),
        ("Rel-16", {}),
        ("Rel-17", {"caching_time": 1}),
        ("Rel-18", {}),
    ],
)
def test_on_and_off_give_the_same_status_headers_and_body(start, release, options):
    writer = start()
    shared = {"redis_url": f"unix://{writer.store_socket}", **options}
    shared |= {"specs": reference_folder() / release} if release else {}
    fast, slow = start(**shared), start(fast_fetch=False, **shared)
    special = {"sni": {**pfd(), "dnProtocol": "TLS_SNI"}, "mentions": pfd(urls=['"dnProtocol"'])}
    datas = writer.provision(*(application(key, special.get(key, pfd())) for key in (*KNOWN, "removed")))["pfdDatas"]
    writer.expect(204, "DELETE", datas["removed"]["self"])
    suggest(shared["redis_url"], "suggested")
    writer.add(pfd(urls=["x" * 300_000]), app_id="large")  # Its answer is sent in pieces.
    statuses, pulls = set(), set()

    @settings(max_examples=150)
    @given(st.sampled_from(["GET"] * 9 + ["POST"]), st.none() | IDS, LISTS, EXTRAS, HEADERS, st.integers(0, 9))
    def same(method, key, lists, extras, headers, change):
        if change < 2:
            writer.expect(200, "PUT", datas["changing"]["self"], application("changing", pfd(str(change))))
        target = f"{SMF}/applications{'' if key is None else '/' + key}?{'&'.join(lists + extras)}"
        before, handled, after = (raw(server, method, target, headers) for server in (fast, slow, fast))
        assert handled in (before, after)  # `cachingTime` may have passed into the next second.
        statuses.add(handled[0])

    stamps = [None, "2001-01-01T00:00:00Z", "yesterday", 5]

    @settings(max_examples=60)
    @given(
        st.data(),
        st.sampled_from([*[JSON] * 8, {}, {**JSON, "Content-Encoding": "gzip"}]),
        st.sampled_from([None] * 9 + [b"", b"[]", b"{"]),
    )
    def same_pull(data, headers, body):
        name, target = data.draw(st.sampled_from("abc")), f"{SMF}/applications/partialpull"
        changed = application("changing", pfd(name), pfd("kept"), pfd(urls=["x" * 300_000 * (name == "c") + "x"]))
        writer.expect(200, "PUT", datas["changing"]["self"], changed)
        stamps.append(now := writer.fetch("changing", "10")["pfdTimestamp"])
        keys = data.draw(
            st.lists(st.sampled_from([*KNOWN, *["changing"] * 9, "removed", "unknown"]), min_size=1, max_size=3)
        )
        held = [
            data.draw(st.sampled_from([*stamps[:4], *stamps[-3:] * 2, now, now.replace("Z", "+00:00")][::-1]))
            for _ in keys
        ]
        asked = [
            {"applicationId": key} | ({"pfdTimestamp": at} if at else {}) for key, at in zip(keys, held, strict=True)
        ]
        body = json.dumps(asked).encode() if body is None else body
        body = gzip.compress(body) if "Content-Encoding" in headers else body
        before, handled, after = (raw(server, "POST", target, headers, body) for server in (fast, slow, fast))
        assert handled in (before, after)
        pulls.add("partial" if b"partialFlag" in handled[2] else handled[0])

    same()
    for path in ("sni", "sni?supported-features=7F", "sni?supported-features=0", "plain", "large"):
        check_same_when_conditional(fast, slow, f"{SMF}/applications/{path}")
    if release not in ("Rel-15", "Rel-16"):
        same_pull()
        assert pulls >= {200, "partial", 204, 400}
    assert statuses >= {200, 400, 404, 405, 406}
    (entry,) = json.loads(raw(fast, "GET", f"{SMF}/applications?application-ids=suggested", {})[2])
    assert ("sourceNfType" in entry["pfds"][0]) == (release is None)


def suggest(url, key):
    store = make_store(Settings(), url)
    suggestion = {"n": {**pfd("n"), "sourceNfType": "NWDAF"}}
    store.write(lambda change: change.put(change.read(f"a:{key}")[0].suggest(suggestion, Stamp("test"))))
    store.connection.close()
