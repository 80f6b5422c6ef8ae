"""`pfdf check` as a person reads it, and the process that does its work in a node."""

import json
import os
import signal

from tests.support.server import AF, application, children, command_line, eventually, run_pfdf

CATALOGUE = """
applications:
  company: {domains: ["*.company.example"]}
  everything: {domains: ["*.com"]}
  left: {flows: [10.0.0.0/24, 10.1.0.0/24]}
  right: {flows: [10.0.0.0/24, 10.2.0.0/24]}
""" + "".join(f"  product{number}: {{domains: [p{number}.company.example]}}\n" for number in range(30))


def test_the_report_leads_with_counts_and_groups_by_cause(tmp_path):
    (file := tmp_path / "all.yaml").write_text(CATALOGUE)
    done = run_pfdf("check", file)
    lines = done.stdout.splitlines()
    assert (done.returncode, lines[0], len(lines) < 25) == (1, "32 findings.", True)
    assert [line.split()[:2] for line in lines[1:4]] == [["1", "broad:"], ["1", "overlap:"], ["30", "overlap:"]]
    assert "  left overlaps right" in lines
    assert any(line.startswith("  company contains product0,") and line.endswith("and 24 more") for line in lines)
    assert run_pfdf("check", file, "--all").stdout.count(f"{file}:3: company") == 30


def test_overlaps_that_are_named_as_meant_are_left_out(start, tmp_path):
    (tmp_path / "files").mkdir()
    (tmp_path / "files" / "all.yaml").write_text(CATALOGUE)
    (meant := tmp_path / "files" / "meant.yaml").write_text(
        'applications: {}\noverlaps: {"product*": company, left: [right]}'
    )
    server = start()
    assert run_pfdf("apply", meant.parent, "--af", "af", "--yes", url=server.url).returncode == 0
    for arguments in ([meant.parent], ["--meant", meant]):
        found = json.loads(run_pfdf("check", *arguments, "--json", url=server.url).stdout)
        assert ([each["kind"] for each in found["findings"]], found["meant"]) == (["broad"], 31)
        assert found["findings"][0].keys() >= {"kind", "application", "pfd", "entry", "message", "upfs", "other"}


def test_one_match_server_serves_a_node_is_replaced_and_ends_with_it(start):
    server = start(workers=2)

    def match_servers():
        return [pid for worker in server.workers() for pid in children(worker) if "match_server" in command_line(pid)]

    for _ in range(2):
        for _ in range(6):
            key, link = server.add()
            server.session.close()
            found = server.expect(200, "GET", "/pfdf-admin/v1/match?target=p.example.com")
            assert [each["application"] for each in found["matches"]] == [key]
            server.expect(204, "DELETE", link)
        (match_server,) = match_servers()
        os.kill(match_server, signal.SIGKILL)
    server.expect(200, "GET", "/pfdf-admin/v1/findings")
    (match_server,) = match_servers()
    server.stop()
    eventually(lambda: not command_line(match_server))


def test_a_listing_has_every_transaction_large_or_small_in_order(start):
    server, sizes = start(release=None), [1] * 250 + [60, 2100, 2]
    made = [server.provision(*(application(f"{at}-{n}") for n in range(size))) for at, size in enumerate(sizes)]
    assert server.expect(200, "GET", f"{AF}/af/transactions") == made
