"""Applications whose entries come `from` a provider's file."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from pfdf.catalogue import sources
from pfdf.catalogue.reading import read_catalogue
from pfdf.errors import FaultyFiles
from tests.support.official import reference_folder
from tests.support.server import run_pfdf, unique

FILES = {
    "aws": "aws-ip-ranges.json",
    "google": "google-cloud-ip-ranges.json",
    "azure": "microsoft-azure-ip-ranges.json",
    "microsoft-365": "microsoft-365.json",
}


def taking(source, select="all", key="a", **more):
    return json.dumps({key: {"from": [{"source": source, **({"select": select} if select else {}), **more}]}})


def listed(data, member="flowDescriptions"):
    return sorted(entry for each in data["pfds"].values() for entry in each.get(member, ()))


@pytest.fixture
def provider():
    """A web server on loopback. It has `pages`, and notes what was `asked`."""
    done = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(200 if self.path in (*server.pages, "/slow") else 503)
            self.end_headers()
            with suppress(OSError):
                self.wfile.write(server.pages.get(self.path, "").encode())
                while self.path == "/slow" and not done.wait(0.05):
                    self.wfile.write(b" ")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.pages, server.asked, server.url = {}, [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        done.set()
        server.shutdown()


@pytest.mark.parametrize("name", FILES.values())
def test_a_providers_file_given_directly_gets_one_message_whose_advice_works(read, name):
    path = reference_folder("PFDF_SAMPLES") / "providers" / name
    with pytest.raises(FaultyFiles) as raised:
        read_catalogue(path)
    (line,) = raised.value.lines
    advice = line.partition("select from it: ")[2].replace(name, str(path))
    found = [rule.split()[4] for rule in listed(read({"t.yaml": advice}).applications["my-app"])]
    assert len(found) > 50
    assert set(found) <= set(path.read_text().split('"'))


def test_each_source_is_read_once(read, provider):
    provider.pages = {"/p.json": '{"all": ["192.0.2.1"], "one": "192.0.2.2"}', "/list": "# Ours\n192.0.2.3\n"}
    files = {
        "a.yaml": taking(f"{provider.url}/p.json"),
        "b.json": taking(f"{provider.url}/p.json", "one", "b"),
        "c.yaml": f"c: {{from: '{provider.url}/list', flows: 192.0.2.4}}\nd: {{from: ['{provider.url}/list']}}",
    }
    found = {key: [rule.split()[4][-1] for rule in listed(data)] for key, data in read(files).applications.items()}
    assert found == {"a": ["1"], "b": ["2"], "c": ["3", "4"], "d": ["3"]}
    assert sorted(provider.asked) == ["/list", "/p.json"]


@pytest.mark.parametrize(
    ("content", "select", "expected"),
    [
        ('{"all": []}', "all", "`select` finds nothing in it"),
        ('{"new": ["192.0.2.1"]}', "all", "`select` finds nothing in it"),
        ('{"all": [{"a": 1}]}', "all", '`select` must give text, not {"a": 1}'),
        ('{"all": ["S3"]}', "all", "`select` gives 'S3', which is no address, name or URL"),
        ('{"all": ["192.0.2.1/24"]}', "all", "192.0.2.1/24 has address bits"),
        ('{"all": ["192.0.2.1"]}', "all[?", "`select` is no JMESPath"),
        ('{"all": ["192.0.', "all", "`select` needs JSON, and this is not, at line 1"),
        ('{"all": ["192.0.2.1"]}', None, "it is JSON, so it needs `select`"),
        ("<html>Log in</html>", None, "it is a web page"),
        ("# empty\n", None, "it has no entries"),
        ("192.0.2.1\n" * 200, None, "it has more than 1,000 bytes"),
    ],
    ids=range(11),
)
def test_a_source_that_fails_is_one_fault(faults, provider, monkeypatch, content, select, expected):
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    provider.pages["/p"] = content
    for source in ("p", f"{provider.url}/p"):
        (fault,) = faults({"t.yaml": taking(source, select), "p": content if source == "p" else "a.example"})
        assert fault.startswith(f"t.yaml:1: the source {source}: {expected}")


def test_a_source_that_is_missing_or_slow(faults, provider, monkeypatch):
    monkeypatch.setattr(sources, "MAX_SECONDS", 1)
    assert faults({"t.yaml": taking("no.json")}) == ["t.yaml:1: the source no.json: No such file or directory"]
    assert faults({"t.yaml": taking(f"{provider.url}/x?key=secret")}) == [
        f"t.yaml:1: the source {provider.url}/x: the server answered 503"
    ]
    assert faults({"t.yaml": taking(f"{provider.url}/slow")})[0].endswith("it did not arrive within 1 s")


def test_a_source_that_loses_most_entries_needs_a_flag(server, tmp_path):
    key, other, af = unique(), unique(), unique("af")
    (tmp_path / "t.yaml").write_text(taking("p.json", key=key))

    def apply(numbers, *flags):
        (tmp_path / "p.json").write_text(json.dumps({"all": [f"192.0.2.{n}" for n in numbers]}))
        done = run_pfdf("apply", tmp_path, "--af", af, "--yes", *flags, url=server.url)
        return done.returncode, len(server.fetch(key)["pfds"][0]["flowDescriptions"]), done.stderr

    assert apply(range(20)) == (0, 20, "")
    assert apply(range(10)) == (0, 10, "")
    (tmp_path / f"{other}.txt").write_text("domain:other.example\n")
    status, held, said = apply([0, 1, 2, 3, *range(100, 120)])
    assert (status, held, server.fetch(other)) == (2, 10, None)
    assert "would lose 6 of its 10 entries; if its source is right, apply needs --allow-shrink" in said
    assert apply([], "--allow-shrink")[:2] == (2, 10)
    assert apply(range(4), "--allow-shrink") == (0, 4, "")
