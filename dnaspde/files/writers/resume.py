"""An earlier run's samples, and whether a new run would have drawn the same."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.stored import load
from dnaspde.files.writers.hdf5 import FORMAT_VERSION, Store, store_path
from dnaspde.files.writers.layout import Layout

MUST_AGREE = ("model", "seed", "random_stream", "method", "options", "name")


class EarlierRun:
    """From its store, sample by sample; or else from the finished file."""

    def __init__(self, path: Path) -> None:
        self.path, heavy = path, store_path(path)
        self.store = None
        if heavy.exists():
            try:
                self.store = Store(heavy)
            except (OSError, KeyError, ValueError):
                raise ValueError(
                    f"Cannot resume {heavy}: it is damaged, or not from dnaspde."
                ) from None
            self.meta, self.finished, mesh = self.store.meta, self.store.finished, self.store.mesh()
            self._nodes, self._cells = mesh["nodes"], mesh.get("cells")
        else:
            stored = load(path)
            self.meta, self.finished, self._samples = (
                stored.meta,
                len(stored.samples),
                stored.samples,
            )
            self._nodes, self._cells = stored.nodes, stored.cells
        if self.meta["format_version"] > FORMAT_VERSION:
            self._refuse("it is from a later dnaspde")

    def read(self, index: int) -> Array:
        return self.store.read(index) if self.store else self._samples[index]

    def check_settings(self, meta: dict[str, Any]) -> None:
        """Those that `meta` has so far."""
        for name in filter(meta.__contains__, MUST_AGREE):
            theirs, ours = self.meta.get(name), json.loads(json.dumps(meta[name]))
            if name == "options" and (theirs := theirs or {}) != ours:
                flags = [f"--{k}" for k in theirs | ours if theirs.get(k) != ours.get(k)]
                self._refuse(f"its options differ in {', '.join(flags)}: they were {theirs}")
            if theirs != ours:
                self._refuse(f"its {name.replace('_', ' ')} is {theirs}, not {ours}")
        if self.finished > meta["count"]:
            self._refuse(f"it has {self.finished} samples, more than the {meta['count']} asked for")

    def check_mesh(self, layout: Layout) -> None:
        points, cells = layout.points, layout.cells
        nodes, slack = self._nodes[:, : self.meta["dimension"]], 1e-12 * np.abs(points).max()
        if (
            nodes.shape != points.shape
            or np.abs(nodes - points).max() > slack
            or (
                cells is not None
                and not np.array_equal(np.sort(np.asarray(self._cells)), np.sort(cells))
            )
        ):
            self._refuse("its mesh is another")

    def check_sample(self, values: Array) -> None:
        """The last one, drawn again, shows whatever else has changed."""
        stored = self.read(self.finished - 1)
        if np.abs(values - stored).max() > 1e-5 * (np.ptp(stored) or np.abs(stored).max()):
            self._refuse(
                f"its last sample, from dnaspde {self.meta['package_version']}, is not the one "
                "that the seed gives now, so the random stream differs"
            )

    def _refuse(self, cause: str) -> None:
        raise ValueError(f"Cannot resume {self.path}: {cause}. Write to another file.")
