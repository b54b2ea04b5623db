"""Keeps two sweeps from writing to one folder."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from ...utils.files import write_atomically


def _has_locks(folder: Path) -> bool:
    """Whether the folder's file system has locks.

    Many cluster file systems refuse `flock`, each with an error number of its own.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def locked(folder: Path | None) -> Iterator[None]:
    """Hold a folder's lock, or refuse if another sweep has it.

    The system releases a real lock when its process dies. Without one, a file stands for it.
    """
    if folder is None:
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    real = _has_locks(folder)
    file = folder / (".sweep.lock" if real else ".sweep.soft-lock")
    try:
        held = (filelock.FileLock if real else filelock.SoftFileLock)(file).acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another `out`. If none "
            f"is running, a killed job has left its lock: delete {file}."
        ) from None
    with held:
        yield


class OwnFile:
    """A file that is overwritten only while nobody else has changed it.

    That notices a writer whom the lock misses, as where each node has locks of its own.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._expected = [self._read()]

    def _read(self) -> bytes | None:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return None

    def write(self, content: bytes) -> None:
        found = self._read()
        if found is not None and found not in self._expected:
            raise ValueError(
                f"Another sweep is writing to {self._path.parent}, so this one has stopped. Wait "
                "for it, or choose another `out`."
            )
        self._expected = [found, content]  # either, since the writing may be interrupted
        write_atomically(self._path, content)
