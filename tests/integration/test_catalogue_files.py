"""Catalogue files that are read by the commands."""

from tests.support.server import run_pfdf


def test_the_faults_that_are_printed_are_capped(tmp_path):
    (tmp_path / "a.txt").write_text("".join(f"what is {n}?\n" for n in range(3000)))
    (tmp_path / "b.txt").write_text("192.0.2.300\n")
    done = run_pfdf("check", tmp_path)
    lines = done.stderr.splitlines()
    assert (done.returncode, len(lines), lines[-2]) == (2, 13, "... and 2,990 more")
    assert "b.txt:1: " in lines[-3]
