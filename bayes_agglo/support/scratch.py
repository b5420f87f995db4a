"""Hidden folders for unfinished outputs. A job removes its own, and those that killed jobs left in the same place.

A job holds a lock in its folder. The system releases that lock however the job ends, so a folder whose lock is free
has been abandoned.
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock

from bayes_agglo.errors import InputError

_PREFIX, _LOCK, _FILES = ".partial-", "lock", "files"
_UNLOCKED_SECONDS = 3600  # the age at which a folder that never got its lock counts as abandoned
_NO_LOCK = (OSError, NotImplementedError)  # it is taken, or the file system has no locks


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield an empty folder below `parent`, which is made if need be. Raises InputError if that cannot be written."""
    if parent.exists() and not parent.is_dir():
        raise InputError(f"{parent} is a file, and a folder is needed there. Choose another output path.")
    own = parent / f"{_PREFIX}{uuid4().hex[:12]}"
    try:
        own.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot write in {parent} ({error.strerror}). Choose another output path.") from error
    lock = FileLock(own / _LOCK, timeout=0)
    try:
        for other in parent.glob(f"{_PREFIX}*"):
            if other != own and _is_abandoned(other):
                shutil.rmtree(other, ignore_errors=True)
        with suppress(*_NO_LOCK):
            lock.acquire()
        (own / _FILES).mkdir()  # only now, so that it tells other jobs that the lock was taken
        yield own / _FILES
    finally:
        lock.release()
        shutil.rmtree(own, ignore_errors=True)


def check_writable(folder: Path) -> None:
    """Raise InputError unless files can be written in the folder, which is made if need be."""
    with scratch_folder(folder):
        pass


def _is_abandoned(folder: Path) -> bool:
    try:
        if not (folder / _FILES).exists():
            return time.time() - folder.stat().st_mtime > _UNLOCKED_SECONDS
        with FileLock(folder / _LOCK, timeout=0):
            return True
    except _NO_LOCK:
        return False
