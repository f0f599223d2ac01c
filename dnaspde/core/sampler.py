"""Drawing samples by seed and index."""

import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Generic

import numpy as np

from dnaspde.core.arguments import Array, check_int
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import Comm, collective_errors, require_same_on_ranks

log = logging.getLogger("dnaspde")


def fresh_seed(comm: Comm) -> int:
    """A seed from the operating system, the same on all ranks, and exact as a JSON number."""
    return comm.bcast(secrets.randbits(53))


class Sampler(ABC, Generic[Values]):
    """Under MPI every method is collective.

    Attributes:
        last_seed: the seed of the latest draw, whether it was given or drawn.
    """

    def __init__(self, dofs: Dofs) -> None:
        self.dofs, self.comm = dofs, dofs.comm
        self.last_seed: int | None = None
        self._forget()

    @property
    @abstractmethod
    def batch(self) -> int:
        """How many samples are drawn at once."""

    @abstractmethod
    def draw(self, seed: int, indices: range) -> Array:
        """These samples' owned values, as rows. The arguments are not checked."""

    def sample(self, seed: int | None = None, index: int = 0, *, out: Any = None) -> Any:
        """Sample number `index` of the seed's sequence, written to `out` if that is given."""
        with collective_errors(self.comm):
            index = check_int("index", index)
            self.dofs.check_out(out)
        return self.dofs.wrap(self._one(self._agreed_seed(seed, index=index), index), out)

    def samples(self, count: int, seed: int | None = None, start: int = 0) -> Array:
        """An array of `count` samples' owned values; row i is sample number start + i."""
        batches = self.batches(count, seed, start)
        with collective_errors(self.comm):
            require_memory(
                8.0 * count * np.prod(self.dofs.shape),
                f"{count} samples",
                "Draw them in a loop, or through batches().",
            )
            rows = np.empty((count, *self.dofs.shape))
        done = 0
        for batch in batches:
            if len(batch) == count:
                return batch
            rows[done : done + len(batch)] = batch
            done += len(batch)
        return rows

    def batches(self, count: int, seed: int | None = None, start: int = 0) -> Iterator[Array]:
        """The rows of `samples`, a few at a time, so that memory does not grow with `count`."""
        with collective_errors(self.comm):
            count, start = check_int("count", count), check_int("start", start)
        agreed = self._agreed_seed(seed, count=count, start=start)
        return (
            self.draw(agreed, indices).reshape(len(indices), *self.dofs.shape)
            for indices in in_batches(range(start, start + count), self.batch)
        )

    def _forget(self) -> None:
        self._ahead: dict[tuple[int, int], Array] = {}  # drawn, and not yet asked for
        self._last, self._stride, self._streak = (-1, -1), 1, 0

    def _one(self, seed: int, index: int) -> Array:
        """A loop over evenly spaced indices is served from batches, which cost far less."""
        stride = index - self._last[1] if seed == self._last[0] else 1
        self._streak = self._streak + 1 if seed == self._last[0] and stride == self._stride else 0
        self._last, self._stride = (seed, index), stride
        if (seed, index) not in self._ahead:
            # Short at first, since what is drawn beyond the loop's end is wasted.
            count = min(self.batch, 16 * (1 + self._streak // 96))
            count = count if self._streak and stride > 0 else 1
            indices = range(index, min(index + count * max(stride, 1), 2**63), max(stride, 1))
            self._ahead = dict(zip(((seed, i) for i in indices), self.draw(seed, indices)))
        return self._ahead.pop((seed, index))

    def _agreed_seed(self, seed: int | None, **others: int) -> int:
        with collective_errors(self.comm):
            seed = None if seed is None else check_int("seed", seed, most=np.inf)
        require_same_on_ranks(self.comm, seed=seed, **others)
        if seed is None:
            seed = fresh_seed(self.comm)
            log.info("drew seed %d", seed)
        self.last_seed = seed
        return seed
