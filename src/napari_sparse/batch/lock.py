"""One job at a time in a folder, whichever host or container the jobs run in."""

import errno
import os
import secrets
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

FILES = ("lock", "owner")

_BUSY = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)


class Lock:
    """The file system's lock, which ends with its process, and a token that names the holder.

    Some network file systems have no locks, or keep them to one host. A later job then takes the
    folder over by writing its own token, and `check` ends the earlier one.
    """

    def __init__(self, folder: Path) -> None:
        self._lock, self._owner = (folder / name for name in FILES)
        self.token = secrets.token_hex(3)
        self._text = f"{self.token} process {os.getpid()} on {socket.gethostname()}"
        self._file: BinaryIO | None = None

    @property
    def held(self) -> bool:
        """Whether the folder is still this job's."""
        return self._file is not None and self._holder() == self._text

    def acquire(self) -> None:
        """Take the folder, or raise if a running job has it."""
        file = self._lock.open("ab")
        try:
            _lock(file)
        except OSError as error:
            if error.errno in _BUSY:
                file.close()
                raise ValueError(
                    f"Another job{self._who()} is already computing this result. Let it finish."
                ) from None
        self._file = file
        self._owner.write_text(self._text, encoding="utf-8")

    def check(self) -> None:
        """Raise unless the folder is still this job's."""
        if not self.held:
            raise ValueError(
                f"Another job{self._who()} has taken over this result, or its work folder "
                f"{self._lock.parent} was deleted. Run one job at a time for each output."
            )

    def release(self, *, remove: bool = False) -> None:
        """Let go. With `remove`, also delete the lock's files and the emptied folder."""
        if self._file is not None:
            self._file.close()
            self._file = None
        if remove:
            with suppress(OSError):
                self._owner.unlink()
                self._lock.unlink()
                self._lock.parent.rmdir()

    def _holder(self) -> str:
        try:
            return self._owner.read_text(encoding="utf-8", errors="replace")
        except OSError:
            return ""

    def _who(self) -> str:
        name = self._holder().partition(" ")[2]
        return f" ({name})" if name else ""


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
