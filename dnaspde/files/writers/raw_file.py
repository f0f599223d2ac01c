"""Reading and writing a file's bytes at given offsets, from one process or from many."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.messages import PIECE_BYTES


class RawFile:
    """An open file that exists already. Its calls raise OSError if the system's do."""

    def __init__(self, path: Path, writable: bool) -> None:
        self._file = open(path, "r+b" if writable else "rb", buffering=0)  # noqa: SIM115  (see close)

    def read(self, offset: int, count: int) -> memoryview:
        """Return `count` bytes, or raise OSError if the file ends before them."""
        content = np.empty(count, np.uint8).data
        unread = content
        while unread:
            byte_count = os.preadv(self._file.fileno(), [unread], offset)
            if byte_count == 0:
                raise OSError(f"{self._file.name} is cut short.")
            unread = unread[byte_count:]
            offset += byte_count
        return content

    def write(self, offset: int, values: Array) -> None:
        """Write an array's bytes in C order."""
        unwritten = np.ravel(values).view(np.uint8).data
        while unwritten:
            byte_count = self._write_some(offset, unwritten)
            unwritten = unwritten[byte_count:]
            offset += byte_count

    def _write_some(self, offset: int, content: memoryview) -> int:
        return os.pwrite(self._file.fileno(), content, offset)

    def sync(self) -> None:
        """Wait until all that this machine wrote is on the disk. Another thread may call it."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Close the file. What was written to it is then on the disk."""
        if not self._file.closed and self._file.writable():
            with suppress(OSError):  # `sync` reports a failing disk
                self.sync()
        self._file.close()


class SharedFile(RawFile):
    """A file of which several ranks write different bytes at the same time.

    They write by MPI-IO, which knows what each file system needs for that, such as locks on NFS.
    Each opens the file for itself, so that no call is collective: a rank that fails can close it
    without waiting for the others.
    """

    def __init__(self, path: Path) -> None:
        from mpi4py import MPI

        super().__init__(path, writable=True)
        try:
            # Not by its name, in which MPI-IO takes what precedes a colon for a file system.
            name = f"/dev/fd/{self._file.fileno()}"
            self._mpi_file = MPI.File.Open(MPI.COMM_SELF, name, MPI.MODE_RDWR)
        except MPI.Exception as error:
            super().close()
            cause = MPI.Get_error_string(error.Get_error_class()).strip()
            raise OSError(f"MPI-IO cannot open it ({cause})") from error

    def _write_some(self, offset: int, content: memoryview) -> int:
        from mpi4py import MPI

        status = MPI.Status()
        with suppress(MPI.Exception):
            self._mpi_file.Write_at(offset, [content[:PIECE_BYTES], MPI.BYTE], status)
            if (byte_count := status.Get_count(MPI.BYTE)) > 0:
                return byte_count
        # MPI does not pass on why it failed, as on a full disk. The system's own call says so.
        return super()._write_some(offset, content)

    def close(self) -> None:
        from mpi4py import MPI

        if self._mpi_file:
            with suppress(MPI.Exception):  # `sync` reports a failing disk
                self._mpi_file.Close()
        super().close()
