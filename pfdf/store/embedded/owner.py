"""The owner's side: claims the data folder, and starts and stops the keeper."""

import fcntl
import logging
import os
import stat
import subprocess
import sys
import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from pfdf.errors import SetupError

log = logging.getLogger(__name__)
_MAX_SOCKET_PATH = 100  # bytes; the kernel's limit is little more


class FolderInUse(SetupError):
    pass


class EmbeddedStore:
    def __init__(self, folder: Path, max_memory: int = 0, log_format: str = "text") -> None:
        self.folder, self._options = folder.expanduser().resolve(), (max_memory, log_format)
        self._lock: BinaryIO | None = None
        self._lender: os.stat_result | None = None
        self._keeper: subprocess.Popen[bytes] | None = None
        self.socket = self.folder / "run" / "store.sock"
        if len(bytes(self.socket)) > _MAX_SOCKET_PATH:
            self.socket = Path("/tmp", f"pfdf-{sha256(bytes(self.folder)).hexdigest()[:24]}", "store.sock")
        self.url = f"unix://{quote(str(self.socket))}"

    def start(self) -> None:
        """Returns once the server has loaded its data."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._borrow()
            self._claim()
            _make_private(self.socket.parent, self._lender)
        except OSError as error:
            raise SetupError(f"cannot use the data folder {self.folder}: {error.strerror}") from error
        keeper = self._start_keeper(subprocess.PIPE)
        assert keeper.stdout
        with keeper.stdout:
            word = keeper.stdout.readline().decode().strip()
        if word != "ready":
            self.stop()
            raise SetupError(
                f"the embedded store did not start: {word or 'no reason given'} (see {self.folder}/store.log)"
            )

    def supervise(self) -> None:
        """Replaces a keeper that has died. The new one leaves the server alone for as long as that lives."""
        if self._lock and self._keeper and self._keeper.stdin and self._keeper.poll() is not None:
            log.warning("the embedded store's keeper died; starting another")
            self._keeper.stdin.close()
            with suppress(OSError):  # The next call tries again.
                self._start_keeper(subprocess.DEVNULL, "again")

    def stop(self) -> None:
        keeper = self._keeper
        if keeper and keeper.stdin:
            keeper.stdin.close()
            keeper.wait()
        if self._lock and self._lender:
            for path in filter(os.path.lexists, (*self.folder.rglob("*"), self.socket.parent)):
                os.lchown(path, self._lender.st_uid, self._lender.st_gid)
        self.disown()

    def disown(self) -> None:
        """For a forked child, which must keep neither the store alive nor the folder locked."""
        for held in (self._keeper and self._keeper.stdin, self._lock):
            if held:
                held.close()
        self._lock = None

    def _start_keeper(self, output: int, *words: str) -> subprocess.Popen[bytes]:
        arguments = map(str, (self.folder, self.socket, *self._options, *words))
        command = [sys.executable, "-P", "-m", "pfdf.store.embedded.supervisor", *arguments]
        # In a session of its own, Ctrl-C does not stop the store before the workers are done with it.
        self._keeper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, start_new_session=True)
        return self._keeper

    def _borrow(self) -> None:
        """Root may use a stopped service's folder, and hands back at the end whatever it made there."""
        if os.geteuid() == 0 and (found := self.folder.stat()).st_uid != 0:
            for path in self.folder.rglob("*"):
                if path.is_symlink() or (path.is_file() and path.stat().st_nlink > 1):
                    raise SetupError(f"{path} is a link, which root must not follow: run this as the folder's owner")
            self._lender = found

    def _claim(self) -> None:
        """The kernel frees the lock when its owner dies, which after kill -9 takes a moment."""
        lock = (self.folder / "pfdf.lock").open("a+b")
        for _ in range(10):
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
            else:
                self._lock = lock
                return
        lock.close()
        raise FolderInUse(f"another pfdf is already using {self.folder}: stop it, or choose another --data-dir")


def _make_private(folder: Path, lender: os.stat_result | None) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid not in (os.geteuid(), lender and lender.st_uid):
        raise SetupError(f"{folder} must be a folder of this user's, since it holds the store's socket")
    folder.chmod(0o700)
