import gc
import os
from contextlib import ExitStack
from itertools import count

import pytest
from hypothesis import HealthCheck, settings

from pfdf.catalogue.reading import read_catalogue
from pfdf.errors import FaultyFiles
from tests.support.official import WHERE_TO_GET, lacking_files, missing
from tests.support.parties import Smf
from tests.support.server import Server
from tests.support.stores import DURABLE, Redis

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    if os.environ.get("CI") == "true" and (lines := list(filter(None, map(missing, WHERE_TO_GET)))):
        raise pytest.UsageError(f"CI must run every check: {'; '.join(lines)}")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start the long tests first, or one of them would run alone at the end.

    Each of pytest-xdist's workers begins with an equal run of the list. So the long tests go to the starts of the runs.
    """
    worker_count = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    long_tests = [item for item in items if item.get_closest_marker("long")]
    others = [item for item in items if not item.get_closest_marker("long")]
    ordered = []
    for worker in range(worker_count):
        run_length = (len(items) - len(ordered)) // (worker_count - worker)
        run = long_tests[worker::worker_count]
        while others and len(run) < run_length:
            run.append(others.pop(0))
        ordered += run
    items[:] = ordered + others


def pytest_collection_finish():
    """A collection that walks every imported module would stall the stand-ins, which run in this process."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def pytest_runtest_logstart():
    lacking_files.clear()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that lacked an official file still runs to its end, and may fail. But it does not count as passed."""
    yield
    if lacking_files:
        files = ", ".join(sorted(lacking_files))
        pytest.skip(f"all passed but the checks against {files}: {missing('PFDF_3GPP_SPECS')}")


def pytest_terminal_summary(terminalreporter):
    for line in filter(None, map(missing, WHERE_TO_GET)):
        terminalreporter.write_line(f"Checks against reference files were skipped: {line}")


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """With default settings, and shared: tests use ids of their own."""
    with Server(tmp_path_factory.mktemp("shared"), workers=2) as running:
        yield running


@pytest.fixture
def stack():
    with ExitStack() as entered:
        yield entered


@pytest.fixture
def start(stack, tmp_path):
    """Starts a server of the test's own."""
    numbers = count()
    return lambda **settings: stack.enter_context(Server(tmp_path / f"node{next(numbers)}", **settings))


@pytest.fixture
def store(stack, tmp_path):
    """An external one."""
    return stack.enter_context(Redis(tmp_path / "store", *DURABLE))


@pytest.fixture
def smf(stack):
    return stack.enter_context(Smf())


@pytest.fixture
def subscribe(server, stack):
    """Subscribes at the shared server until the test ends."""

    def subscribed(*arguments, **options):
        link = server.subscribe(*arguments, **options)
        stack.callback(server.request, "DELETE", link)
        return link

    return subscribed


@pytest.fixture
def read(tmp_path):
    """Writes files into a folder, and reads it as a catalogue."""

    def reading(files, code_page=None):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_catalogue(tmp_path, code_page)

    return reading


@pytest.fixture
def faults(read, tmp_path):
    """What is wrong with such files, without the folder's name."""

    def reading(files):
        with pytest.raises(FaultyFiles) as raised:
            read(files)
        return [line.replace(f"{tmp_path}/", "") for line in raised.value.lines]

    return reading
