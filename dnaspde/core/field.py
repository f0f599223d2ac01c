"""Everything that can be done with a field, written once over its linear map."""

import logging
import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array, whole
from dnaspde.core.maps import LinearMap
from dnaspde.core.nodes import Nodes
from dnaspde.core.ranks import Comm, agree, owned_range, together

log = logging.getLogger("dnaspde")


def fresh_seed(comm: Comm) -> int:
    """A seed from the operating system, the same on all ranks, and exact as a JSON number."""
    return comm.bcast(secrets.randbits(53))


class Field:
    """A Gaussian random field u = H z. Under MPI every method is collective.

    Attributes:
        last_seed: the seed of the latest draw, whether it was given or drawn.
    """

    map: LinearMap

    def __init__(self, nodes: Nodes, model: Any, tol: float) -> None:
        self.nodes, self.model, self.tol = nodes, model, tol
        self.comm = nodes.comm
        self.last_seed: int | None = None

    def sample(self, seed: int | None = None, index: int = 0, *, out: Any = None) -> Any:
        """Sample number `index` of the seed's sequence, written to `out` if that is given."""
        with together(self.comm):
            index = whole("index", index)
            self.nodes.check_out(out)
        seed = self._agreed_seed(seed, index=index)
        return self.nodes.wrap(self.map.draw(seed, range(index, index + 1))[0], out)

    def samples(self, count: int, seed: int | None = None, start: int = 0) -> Array:
        """An array of `count` samples' owned values; row i is sample number start + i."""
        batches = self.batches(count, seed, start)
        with together(self.comm):
            rows = np.empty((count, *self.nodes.shape))
        done = 0
        for batch in batches:
            rows[done : done + len(batch)] = batch
            done += len(batch)
        return rows

    def batches(self, count: int, seed: int | None = None, start: int = 0) -> Iterator[Array]:
        """The rows of `samples`, a few at a time, so that memory does not grow with `count`."""
        with together(self.comm):
            count, start = whole("count", count), whole("start", start)
        agreed = self._agreed_seed(seed, count=count, start=start)
        return (
            self.map.draw(agreed, indices).reshape(len(indices), *self.nodes.shape)
            for indices in self._in_batches(range(start, start + count))
        )

    def covariance(self, point: Any) -> Any:
        """The exact covariance of every value with the one nearest `point`: a column of H Hᵀ."""
        with together(self.comm):
            point = self.nodes.as_points("point", point, 1)
        agree(self.comm, point=point.tolist())
        unit = np.zeros((1, self.map.size))
        if (index := self.nodes.nearest(point)) is not None:
            unit[0, index] = 1.0
        return self.nodes.wrap(self.map.covariance(unit)[0])

    def variance(self) -> Any:
        """The exact variance of every value: the diagonal of H Hᵀ."""
        if (known := self.map.diagonal()) is not None:
            return self.nodes.wrap(known)
        owned = owned_range(self.comm, self.map.size)
        mine = np.arange(owned.start, owned.stop)
        parts = [
            self.map.energy((np.array(indices)[:, np.newaxis] == mine).astype(float))
            for indices in self._in_batches(range(self.comm.allreduce(len(owned))))
        ]
        return self.nodes.wrap(self.comm.allreduce(np.concatenate(parts))[mine])

    def _in_batches(self, indices: range) -> Iterator[range]:
        return (indices[at : at + self.map.batch] for at in range(0, len(indices), self.map.batch))

    def _agreed_seed(self, seed: int | None, **others: int) -> int:
        with together(self.comm):
            seed = None if seed is None else whole("seed", seed, most=np.inf)
        agree(self.comm, seed=seed, **others)
        if seed is None:
            seed = fresh_seed(self.comm)
            log.info("drew seed %d", seed)
        self.last_seed = seed
        return seed
