"""One run at a time in a place. The system drops a lock however its process ends."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import UserError

log = logging.getLogger(__name__)


@contextmanager
def locked(lock_file: Path, place: Path) -> Iterator[None]:
    """Afterwards the file is gone, and so are the folders made for it, if they are empty."""
    new_folders = [folder for folder in lock_file.absolute().parents if not folder.exists()]
    try:
        descriptor = _acquire(lock_file, place)
        try:
            yield
        finally:
            lock_file.unlink(missing_ok=True)
            os.close(descriptor)
    finally:
        with suppress(OSError):
            for folder in new_folders:
                folder.rmdir()


def _acquire(lock_file: Path, place: Path) -> int:
    while True:
        try:
            lock_file.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise UserError(
                f"cannot write {place}: {error.strerror}. Choose another place."
            ) from error
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise UserError(
                f"another run is writing {place}; wait for it, or choose another name."
            ) from None
        except OSError as error:  # as on some clusters' file systems
            log.warning("%s cannot be locked (%s), so write it only once.", place, error.strerror)
            return descriptor
        # The run before may have deleted the file between the two steps.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock_file.stat()):
                return descriptor
        os.close(descriptor)
