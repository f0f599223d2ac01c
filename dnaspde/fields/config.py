"""One term's problem, checked and in the form that every method needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs, in_lengths
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.core.varying import UNCHANGED_RTOL, call_at
from dnaspde.models.model import Model
from dnaspde.vecchia.nearest import search_tree

MIN_DOMAIN_DIAMETER = 0.1  # in correlation lengths; on a smaller domain a field is nearly constant
FINEST_PLACES = 64  # at which a field is looked at for being too smooth
SPACING_NEIGHBOURS = 16  # tell the spacing around a point; the nearest is often near by chance


@dataclass
class Config:
    """What a method is set up from. A subclass adds the options of its kind of field.

    The geometry here is that of bare points in one process, and a mesh overrides it. There a
    cached property may be collective when it is first read, so all ranks must read it together.

    Attributes:
        dofs: The dofs of one component of the field.
        model: One term of the covariance model. Its `sigma` is a number.
        tol: The error of the covariance, divided by σ², to aim for.
    """

    dofs: Dofs[Any]
    model: Model
    tol: float

    @property
    def given_options(self) -> list[str]:
        """The names of the options that do not have their defaults."""
        return []

    @property
    def is_stationary(self) -> bool:
        """Whether the lengths and their axes are the same everywhere."""
        return self.model.is_stationary

    @cached_property
    def anisotropy_transform(self) -> Array:
        """The matrix W for which |W δ| is the offset δ measured in correlation lengths."""
        return self.model.anisotropy_transform(self.dofs.dimension)

    @property
    def mean_transform(self) -> Array:
        """`anisotropy_transform`, with lengths that vary taken at their geometric mean."""
        return self.anisotropy_transform

    def transforms_at(self, points: Array) -> Array:
        """Return W at each of some points, which are the same on all ranks."""
        transform = self.anisotropy_transform
        return np.broadcast_to(transform, (len(points), *transform.shape))

    def dof_metrics(self) -> Array | None:
        """Return WᵀW at the owned dofs, or None if it is the same everywhere."""
        return None

    def correlation(self, offsets: Array) -> Array:
        """Return a stationary model's correlation, for offsets along the last axis."""
        return self.model.correlation(in_lengths(self.anisotropy_transform, offsets))

    def is_same_parameter(self, name: str, own: object, coarse: Self, other: object) -> bool:
        """Whether a parameter that varies has the values of a coarser level's."""
        found, expected = (call_at(coarse.dofs.owned_points, name, each) for each in (own, other))
        return np.allclose(found, expected, rtol=UNCHANGED_RTOL, atol=0)

    @property
    def may_have_barriers(self) -> bool:
        """Whether the straight line between two dofs may leave the domain. Collective."""
        return False

    @property
    def max_coincident(self) -> int:
        """The most dofs that are expected to share a point."""
        return 1

    def spacings(self, transform: Array) -> Array:
        """Return how far apart the dofs are, at each of many places and along each row."""
        offsets = np.diff(self._typical_pairs, axis=1)[:, 0] @ transform.T
        return np.outer(np.linalg.norm(offsets, axis=1), np.ones(len(transform)))

    def finest_pairs(self, transform: Array) -> Array:
        """Return the places of neighbours where they are closest: (pairs, 2, coordinates)."""
        return self._typical_pairs[np.argsort(self.spacings(transform)[:, 0])[:FINEST_PLACES]]

    @cached_property
    def _typical_pairs(self) -> Array:
        """Each distinct point, with a place as far from it as the points around it are apart."""
        points = np.unique(self.dofs.owned_points, axis=0)
        scaled = points @ self.anisotropy_transform.T
        count = min(SPACING_NEIGHBOURS, len(points) - 1)
        others = points[search_tree(scaled).query(scaled, [count + 1])[1][:, 0]]
        return np.stack([points, points + (others - points) / count ** (1 / len(points.T))], axis=1)

    def closeness_scores(self) -> Array:
        """Score the dofs by how near their neighbours are. The highest are probed first."""
        scaled = self.dofs.owned_points @ self.anisotropy_transform.T
        return -search_tree(np.unique(scaled, axis=0)).query(scaled, 2)[0][:, 1]

    def geometric_scores(self) -> list[Array]:
        """Score the dofs, with one array for each kind of place where errors may gather."""
        points = self.dofs.owned_points
        remoteness = np.linalg.norm(points - self.dofs.bounds.mean(axis=0), axis=1)
        return [remoteness, -self.closeness_scores(), uniform_hash(np.arange(len(points)))]
