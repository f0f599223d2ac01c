"""An earlier run's samples, and whether a new run would have drawn the same."""

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import dnaspde
from dnaspde.core.arguments import Array, warn
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.blocks import number_distinct
from dnaspde.core.parallel.collectives import collective_errors, global_max
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.random.hashing import point_hashes
from dnaspde.files.stored import DAMAGED_FILE_ERRORS, opened
from dnaspde.files.writers import npz
from dnaspde.files.writers.contents import LaterFormatError, StoredArray, in_pieces
from dnaspde.files.writers.filling import share_of_samples
from dnaspde.files.writers.hdf5 import checksums_of, word_sums
from dnaspde.files.writers.layout import NODES_PER_CELL, Layout

SETTINGS_THAT_MUST_AGREE = ("model", "seed", "random_stream", "method", "options", "name")
MAY_BE_UNKNOWN = ("model", "method")  # 0.2 recorded None for some fields, as it did for their tol
COORDINATE_RTOL = 1e-12  # of the largest coordinate: nodes may differ by rounding alone
# Of a sample's range. An empirical choice: it leaves room for an iterative solver's error on other
# ranks, while other random numbers change a sample by about its whole range.
SAMPLE_RTOL = 1e-5
# The same for an ill-conditioned field whose fingerprint agrees. Without fused multiply-add, a
# Gaussian model on 800 points of a line, with 80 of them to a length, is off by 2e-3.
ILL_CONDITIONED_RTOL = 0.05
ZERO_RUN = 32  # values, which is half of a disk's smallest block

# For each part of a field some numbers, each with how far rounding may move it.
Fingerprint = dict[str, list[list[float]]]


class EarlierRun:
    """The run that `--resume` goes on from, whose file stays open until `close`.

    Making it is collective. The ranks share the reading, and each holds a small piece at a time.

    Args:
        job: The ranks.
        path: The output, as messages call it.
        source: The file that has its samples: the store, or else a finished .npz or .vtu file.

    Attributes:
        contents: What that file holds.
        meta: The run's settings.
        finished: How many samples it has.
        damaged: The indices of those that were not stored as they were drawn.

    Raises:
        ValueError: The file is damaged, not from dnaspde, or from a later release.
    """

    def __init__(self, job: Ensembles, path: Path, source: Path) -> None:
        self._job = job
        self._path = path
        self._source = source
        with ExitStack() as stack:
            with self._reading():
                self.contents = stack.enter_context(opened(source))
                self.meta = self.contents.meta
                self.finished = self.contents.finished
                if job.world.rank == 0 and source.suffix.lower() == ".npz":
                    npz.require_intact(source)
            self.damaged: list[int] = np.flatnonzero(self._find_damaged()).tolist()
            self._open_file = stack.pop_all()

    @property
    def last_sound(self) -> int | None:
        """The index of the last sample that is not damaged, if there is one."""
        return max(set(range(self.finished)) - set(self.damaged), default=None)

    def close(self) -> None:
        """Close the file. It may be called again, and is not collective."""
        self._open_file.close()

    def check_settings(self, meta: dict[str, Any]) -> None:
        """Raise ValueError if the new run's settings differ, or it asks for too few samples.

        It does not communicate.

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

    def in_stored_order(self, layout: Layout) -> Layout:
        """Return the layout with its cells in the file's order, if it has those. Collective."""
        stored = self.contents.mesh
        own = layout.cell_blocks.own
        if layout.reordered is None or layout.cells is None or stored.cells is None:
            return layout
        if (stored.nodes.shape[0], stored.cells.shape[0]) != (
            layout.point_blocks.total,
            layout.cell_blocks.total,
        ):
            return layout
        with self._reading():
            points = stored.nodes.first_columns(layout.dimension).read(layout.point_blocks.own)
            cells = np.clip(stored.cells.read(own), 0, layout.point_blocks.total - 1)
        keys = [_cell_keys(layout, points, cells), _cell_keys(layout, layout.points, layout.cells)]
        numbers, blocks = number_distinct(layout.comm, [np.concatenate(keys)])
        if blocks.total != layout.cell_blocks.total:
            return layout
        (places,) = blocks.put(numbers[: len(own)], np.array(own, int))
        return layout.reordered(*blocks.take(numbers[len(own) :], places))

    def check_mesh(self, layout: Layout) -> None:
        """Raise ValueError if the new run has other points or cells. Collective."""
        largest = max(layout.points.max(initial=0), -layout.points.min(initial=0))
        tolerance = COORDINATE_RTOL * float(global_max(self._job.world, [largest]))
        with self._reading():
            differs = self._job.number == 0 and (
                self._points_differ(layout, tolerance) or self._cells_differ(layout)
            )
        if self._job.world.allreduce(bool(differs)):
            self._refuse("its mesh is another")

    def check_sample(
        self, layout: Layout, owned_values: Array, fingerprint: Fingerprint | None
    ) -> None:
        """Raise ValueError unless sample `last_sound`, drawn again, matches it. Collective.

        This shows the changes that the settings do not record. If the new field is
        ill-conditioned it has a fingerprint, and where that agrees a small gap gets a warning.
        """
        assert self.last_sound is not None
        (values,) = layout.arrange(owned_values[np.newaxis])
        extremes = []
        with self._reading():
            sample = self.contents.sample(self.last_sound)
            own = layout.value_blocks.own if self._job.number == 0 else range(0)
            for old, new in _side_by_side(sample, own, values):
                extremes.append([np.abs(new - old).max(), old.max(), -old.min()])
        error, highest, minus_lowest = global_max(self._job.world, np.reshape(extremes, (-1, 3)))
        scale = (highest + minus_lowest) or abs(highest)  # a constant sample has no range
        if error <= SAMPLE_RTOL * scale:
            return
        version = self.meta["package_version"]
        cause = (
            f"its last sample, from dnaspde {version}, is not the one that the seed gives now, so "
            "the field or the random stream differs"
        )
        if fingerprint is None or error > ILL_CONDITIONED_RTOL * scale:
            self._refuse(cause)
        if "fingerprint" not in self.meta or version != dnaspde.__version__:
            self._refuse(
                f"{cause}. The model is ill-conditioned, so the cause may also be this processor's "
                "rounding, and the run would then go on where it began"
            )
        if parts := _differing_parts(self.meta["fingerprint"], fingerprint):
            self._refuse(f"its field differs in its {' and '.join(parts)}")
        warn(
            f"Drawn again, the last sample of {self._path} is off by {error / scale:.1g} of its "
            "range. The field is the same, but its model is ill-conditioned, which magnifies the "
            "rounding of another processor or compiler. The run goes on, and its new samples "
            "differ by about as much from those of an unbroken run."
        )

    def _check_options(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        names = [name for name in old | new if old.get(name, 0) is not None]
        flags = [f"--{name}" for name in names if old.get(name) != new.get(name)]
        if flags == ["--observations"] and "observations" in old.keys() & new.keys():
            self._refuse("the table of --observations has changed, or --value or --noise")
        if flags:
            self._refuse(f"its options differ in {', '.join(flags)}: they were {old}")

    def _find_damaged(self) -> Array:
        """Tell for each sample whether it misses its checksum or, without one, looks damaged."""
        world = self._job.world
        checksums = self.contents.checksums
        findings = np.zeros(self.finished, np.uint64)
        with self._reading():
            expected = None if checksums is None else checksums.read(range(self.finished))
            for index, part in share_of_samples(world, self.contents):
                sample = self.contents.sample(index)
                if expected is None:
                    findings[index] |= _looks_damaged(sample, part)
                else:
                    findings[index : index + 1] += word_sums(sample.read(part))
        findings = messages.allreduce(world, findings)
        return findings > 0 if expected is None else checksums_of(findings) != expected

    def _points_differ(self, layout: Layout, tolerance: float) -> bool:
        stored = self.contents.mesh.nodes.first_columns(self.meta["dimension"])
        if stored.shape != (layout.point_blocks.total, layout.dimension):
            return True
        pairs = _side_by_side(stored, layout.point_blocks.own, layout.points)
        return any(np.abs(old - new).max() > tolerance for old, new in pairs)

    def _cells_differ(self, layout: Layout) -> bool:
        if layout.cells is None:  # a large grid, whose cells follow from its points
            return False
        stored = self.contents.mesh.cells
        if stored is None or stored.shape != (layout.cell_blocks.total, layout.cells.shape[1]):
            return True
        pairs = _side_by_side(stored, layout.cell_blocks.own, layout.cells)
        # The order of the nodes within a cell does not matter.
        return not all(np.array_equal(np.sort(old), np.sort(new)) for old, new in pairs)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Raise on all ranks, and explain, what goes wrong in the block on any."""
        with collective_errors(self._job.world):
            try:
                yield
            except LaterFormatError:
                self._refuse("it is from a later dnaspde")
            except DAMAGED_FILE_ERRORS:
                message = f"Cannot resume {self._source}: it is damaged, or not from dnaspde."
                raise ValueError(message) from None

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"Cannot resume {self._path}: {cause}. Write to another file.")


def _cell_keys(layout: Layout, points: Array, cells: Array) -> Array:
    """A hash of each cell's corners' coordinates, given this rank's blocks. Collective."""
    corners = cells[:, : NODES_PER_CELL[layout.cell].linear]
    (at_corners,) = layout.point_blocks.take(corners.ravel(), point_hashes(points))
    return at_corners.reshape(corners.shape).sum(axis=1)


def _differing_parts(old: Fingerprint, new: Fingerprint) -> list[str]:
    def agree(first: list[list[float]], second: list[list[float]]) -> bool:
        pairs = zip(first, second)
        return len(first) == len(second) and all(abs(a - b) <= tol for (a, tol), (b, _) in pairs)

    return [name for name in old | new if not agree(old.get(name, []), new.get(name, []))]


def _side_by_side(stored: StoredArray, own: range, block: Array) -> Iterator[tuple[Array, Array]]:
    """Yield pieces of the stored rows `own`, each with the same rows of this rank's new block."""
    for rows in in_pieces(own, math.prod(stored.shape[1:])):
        yield stored.read(rows), block[rows.start - own.start : rows.stop - own.start]


def _looks_damaged(sample: StoredArray, part: range) -> bool:
    """Tell whether this part has a value that is not finite, or starts a run of zeros.

    A crash leaves zeros. Drawing a sample again that has them by right does no harm.
    """
    (size,) = sample.shape
    run = min(ZERO_RUN, size)
    values = sample.read(range(part.start, min(part.stop + run - 1, size)))
    zeros = np.concatenate([[0], np.cumsum(values == 0)])
    return bool((zeros[run:] - zeros[:-run] == run).any() or not np.isfinite(values).all())
