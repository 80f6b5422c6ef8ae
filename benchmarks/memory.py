"""The memory that single requests take in a worker."""

from tests.support import memory


def run(rig):
    for name, measure, size, at_most in (
        ("a body of 0.6 MB with numbers in domainNames", memory.for_a_body_full_of_faults, 200_000, 30),
        ("the same with 6 MB", memory.for_a_body_full_of_faults, 2_000_000, 200),
        ("a partial pull of 100,000 unknown ids", memory.for_a_pull_of_unknown_ids, 100_000, 150),
        ("200 connections with 100 unread Fetches of 50 ids each", memory.for_fetches_that_nobody_reads, 200, 500),
    ):
        server = rig.server()
        rig.judge(f"{name}: growth in MB", measure(server, size), at_most=at_most)
        server.stop()
