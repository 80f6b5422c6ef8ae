"""`pfdf` as a process that is forked from one which has its imports done.

Imports are most of what a start costs, and the tests start hundreds. To start one from scratch, use `subprocess`.
"""

import ctypes
import gc
import multiprocessing
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from subprocess import TimeoutExpired

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [
        *("pfdf.cli.group", "pfdf.peers.announcements", "pfdf.server.node", "pfdf.server.worker"),
        *("gunicorn.app.wsgiapp", "gunicorn.glogging", "rich.progress"),
        "tests.support.validated_specs",
    ]
)
_lock = threading.Lock()  # An exit status can be read only once.


class Forked:
    """What tests use of `subprocess.Popen`. The three streams are paths.

    Like a child of the calling thread, it runs in that thread's network namespace.
    """

    def __init__(self, arguments, env, cwd, stdin, stdout, stderr):
        network = Path(f"/proc/{os.getpid()}/task/{threading.get_native_id()}/ns/net")
        self._process = _context.Process(target=_run, args=[arguments, env, cwd, (stdin, stdout, stderr), network])
        with _lock:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _lock:
            return self._process.exitcode

    def wait(self, timeout):
        deadline = time.monotonic() + timeout
        while (status := self.poll()) is None:
            if time.monotonic() > deadline:
                self._process.kill()
                raise TimeoutExpired("pfdf", timeout)
            time.sleep(0.01)
        return status

    def send_signal(self, number):
        with suppress(ProcessLookupError):
            if self.poll() is None:
                os.kill(self.pid, number)


def _run(arguments, env, cwd, streams, network):
    from pfdf.cli import main

    if network.exists() and not network.samefile("/proc/self/ns/net"):
        with network.open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    gc.freeze()
    for number, path in enumerate(streams):
        opened = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT if number else os.O_RDONLY)
        os.dup2(opened, number)
        os.close(opened)
    sys.stdin = os.fdopen(0, closefd=False)
    sys.argv = ["pfdf", *arguments]
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    main()
