"""One Vecchia factor over several sets of points, each drawn given the sets before it.

A row of set k sees its own set and the earlier ones:

    u_k = (I - B_kk)⁻¹ (D z_k + Σ B_kj u_j) = H_k (z_k + Σ K_kj u_j),    with K_kj = D⁻¹ B_kj.

So each set has an ordinary factor H_k, whose normals the earlier sets shift. Its values do not
depend on the sets that follow it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.operators.matrices import FetchMatrix
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.collectives import Comm
from dnaspde.vecchia.factor import VecchiaFactor
from dnaspde.vecchia.replicated import ReplicatedFactor

SHIFT_COST = 1.0  # nanoseconds of one sample, for each entry of K


class Shift:
    """K, from the values of an earlier set to this rank's normals. Its calls are collective.

    Args:
        comm: The ranks that share the normals.
        weights: This rank's rows, with a column for each position in the earlier set.
        earlier: The division of those positions. Either the same ranks share them, or each has all.
    """

    def __init__(self, comm: Comm, weights: scipy.sparse.csr_array, earlier: Blocks) -> None:
        self._comm = comm
        self.entries = comm.allreduce(weights.nnz)
        self._fetch = None
        if earlier.comm.size > 1:
            needed = np.unique(weights.indices)
            self._fetch = FetchMatrix(earlier, needed)
            weights = weights[:, needed]
        self._weights = weights

    def apply(self, values: Array) -> Array:
        """Compute K u for each row."""
        return (self._weights @ (self._fetch.apply(values) if self._fetch else values).T).T

    def transpose(self, noise: Array) -> Array:
        """Compute Kᵀ z for each row."""
        loads = np.ascontiguousarray(noise @ self._weights)
        return (
            self._fetch.transpose(loads) if self._fetch else messages.allreduce(self._comm, loads)
        )


class Link(NamedTuple):
    """One set's H_k at its own sites, and its K for each earlier set."""

    factor: VecchiaFactor | ReplicatedFactor
    shifts: Sequence[Shift]


class Chain(LinearOperator):
    """The values of the last of several sets. Its z has a stream for each set.

    A set that every rank holds whole has all its normals on every rank, in z and in Hᵀ r alike.
    """

    def __init__(self, links: Sequence[Link]) -> None:
        self.links = links
        last = links[-1].factor
        self.size = last.size
        self.batch = last.batch
        self.positions = last.positions
        self.site_count = last.site_count
        self.entries = last.entries + sum(shift.entries for shift in links[-1].shifts)
        self.streams = tuple(stream for link in links for stream in link.factor.streams)
        self.is_thread_safe = all(link.factor.is_thread_safe for link in links)
        shifted = sum(shift.entries for link in links for shift in link.shifts)
        self.cost = sum(link.factor.cost for link in links) + SHIFT_COST * shifted

    def at(self, positions: Array) -> Chain:
        """The same field, at any sites of the last set. Collective."""
        *earlier, last = self.links
        return Chain([*earlier, last._replace(factor=last.factor.at(positions))])

    def forward(self, noise: Array) -> Array:
        ends = np.cumsum([link.factor.noise_size for link in self.links])
        values: list[Array] = []
        for (factor, shifts), normals in zip(self.links, np.split(noise, ends[:-1], axis=1)):
            for shift, earlier in zip(shifts, values):
                normals = normals + shift.apply(earlier)
            values.append(factor.forward(normals))
        return values[-1]

    def transpose(self, rows: Array) -> Array:
        loads = [np.zeros((len(rows), link.factor.size)) for link in self.links[:-1]] + [rows]
        parts: list[Array] = []
        for factor, shifts in reversed(self.links):
            parts.insert(0, factor.transpose(loads.pop()))
            for shift, load in zip(shifts, loads):
                load += shift.transpose(parts[0])
        return np.hstack(parts)
