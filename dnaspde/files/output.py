"""One run's output: which files it makes, and how they are kept whole while it runs."""

import shutil
from pathlib import Path
from typing import Any

import dnaspde
from dnaspde.files.layout import Layout
from dnaspde.files.npz import write_npz
from dnaspde.files.paths import check_writable, replacing
from dnaspde.files.store import Store, lay_out
from dnaspde.files.xdmf import Series

FORMAT_VERSION = 1
EXPORTS = {".npz": write_npz}
ENDINGS = (".xdmf", *EXPORTS)


def store_path(path: Path) -> Path:
    """The HDF5 half of an .xdmf; for other formats, where samples wait until all are drawn."""
    if path.suffix.lower() == ".xdmf":
        return path.with_suffix(".h5")
    return path.with_name(path.name + ".partial.h5")


class Output:
    """Used on one rank. Making it checks the paths, and changes nothing."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._heavy = path, store_path(path)
        self._export = EXPORTS.get(path.suffix.lower())
        if path.suffix.lower() not in ENDINGS:
            raise ValueError(f"The output must end in {' or '.join(ENDINGS)}, unlike {path}.")
        if self._export is None and (":" in path.name or path.name != path.name.lstrip()):
            raise ValueError(f"XDMF cannot refer to a file named {self._heavy.name!r}. Rename it.")
        for file in (path, self._heavy):
            check_writable(file, overwrite)

    def start(self, layout: Layout, meta: dict[str, Any]) -> None:
        needed = 8 * layout.size * meta["count"] * (2 if self._export else 1)
        if needed > (free := shutil.disk_usage(self.path.parent).free):
            raise ValueError(
                f"{meta['count']} samples need {needed / 1e9:.3g} GB on disk, and the disk of "
                f"{self.path} has {free / 1e9:.3g} GB free. Draw fewer, or write elsewhere."
            )
        meta = {
            "format_version": FORMAT_VERSION,
            "package_version": dnaspde.__version__,
            **meta,
            "cell": layout.cell,
            "dimension": layout.points.shape[1],
            "shape": layout.shape,
        }
        with replacing(self._heavy) as draft:
            lay_out(draft, layout, meta, stepwise=self._export is None)
        self.store = Store(self._heavy, writable=True)
        self._series = None if self._export else Series(self.path, self.store)

    def commit(self, finished: int) -> None:
        self.store.commit(finished)
        if self._series:
            self._series.update()

    def finish(self) -> None:
        if self._export:
            with replacing(self.path) as draft:
                self._export(draft, self.store)
            self._heavy.unlink()
        self.store.close()
