"""TS 29.122: an AF manages transactions and applications."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from tests.support.server import AF, SMF, Client, application, pfd, transaction, unique


def test_a_transaction_is_created_read_listed_and_deleted(server):
    af, key = unique("af"), unique()
    assert server.expect(200, "GET", f"{AF}/{af}/transactions") == []
    sent = application(key, pfd(flowDescriptions=["permit  out tcp from 192.0.2.1 443 to any"]), allowedDelay=60)
    created = server.request("POST", f"{AF}/{af}/transactions", transaction(sent))
    body, link = created.json(), created.headers["Location"]
    assert (created.status_code, body["self"]) == (201, link)
    assert link.startswith(f"{server.url}{AF}/{af}/transactions/")
    assert body["pfdDatas"] == {key: {**sent, "self": f"{link}/applications/{key}"}}
    assert server.expect(200, "GET", link) == body
    assert server.expect(200, "GET", f"{link}/applications/{key}") == body["pfdDatas"][key]
    assert server.expect(200, "GET", f"{AF}/{af}/transactions") == [body]

    server.expect(204, "DELETE", link)
    server.expect(404, "GET", link)
    server.expect(404, "DELETE", link)
    assert server.fetch(key) is None
    assert server.expect(200, "GET", f"{AF}/{af}/transactions") == []


def test_put_replaces_a_transaction(server):
    kept, dropped, new = unique(), unique(), unique()
    link = server.provision(application(kept, pfd("a"), pfd("b")), application(dropped))["self"]
    body = server.expect(200, "PUT", link, transaction(application(kept, pfd("c")), application(new)))
    assert body["pfdDatas"].keys() == {kept, new}
    assert server.held([kept, dropped, new]) == {kept: {"c": pfd("c")}, new: {"p": pfd()}}


def test_patch_merges_into_a_transaction(server):
    changed, removed, untouched, new = (unique() for _ in range(4))
    link = server.provision(
        application(changed, pfd("a", urls=["x"], domainNames=["y"]), pfd("b"), allowedDelay=5),
        application(removed),
        application(untouched),
    )["self"]
    change = {"allowedDelay": None, "pfds": {"a": {"urls": None}, "b": None, "c": pfd("c")}}
    patch = {"pfdDatas": {changed: change, removed: None, new: application(new), "never-there": None}}
    datas = server.expect(200, "PATCH", link, patch)["pfdDatas"]
    assert datas.keys() == {changed, untouched, new}
    assert datas[changed]["pfds"] == {"a": pfd("a", domainNames=["y"]), "c": pfd("c")}
    assert "allowedDelay" not in datas[changed]
    assert server.fetch(removed) is None


def test_an_application_is_replaced_patched_and_deleted(server):
    key, other = unique(), unique()
    created = server.provision(application(key, pfd("a")), application(other))
    link = created["pfdDatas"][key]["self"]
    assert server.expect(200, "PUT", link, application(key, pfd("b"), pfd("c")))["pfds"].keys() == {"b", "c"}
    assert server.expect(200, "PATCH", link, {"pfds": {"b": None, "d": pfd("d")}})["pfds"].keys() == {"c", "d"}
    assert server.fetch(key)["pfds"] == [pfd("c"), pfd("d")]
    server.expect(204, "DELETE", link)
    for method, body in (("GET", None), ("DELETE", None), ("PUT", application(key)), ("PATCH", application(key))):
        server.expect(404, method, link, body)
    assert server.expect(200, "GET", created["self"])["pfdDatas"].keys() == {other}


@pytest.mark.parametrize("by_patch", [False, True])
def test_a_transaction_ends_with_its_last_application(server, by_patch):
    key, link = server.add()
    whole = link.partition("/applications/")[0]
    server.expect(204, *(("PATCH", whole, {"pfdDatas": {key: None}}) if by_patch else ("DELETE", link)))
    server.expect(404, "GET", whole)
    server.provision(application(key), af="the-next-owner")


@pytest.mark.parametrize(
    ("patch", "place"),
    [
        ({"pfds": {"p": None}}, "/pfds"),
        ({"pfds": None}, "/pfds"),
        ({"externalAppId": None}, "/externalAppId"),
        ({"pfds": {"p": {"domainNames": None}}}, "/pfds/p"),
        ({"pfds": {"q": {"urls": ["x"]}}}, "/pfds/q/pfdId"),
        ({"pfds": {"p": {"urls": [None]}}}, "/pfds/p/urls/0"),
        ({"pfds": {"p": "text"}}, "/pfds/p"),
    ],
)
def test_a_patch_is_judged_by_its_result(server, patch, place):
    key, link = server.add()
    assert server.expect(400, "PATCH", link, patch)["invalidParams"][0]["param"] == place
    refused = server.expect(400, "PATCH", link.partition("/applications/")[0], {"pfdDatas": {key: patch}})
    assert refused["invalidParams"][0]["param"] == f"/pfdDatas/{key}{place}"
    assert server.fetch(key)["pfds"] == [pfd()]


def test_deleting_all_transactions_leaves_other_afs_alone(server):
    af, keys = unique("af"), [unique() for _ in range(3)]
    for key, owner in zip(keys, (af, af, af + "x"), strict=True):
        server.provision(application(key), af=owner)
    for _ in range(2):
        server.expect(204, "DELETE", f"{AF}/{af}/transactions")
    assert server.expect(200, "GET", f"{AF}/{af}/transactions") == []
    assert list(server.held(keys)) == keys[2:]


def test_another_afs_transaction_does_not_exist(server):
    key, link = server.add()
    foreign = link.replace("/af/", "/intruder/")
    for target, body in ((foreign, application(key)), (foreign.partition("/app")[0], transaction(application(key)))):
        for method in ("GET", "DELETE", "PUT", "PATCH"):
            server.expect(404, method, target, body if method[0] == "P" else None)
    assert server.fetch(key)


def test_two_applications_that_fail_for_one_reason_are_both_named(server):
    taken, free = [server.add()[0], server.add()[0]], unique()
    body = server.provision(*(application(key, pfd("new")) for key in (*taken, free)), af="second")
    report = {"externalAppIds": taken, "failureCode": "APP_ID_DUPLICATED"}
    assert body["pfdReports"] == {"APP_ID_DUPLICATED": report}
    assert list(body["pfdDatas"]) == [free]
    assert server.fetch(taken[0])["pfds"] == [pfd()]
    assert "pfdReports" not in server.expect(200, "GET", body["self"])


def test_when_all_applications_fail_nothing_changes(server):
    (taken, _), (own, link) = server.add(), server.add()
    af, whole = unique("af"), link.partition("/applications/")[0]
    reports = [{"externalAppIds": [taken], "failureCode": "APP_ID_DUPLICATED"}]
    for method, target in (("POST", f"{AF}/{af}/transactions"), ("PUT", whole), ("PATCH", whole)):
        assert server.expect(500, method, target, transaction(application(taken))) == reports
    for method, target in (("PUT", link), ("PATCH", link), ("PUT", f"{whole}/applications/{taken}")):
        assert server.expect(409, method, target, application(taken)) == reports[0]
    assert server.expect(200, "GET", f"{AF}/{af}/transactions") == []
    assert list(server.expect(200, "GET", whole)["pfdDatas"]) == [own]


@pytest.mark.parametrize("query", ["external-app-ids={a}&external-app-ids={c}", "external-app-ids={a},{c},{foreign},x"])
def test_the_query_narrows_the_list_to_some_applications(server, query):
    af, a, b, c, d = (unique() for _ in range(5))
    for keys in ((a, b), (c,), (d,)):
        server.provision(*map(application, keys), af=af)
    found = server.expect(200, "GET", f"{AF}/{af}/transactions?" + query.format(a=a, c=c, foreign=server.add()[0]))
    assert [list(each["pfdDatas"]) for each in found] == [[a], [c]]


@pytest.mark.parametrize(
    "key", ["a b&c/d", "a,b", "100%", "%2F", "c++", "?#;=", "視頻 ü", "{pfdf}:*", 'a"\\b', "\r\n\0", "partialpull", "/"]
)
def test_any_id_survives_paths_queries_and_links(server, key):
    escaped = quote(key, safe="")
    created = server.provision(application(key, pfd(key)), af=key)
    link = created["pfdDatas"][key]["self"]
    assert server.expect(200, "GET", link)["externalAppId"] == key
    assert server.expect(200, "GET", f"{AF}/{escaped}/transactions?external-app-ids={escaped}") == [created]
    assert server.fetch(key) == {"applicationId": key, "pfds": [pfd(key)]}
    assert server.expect(200, "GET", f"{SMF}/applications?application-ids=x,{escaped}") == [server.fetch(key)]
    assert list(server.held([key])) == [key]
    server.expect(204, "DELETE", link)


def test_links_follow_the_host_or_the_configured_root(server, start):
    for host, root in (("pfdf.example:81", "http://pfdf.example:81"), ("bad/<host>", server.url)):
        body = server.expect(
            201, "POST", f"{AF}/af/transactions", transaction(application(unique())), headers={"Host": host}
        )
        assert body["self"].startswith(f"{root}{AF}/")
    assert start(api_root="https://nef.example/x/").add()[1].startswith(f"https://nef.example/x{AF}/af/")


def test_of_racing_afs_one_becomes_the_owner(server):
    key = unique()

    def claim(number):
        body = transaction(application(key, pfd(f"p{number}")))
        return Client(server.url).request("POST", f"{AF}/af{number}/transactions", body).status_code

    with ThreadPoolExecutor(12) as pool:
        statuses = list(pool.map(claim, range(12)))
    assert sorted(statuses) == [201] + [500] * 11
    assert server.fetch(key)["pfds"] == [pfd(f"p{statuses.index(201)}")]


def test_racing_patches_all_apply(server):
    key, link = server.add()

    def patch(number):
        change = {"pfds": {str(number): pfd(str(number))}}
        target = (link, change) if number % 2 else (link.partition("/applications/")[0], {"pfdDatas": {key: change}})
        Client(server.url).expect(200, "PATCH", *target)

    with ThreadPoolExecutor(12) as pool:
        list(pool.map(patch, range(36)))
    assert server.held([key])[key].keys() == {"p", *map(str, range(36))}
