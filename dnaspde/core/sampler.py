"""Drawing samples by seed and index."""

import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from dnaspde.core.arguments import FLOAT_BYTES, MAX_INT64, Array, check_int, names_nearest_keyword
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import Comm, collective_errors, require_same_on_ranks
from dnaspde.core.parallel.threads import stack_rows
from dnaspde.core.reporting import html_table

log = logging.getLogger("dnaspde")

SEED_BITS = 53  # what a float64 holds exactly, and so any reader of JSON

# A loop over `sample` is served from batches. They are short at first, since what is drawn beyond
# the loop's end is wasted. Both numbers are empirical choices.
PREFETCH_STEP = 16  # the size of the first batch, and by how much the batches grow
PREFETCH_GROWTH_INTERVAL = 96  # the number of calls after which they grow again


def fresh_seed(comm: Comm) -> int:
    """Draw a seed from the operating system, the same on all ranks. Collective."""
    return comm.bcast(secrets.randbits(SEED_BITS))


@dataclass
class _Prefetcher:
    """Notices a loop over evenly spaced indices, and keeps the samples drawn ahead for it."""

    rows: dict[tuple[int, int], Array] = field(default_factory=dict)  # by seed and index
    seed: int = -1  # of the latest request
    index: int = -1
    stride: int = 1  # from the request before it
    streak: int = 0  # how many requests in a row have kept the seed and the stride

    def note_request(self, seed: int, index: int) -> None:
        same_seed = seed == self.seed
        stride = index - self.index if same_seed else 1
        if same_seed and stride == self.stride:
            self.streak += 1
        else:
            self.streak = 0
        self.seed = seed
        self.index = index
        self.stride = stride

    def indices_to_draw(self, max_count: int) -> range:
        """Return the latest request's index, followed by those that are likely to come next."""
        count = 1
        if self.streak > 0 and self.stride > 0:
            count = min(max_count, PREFETCH_STEP * (1 + self.streak // PREFETCH_GROWTH_INTERVAL))
        step = max(self.stride, 1)
        stop = min(self.index + count * step, MAX_INT64 + 1)
        return range(self.index, stop, step)


class Sampler(ABC, Generic[Values]):
    """A source of random fields, in which each seed names a sequence of independent samples.

    A sample depends on its seed and its index, and not on the number of ranks, the size of a
    batch, or what was drawn before. `Values` is a DOLFINx Function on a mesh, and an array in the
    grid's shape on a grid.

    Attributes:
        dofs: Where the values lie.
        comm: The ranks that share each sample.
        last_seed: The seed of the latest draw, whether given or drawn; None before the first.
    """

    def __init__(self, dofs: Dofs[Values]) -> None:
        self.dofs = dofs
        self.comm = dofs.comm
        self.last_seed: int | None = None
        self._prefetcher = _Prefetcher()

    def summary(self) -> dict[str, str]:
        """Return the lines that a notebook shows, by their labels. It is not collective."""
        ranks = f", on {self.comm.size} ranks" if self.comm.size > 1 else ""
        return {"domain": f"{self.dofs}{ranks}"}

    def __repr__(self) -> str:
        lines = (text for label, text in self.summary().items() if label not in ("how", "why"))
        return f"<{type(self).__name__}: {'; '.join(lines)}>"

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, self.summary())

    @property
    @abstractmethod
    def batch(self) -> int:
        """The number of samples that are drawn at once."""

    @abstractmethod
    def draw(self, seed: int, indices: range) -> Array:
        """Draw samples without checking the arguments. Collective.

        Returns:
            A new array of shape (len(indices), owned values).
        """

    @names_nearest_keyword
    def sample(
        self, seed: int | None = None, index: int = 0, *, out: Values | None = None
    ) -> Values:
        """Draw one sample.

        Collective: every rank passes the same seed and index. A loop over evenly spaced indices
        of one seed is served from batches, which cost far less than single samples.

        Args:
            seed: An integer, 0 or more. By default a new one is drawn, logged, and kept in
                `last_seed`.
            index: The sample's place in the seed's sequence, from 0.
            out: Where to write the sample: a Function in the field's space, or an array of floats
                in the grid's shape.

        Returns:
            `out` if that is given. Otherwise a new Function on a mesh, or a new array on a grid.
            A Function's ghost values are up to date.

        Raises:
            ValueError: The seed or the index is invalid or differs between ranks, or `out` does
                not fit the field.
            RuntimeError: A linear solve failed.
        """
        with collective_errors(self.comm):
            index = check_int("index", index)
            self.dofs.check_out(out)
        seed = self.resolve_seed(seed, index=index)
        return self.dofs.wrap(self._draw_one(seed, index), out)

    @names_nearest_keyword
    def samples(self, count: int, seed: int | None = None, start: int = 0) -> Array:
        """Draw consecutive samples into one array.

        Collective: every rank passes the same arguments.

        Args:
            count: The number of samples.
            seed: An integer, 0 or more. By default a new one is drawn, logged, and kept in
                `last_seed`.
            start: The index of the first sample.

        Returns:
            An array whose row i is sample number `start + i`. Its shape is (count, *grid.shape) on
            a grid. On a mesh it is (count, owned values), in the order of a Function's `x.array`
            and without the ghosts.

        Raises:
            ValueError: An argument is invalid or differs between ranks, or the array would not
                fit in memory. `batches` needs far less.
            RuntimeError: A linear solve failed.
        """
        rounds = self._rounds(count, seed, start)
        with collective_errors(self.comm):
            require_memory(
                FLOAT_BYTES * count * float(np.prod(self.dofs.shape)),
                f"{count} samples",
                "Draw them in a loop, or through batches().",
            )
            rows = np.empty((count, *self.dofs.shape))
        done = 0
        for parts in rounds:
            if len(parts[0]) == count:  # the only part needs no copy
                return parts[0]
            stack_rows(parts, rows[done:])
            done += sum(map(len, parts))
        return rows

    @names_nearest_keyword
    def batches(self, count: int, seed: int | None = None, start: int = 0) -> Iterator[Array]:
        """Draw the rows of `samples` a few at a time, so that memory does not grow with `count`.

        Collective, and so is each step of the iterator: all ranks must take the same number.

        Args:
            count: The number of samples in all batches together.
            seed: An integer, 0 or more. By default a new one is drawn, logged, and kept in
                `last_seed`.
            start: The index of the first sample.

        Returns:
            An iterator over arrays of at most `batch` rows, each laid out as in `samples`.

        Raises:
            ValueError: An argument is invalid or differs between ranks.
        """
        return (rows for parts in self._rounds(count, seed, start) for rows in parts)

    def _draw_parts(self, seed: int, indices: range) -> list[Array]:
        """The rows of `draw` in consecutive parts, where joining them would take a copy."""
        return [self.draw(seed, indices)]

    def _rounds(self, count: int, seed: int | None, start: int) -> Iterator[list[Array]]:
        """Each batch's parts, whose rows have the shape of a sample."""
        with collective_errors(self.comm):
            count = check_int("count", count)
            start = check_int("start", start)
        resolved_seed = self.resolve_seed(seed, count=count, start=start)
        # Not `yield`, which would put off the checks above until the first batch is asked for.
        return (
            [
                rows.reshape(len(rows), *self.dofs.shape)
                for rows in self._draw_parts(resolved_seed, indices)
            ]
            for indices in in_batches(range(start, start + count), self.batch)
        )

    def _draw_one(self, seed: int, index: int) -> Array:
        prefetcher = self._prefetcher
        prefetcher.note_request(seed, index)
        if (seed, index) not in prefetcher.rows:
            indices = prefetcher.indices_to_draw(self.batch)
            rows = self.draw(seed, indices)
            prefetcher.rows = {(seed, i): row for i, row in zip(indices, rows)}
        return prefetcher.rows.pop((seed, index))

    def resolve_seed(self, seed: int | None, **other_arguments: int) -> int:
        """Check or draw the seed. The ranks must agree on it, and on the other arguments."""
        with collective_errors(self.comm):
            if seed is not None:
                seed = check_int("seed", seed, most=np.inf)
            self.dofs.require_unmoved()
        require_same_on_ranks(self.comm, seed=seed, **other_arguments)
        if seed is None:
            seed = fresh_seed(self.comm)
            log.info("drew seed %d", seed)
        self.last_seed = seed
        return seed
