"""The embedded store as its owner sees it: locks the data folder, and starts and stops the supervisor process.

The owner is the process that needs the store: gunicorn's master, or a command such as `pfdf backup`. The supervisor
runs the Valkey server for as long as the owner lives.
"""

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

_MAX_SOCKET_PATH_BYTES = 100  # The kernel's limit is little more.
_FOLDER_DIGEST_CHARACTERS = 24  # Enough that no two data folders get the same socket.
_PRIVATE_FOLDER_MODE = 0o700
_ROOT_UID = 0

# The kernel frees the folder's lock when its owner dies, which after kill -9 takes a moment.
_LOCK_ATTEMPTS = 10
_LOCK_RETRY_SECONDS = 0.05


class FolderInUse(SetupError):
    """Another process of pfdf is running the embedded store in this data folder."""


class EmbeddedStore:
    """The embedded store whose data is in `folder`. Between `start` and `stop`, it can be reached at `url`.

    `max_memory` is the server's limit in bytes, or 0 for none. `log_format` is that of the supervisor's log.
    """

    def __init__(self, folder: Path, max_memory: int = 0, log_format: str = "text") -> None:
        self.folder = folder.expanduser().resolve()
        self.socket = _socket_path(self.folder)
        self.url = f"unix://{quote(str(self.socket))}"
        self._max_memory = max_memory
        self._log_format = log_format
        self._lock_file: BinaryIO | None = None
        self._supervisor: subprocess.Popen[bytes] | None = None
        self._other_users_folder: os.stat_result | None = None  # Set if we are root, and the folder is not root's.

    def start(self) -> None:
        """Start the server, and return once it has loaded its data. Raises FolderInUse, or another SetupError."""
        try:
            self.folder.mkdir(mode=_PRIVATE_FOLDER_MODE, parents=True, exist_ok=True)
            self._prepare_for_root()
            self._lock_folder()
            self._make_socket_folder()
        except OSError as error:
            raise SetupError(f"cannot use the data folder {self.folder}: {error.strerror}") from error

        supervisor = self._start_supervisor(is_replacement=False)
        assert supervisor.stdout
        with supervisor.stdout:
            report = supervisor.stdout.readline().decode().strip()
        if report != "ready":
            self.stop()
            reason = report or "no reason given"
            raise SetupError(f"the embedded store did not start: {reason} (see {self.folder}/store.log)")

    def supervise(self) -> None:
        """Replace the supervisor if it has died. The new one leaves the server alone for as long as that lives."""
        supervisor = self._supervisor
        if self._lock_file is None or supervisor is None or supervisor.poll() is None:
            return
        log.warning("the embedded store's supervisor died; starting another")
        self._close_pipe_to_supervisor()
        with suppress(OSError):  # The next call tries again.
            self._start_supervisor(is_replacement=True)

    def stop(self) -> None:
        """Stop the server, wait until it has ended, and unlock the folder. This does no harm if it never started."""
        if self._supervisor:
            self._close_pipe_to_supervisor()
            self._supervisor.wait()
        if self._lock_file and self._other_users_folder:
            self._give_files_to(self._other_users_folder.st_uid, self._other_users_folder.st_gid)
        self.disown()

    def disown(self) -> None:
        """Close this process's ends of the pipe to the supervisor and of the folder's lock.

        A forked child must call this, or it would keep the store alive and the folder locked after the owner's end.
        """
        self._close_pipe_to_supervisor()
        if self._lock_file:
            self._lock_file.close()
        self._lock_file = None

    def _start_supervisor(self, *, is_replacement: bool) -> subprocess.Popen[bytes]:
        """Start the supervisor. Only the first one reports on its standard output whether the server has started."""
        command = [sys.executable, "-P", "-m", "pfdf.store.embedded.supervisor"]
        command += [str(self.folder), str(self.socket), str(self._max_memory), self._log_format]
        if is_replacement:
            command.append("again")
        self._supervisor = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL if is_replacement else subprocess.PIPE,
            start_new_session=True,  # So that Ctrl-C does not stop the store before the workers are done with it.
        )
        return self._supervisor

    def _close_pipe_to_supervisor(self) -> None:
        """Close the supervisor's standard input. Once no process holds it open, the supervisor stops the server."""
        if self._supervisor and self._supervisor.stdin:
            self._supervisor.stdin.close()

    def _prepare_for_root(self) -> None:
        """If we are root and the folder is another user's, see that it is safe to use, and note whose it is.

        Root may run a command on the folder of a service that is stopped. `stop` then gives that user all files in it.
        """
        if os.geteuid() != _ROOT_UID:
            return
        folder_status = self.folder.stat()
        if folder_status.st_uid == _ROOT_UID:
            return
        for path in self.folder.rglob("*"):
            if _is_link(path):  # By it, that user could have root overwrite or give away any file.
                raise SetupError(f"{path} is a link, which root must not follow: run this as the folder's owner")
        self._other_users_folder = folder_status

    def _give_files_to(self, user_id: int, group_id: int) -> None:
        for path in (*self.folder.rglob("*"), self.socket.parent):
            if os.path.lexists(path):
                os.lchown(path, user_id, group_id)

    def _lock_folder(self) -> None:
        lock_file = (self.folder / "pfdf.lock").open("a+b")
        for _ in range(_LOCK_ATTEMPTS):
            try:
                fcntl.flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(_LOCK_RETRY_SECONDS)
            else:
                self._lock_file = lock_file
                return
        lock_file.close()
        raise FolderInUse(f"another pfdf is already using {self.folder}: stop it, or choose another --data-dir")

    def _make_socket_folder(self) -> None:
        """Make the socket's folder, and close it to other users. Whoever reaches the socket can use the store."""
        folder = self.socket.parent
        folder.mkdir(mode=_PRIVATE_FOLDER_MODE, exist_ok=True)
        trusted_user_ids = {os.geteuid()}
        if self._other_users_folder:
            trusted_user_ids.add(self._other_users_folder.st_uid)
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid not in trusted_user_ids:
            raise SetupError(f"{folder} must be a folder of this user's, since it holds the store's socket")
        folder.chmod(_PRIVATE_FOLDER_MODE)


def _socket_path(data_folder: Path) -> Path:
    """Where the server listens: within the data folder, unless that path would be too long for a socket."""
    path = data_folder / "run" / "store.sock"
    if len(bytes(path)) <= _MAX_SOCKET_PATH_BYTES:
        return path
    digest = sha256(bytes(data_folder)).hexdigest()[:_FOLDER_DIGEST_CHARACTERS]
    return Path("/tmp", f"pfdf-{digest}", "store.sock")


def _is_link(path: Path) -> bool:
    """Whether the path is a symbolic link, or one of several hard links to a file."""
    return path.is_symlink() or (path.is_file() and path.stat().st_nlink > 1)
