"""The dofs and the earlier observations that an observation between the dofs is kriged from.

The nearest usually screen the rest. They do not if they all lie to one side, as along the rows of
a mesh that a slender model follows. So each observation also gets spare ones from further off.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, in_lengths
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import global_max, global_min, owned_range
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.fields.kriging.placement import TIE_BREAK
from dnaspde.fields.kriging.sites import Sites, sites_of_dofs
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import dominant_term

# These are empirical choices, and each enters a conditioned field's samples.
NEAR_DOFS = (8, 32, 72, 96)  # by the dimension
SMOOTH_DOFS_FACTOR = 3  # a smooth field's values screen each other less, so it needs more
NEAR_OBSERVATIONS = 64
OBSERVATION_REACH = 2  # times the distance of the furthest of those dofs; beyond, it is spare
# Spare dofs are the nearest few to places at these distances, in lengths, on all sides.
SPARE_DISTANCES = (1 / 32, 1 / 8, 1 / 3, 1.0)
SPARES_AT_EACH = 2

PLACE_DECIMALS = 11  # dofs whose positions, over the domain's size, agree this far share a point
TELLING_SEED = 2**64 + 3  # of a sample that tells apart the dofs at a point; no user picks it
SAME_VALUE = 1e-6  # of that sample's largest


@dataclass
class Neighbours:
    """Each table has a row for each observation, in which -1 stands for none.

    Attributes:
        dofs: Places in `dof_indices` and `dof_sites`, shape (observations, points, twins). Twins
            share a point and differ in their values, as on the faces of a crack.
        is_spare_dof: For each of those points.
        dof_indices: Global.
        dof_sites: Of the same dofs.
        observations: Earlier ones, by their rows; the nearest first.
        is_spare_observation: For each of those.
    """

    dofs: Array
    is_spare_dof: Array
    dof_indices: Array
    dof_sites: Sites
    observations: Array
    is_spare_observation: Array


class _Found(NamedTuple):
    """A list of some dofs of all ranks, and for each query the `dofs` of `Neighbours`."""

    indices: Array
    sites: Sites
    near: Array


def find_neighbours(prior: Prior, points: Array, is_repeat: Array) -> Neighbours:
    """Find those of observations at these points, of which repeats come last. Collective."""
    dofs = prior.dofs
    dominant = dominant_term(prior.terms)
    transform = dominant.transform
    # A smooth first term gets them too, since a seed must keep its samples.
    is_smooth = dominant.is_smooth or prior.terms[0].is_smooth
    count = NEAR_DOFS[len(transform) - 1] * (SMOOTH_DOFS_FACTOR if is_smooth else 1)
    search = _DofSearch(prior, transform)
    first_candidates = dofs.candidates_near(points)
    nearest = search.find(first_candidates, points, count)

    around = _places_around(points, dominant.config.transforms_at(points))
    candidates = dofs.candidates_near(points, transform)
    spare = search.find(candidates, around.reshape(-1, dofs.dimension), SPARES_AT_EACH)
    spare = spare._replace(near=spare.near.reshape(len(points), -1, spare.near.shape[2]))
    parts = [nearest, spare]
    # On a grid, the first search has only looked a few steps far.
    if not np.array_equal(candidates, first_candidates):
        parts.insert(1, search.find(candidates, points, count))
    indices, sites, near = _joined(parts)

    first_twins = nearest.near[:, :, 0]
    distances = in_lengths(transform, sites.points[first_twins] - points[:, np.newaxis])
    reach = OBSERVATION_REACH * np.where(first_twins >= 0, distances, np.inf).max(axis=1)
    # The order is scrambled, so that those before an observation lie on all sides of it.
    order = np.argsort(uniform_hash(np.arange(len(points))) + is_repeat)
    earlier, apart = earlier_neighbours(points @ transform.T, order, NEAR_OBSERVATIONS)
    is_spare = np.arange(near.shape[1]) >= count
    return Neighbours(near, is_spare, indices, sites, earlier, apart > reach[:, np.newaxis])


def _places_around(points: Array, transforms: Array) -> Array:
    """Along the model's axes and diagonals at each point, shape (points, places, coordinates)."""
    axes = np.linalg.pinv(transforms).transpose(0, 2, 1)
    count = axes.shape[1]
    diagonals = np.array(list(itertools.product((1, -1), repeat=count))) / np.sqrt(count)
    directions = np.vstack([np.eye(count), -np.eye(count), diagonals])
    return points[:, np.newaxis] + np.vstack([r * directions for r in SPARE_DISTANCES]) @ axes


def _joined(parts: list[_Found]) -> _Found:
    """One list, and rows that are side by side. A dof stays only where it first is in a row."""
    indices = np.concatenate([part.indices for part in parts])
    sites = Sites(*map(np.concatenate, zip(*(part.sites for part in parts))))
    twins = max(part.near.shape[2] for part in parts)
    tables = []
    for part, start in zip(parts, np.cumsum([0, *(len(part.indices) for part in parts)])):
        padding = ((0, 0), (0, 0), (0, twins - part.near.shape[2]))
        shifted = np.where(part.near >= 0, start + part.near, -1)
        tables.append(np.pad(shifted, padding, constant_values=-1))
    near = np.concatenate(tables, axis=1)

    keys = np.where(near[:, :, 0] >= 0, indices[near[:, :, 0]], -1)
    order = np.argsort(keys, axis=1, kind="stable")
    is_repeat = np.zeros(keys.shape, bool)
    np.put_along_axis(is_repeat, order[:, 1:], np.diff(np.take_along_axis(keys, order, 1)) == 0, 1)
    near[is_repeat] = -1
    return _Found(indices, sites, near)


class _DofSearch:
    """Finds the points with dofs that are nearest some places, on any rank. It is collective."""

    def __init__(self, prior: Prior, transform: Array) -> None:
        self._prior = prior
        self._dofs = dofs = prior.dofs
        self._transform = transform
        self._direction = TIE_BREAK_DIRECTION[: dofs.dimension]
        self._sample = None
        if dofs.may_have_twins:
            sample = prior.scalar_operator.draw(TELLING_SEED, range(1))[0]
            self._sample = sample / global_max(dofs.comm, np.abs(sample))

    def find(self, candidates: Array, places: Array, count: int) -> _Found:
        """Find `count` for each place, given this rank's dofs that may be among them."""
        dofs = self._dofs
        comm = dofs.comm
        queries = (places + TIE_BREAK * dofs.spans * self._direction) @ self._transform.T
        distances, near, point_of = self._nearest(dofs.points_of(candidates), queries, count)
        bound = global_min(comm, distances[np.newaxis, :, -1]) * (1 + TIE_BREAK)
        offered = candidates[np.isin(point_of, near[distances <= bound[:, np.newaxis]])]

        first_index = owned_range(comm, self._prior.operator.size // dofs.components).start
        values = np.zeros(len(offered)) if self._sample is None else self._sample[offered]
        own = (first_index + offered, values, *sites_of_dofs(self._prior, offered))
        indices, values, *columns = map(np.concatenate, zip(*messages.allgather(comm, own)))
        sites = Sites(*columns)
        _, near, point_of = self._nearest(sites.points, queries, count)
        firsts = np.unique(point_of, return_index=True)[1]
        sites = sites._replace(points=sites.points[firsts[point_of]])  # twins share their nugget
        return _Found(indices, sites, _twins(point_of, values)[near])

    def _nearest(self, points: Array, queries: Array, count: int) -> tuple[Array, Array, Array]:
        """Distances, and numbers of distinct points; and the number of each of `points`.

        Where there are too few, the distance is infinite and the number is their count.
        """
        keys = (points / self._dofs.spans @ self._direction).round(PLACE_DECIMALS)
        _, firsts, point_of = np.unique(keys, return_index=True, return_inverse=True)
        tree = scipy.spatial.KDTree(points[firsts] @ self._transform.T, balanced_tree=False)
        distances, near = tree.query(queries, count)
        return distances, near, point_of


def _twins(point_of: Array, values: Array) -> Array:
    """For each point, a dof for each of its different values, and then a row for no point."""
    order = np.lexsort([values, point_of])
    is_new = np.diff(point_of[order], prepend=-1) > 0
    is_new[1:] |= np.diff(values[order]) > SAME_VALUE
    kept = order[is_new]
    columns = np.arange(len(kept)) - np.searchsorted(point_of[kept], point_of[kept])
    table = np.full((point_of.max() + 2, columns.max() + 1), -1)
    table[point_of[kept], columns] = kept
    return table


def earlier_neighbours(scaled: Array, order: Array, wanted: int) -> tuple[Array, Array]:
    """Return each point's nearest among those before it, or else -1; and their distances.

    Each prefix of the order gets a search tree, of which at least half the points are earlier.
    """
    count = len(scaled)
    scaled = scaled[order]
    found = np.full((count, wanted), -1)
    distances = np.zeros(found.shape)
    for start in (2**power for power in range((count - 1).bit_length())):
        block = np.arange(start, min(2 * start, count))
        tree = scipy.spatial.KDTree(scaled[: 2 * start])
        apart, near = tree.query(scaled[block], 2 * wanted)
        is_earlier = near < block[:, np.newaxis]
        firsts = np.argsort(~is_earlier, axis=1, kind="stable")[:, :wanted]
        candidates = np.where(is_earlier, order[np.minimum(near, count - 1)], -1)
        found[order[block]] = np.take_along_axis(candidates, firsts, axis=1)
        distances[order[block]] = np.take_along_axis(apart, firsts, axis=1)
    return found, distances
