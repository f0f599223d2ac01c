"""An earlier run's samples, and whether a new run would have drawn the same."""

import json
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.stored import load
from dnaspde.files.writers.contents import FORMAT_VERSION
from dnaspde.files.writers.hdf5 import Store, store_path
from dnaspde.files.writers.layout import Layout

SETTINGS_THAT_MUST_AGREE = ("model", "seed", "random_stream", "method", "options", "name")
MAY_BE_UNKNOWN = ("model", "method")  # 0.2 recorded None for some fields, as it did for their tol
COORDINATE_RTOL = 1e-12  # of the largest coordinate: nodes may differ by rounding alone
# Of a sample's range. An empirical choice: it leaves room for an iterative solver's error on other
# ranks, while other random numbers change a sample by about its whole range.
SAMPLE_RTOL = 1e-5
ZERO_RUN = 32  # values, which is half of a disk's smallest block


class EarlierRun:
    """The run that `--resume` goes on from.

    Its samples are read one at a time from its store. If it has none, as after a complete .npz or
    .vtu file was written, all of them are loaded from that file.

    Attributes:
        path: The output file.
        store: Its open store, or None.
        meta: The run's settings.
        finished: How many samples it has.
        damaged: The indices of those that were not stored as they were drawn.

    Raises:
        ValueError: The file is damaged, not from dnaspde, or from a later release.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.store = _open_store_if_any(path)
        if self.store:
            mesh = self.store.contents().mesh
            self.meta = self.store.meta
            self.finished = self.store.finished
            self._nodes = mesh.nodes.whole()
            self._cells = None if mesh.cells is None else mesh.cells.whole()
        else:
            stored = load(path)
            self.meta = stored.meta
            self.finished = len(stored.samples)
            self._nodes = stored.nodes
            self._cells = stored.cells
            self._samples = stored.samples
        if self.meta["format_version"] > FORMAT_VERSION:
            self._refuse("it is from a later dnaspde")
        self.damaged = [index for index in range(self.finished) if self._is_damaged(index)]

    @property
    def last_sound(self) -> int | None:
        """The index of the last sample that is not damaged, if there is one."""
        return max(set(range(self.finished)) - set(self.damaged), default=None)

    def _is_damaged(self, index: int) -> bool:
        values = self.read(index)
        is_intact = self.store.matches_checksum(index, values) if self.store else None
        if is_intact is not None:
            return not is_intact
        # A crash leaves zeros. Drawing a sample again that has them by right does no harm.
        zeros = np.concatenate([[0], np.cumsum(values == 0)])
        run = min(ZERO_RUN, len(values))
        return bool((zeros[run:] - zeros[:-run] == run).any() or not np.isfinite(values).all())

    def read(self, index: int) -> Array:
        """Return one of the finished samples, shape (values,)."""
        return self.store.read(index) if self.store else self._samples[index]

    def check_settings(self, meta: dict[str, Any]) -> None:
        """Raise ValueError if the new run's settings differ, or it asks for too few samples.

        Args:
            meta: The new run's settings. Only "count" is required, so that those that are known
                early can be checked before the field is set up.
        """
        for name in SETTINGS_THAT_MUST_AGREE:
            if name not in meta:
                continue
            old = self.meta.get(name)
            new = json.loads(json.dumps(meta[name]))  # as a file holds it: tuples become lists
            if name == "options":
                self._check_options(old or {}, new)
            elif old != new and (old is not None or name not in MAY_BE_UNKNOWN):
                self._refuse(f"its {name.replace('_', ' ')} is {old}, not {new}")
        if self.finished > meta["count"]:
            self._refuse(f"it has {self.finished} samples, more than the {meta['count']} asked for")

    def check_mesh(self, layout: Layout) -> None:
        """Raise ValueError if the new run has other points or cells."""
        if self._points_differ(layout.points) or self._cells_differ(layout.cells):
            self._refuse("its mesh is another")

    def check_sample(self, values: Array) -> None:
        """Raise ValueError unless `values`, sample `last_sound` drawn again, matches it.

        This shows the changes that the settings do not record.
        """
        assert self.last_sound is not None
        stored = self.read(self.last_sound)
        scale = np.ptp(stored) or np.abs(stored).max()  # a constant sample has no range
        if np.abs(values - stored).max() > SAMPLE_RTOL * scale:
            self._refuse(
                f"its last sample, from dnaspde {self.meta['package_version']}, is not the one "
                "that the seed gives now, so the field or the random stream differs"
            )

    def _check_options(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        names = [name for name in old | new if old.get(name, 0) is not None]
        flags = [f"--{name}" for name in names if old.get(name) != new.get(name)]
        if flags == ["--observations"] and "observations" in old.keys() & new.keys():
            self._refuse("the table of --observations has changed, or --value or --noise")
        if flags:
            self._refuse(f"its options differ in {', '.join(flags)}: they were {old}")

    def _points_differ(self, points: Array) -> bool:
        old_points = self._nodes[:, : self.meta["dimension"]]
        if old_points.shape != points.shape:
            return True
        return np.abs(old_points - points).max() > COORDINATE_RTOL * np.abs(points).max()

    def _cells_differ(self, cells: Array | None) -> bool:
        if cells is None:  # a large grid, whose cells follow from its points
            return False
        # The order of the nodes within a cell does not matter.
        return not np.array_equal(np.sort(np.asarray(self._cells)), np.sort(cells))

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"Cannot resume {self.path}: {cause}. Write to another file.")


def _open_store_if_any(output: Path) -> Store | None:
    path = store_path(output)
    if not path.exists():
        return None
    try:
        return Store(path)
    except (OSError, KeyError, ValueError):
        raise ValueError(f"Cannot resume {path}: it is damaged, or not from dnaspde.") from None
