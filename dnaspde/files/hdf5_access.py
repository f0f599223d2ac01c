"""Opening an HDF5 file that this process, or another, may have open too."""

from pathlib import Path

import h5py


class ReadOnlyFile(h5py.File):
    """A file that is open without a lock, and apart from any other handle in this process.

    HDF5 shares a file between the handles of a process, and refuses one whose locking differs from
    theirs. Read through a Python file, it does not know that they are the same.
    """

    def __init__(self, path: Path) -> None:
        self._bytes = path.open("rb")
        try:
            super().__init__(self._bytes, "r")
        except BaseException:
            self._bytes.close()
            raise

    def close(self) -> None:
        super().close()
        self._bytes.close()
