"""The correlation at short range, where the model gives none for distant pairs.

That is so if the lengths vary, or the mesh is curved. Near a dof the solution of the SPDE still
has about the stationary correlation of the lengths there. How near that holds, and how closely,
is told by bounds that widen with the lengths' change.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import global_max, global_min, owned_range
from dnaspde.fem.config import MeshConfig

# These are empirical. With them a fine mesh is within 0.02 for lengths that jump, wave or turn.
REACH = 2.0  # in lengths
MAX_SLOPE = 0.15  # of a chord against the tangent plane; on a surface, pairs end where it is more
CLEARANCE = 0.5  # of the distance to a bay, a hole or a crack, at which they end too
SCALE_SLACK = 0.8  # the share of a change of the lengths nearby that may show in a distance
SHAPE_SLACK = 0.2  # the same for a change of their ratio or direction
ROUNDING = 1e-6  # in lengths; a dof that is this near the end is beyond it
INFLUENCE = 3.0  # in lengths, beyond which no change shows


class LocalCorrelation:
    """Making it, and `bounds`, are collective."""

    def __init__(self, config: MeshConfig) -> None:
        self._config = config
        dofs, domain = config.dofs, config.domain
        self._owned = owned_range(dofs.comm, dofs.size_local)
        metrics = config.dof_metrics()
        if metrics is None:
            metric = config.anisotropy_transform.T @ config.anisotropy_transform
            metrics = np.broadcast_to(metric, (dofs.size_local, *metric.shape))
        self._metrics = metrics
        self._projectors = None
        if domain.plane is None:
            tangents = np.linalg.qr(domain.cell_jacobians())[0]
            self._projectors = dofs.mean_over_cells(tangents @ tangents.transpose(0, 2, 1))

    def bounds(self, dof: int, point: Array) -> Array:
        """Return the least and the greatest correlation of each owned dof with the one at `point`.

        The shape is (2, owned dofs). They are infinite where nothing is known.
        """
        config = self._config
        comm = config.dofs.comm
        plane = self._tangent_plane(dof)
        metric = plane @ self._at(dof, self._metrics) @ plane.T
        to_lengths = np.linalg.cholesky(metric).T
        to_plane = plane.T @ np.linalg.inv(to_lengths)

        def measured(places: Array) -> tuple[Array, Array, Array]:
            """In the lengths at the dof: offsets in the plane, distances; and which are steep."""
            offsets = places - point
            along = offsets @ plane.T
            heights = np.linalg.norm(offsets - along @ plane, axis=1)
            least_height = (
                MAX_SLOPE * np.linalg.norm(offsets, axis=1) + config.dofs.resolution.max()
            )
            along = along @ to_lengths.T
            distances = np.hypot(
                np.linalg.norm(along, axis=1), heights / np.linalg.norm(to_plane, 2)
            )
            return along, distances, heights > least_height

        offsets, distances, is_steep = measured(config.dofs.owned_points)
        ends = [np.array([REACH]), distances[is_steep], CLEARANCE * measured(config.obstacles)[1]]
        reach = global_min(comm, np.concatenate(ends))

        # The metric at each dof nearby, in coordinates in which that at the probed one is I.
        near = np.flatnonzero((distances < INFLUENCE) & ~is_steep)
        squares, axes = np.linalg.eigh(to_plane.T @ self._metrics[near] @ to_plane)
        squares = np.maximum(squares, np.finfo(float).tiny)
        stretches = np.log(squares) / 2
        changes = SCALE_SLACK * np.abs(stretches.mean(axis=1)) + SHAPE_SLACK * np.ptp(
            stretches, axis=1
        )
        change = global_max(comm, changes * config.model.correlation(distances[near]))
        slack = np.exp(change * np.maximum(2 * distances[near], 1))

        # By the lengths at either end, and by their mean as Paciorek and Schervish (2006) take it.
        parts = np.einsum("nij,ni->nj", axes, offsets[near]) ** 2
        scales = (np.ones_like(squares), squares, 2 / (1 + 1 / squares))
        estimates = np.sqrt([(parts * each).sum(axis=1) for each in scales])
        # Across a fold, the way is longer by as much as it rises.
        rises = np.sqrt(np.maximum(distances[near] ** 2 - parts.sum(axis=1), 0))
        extremes = np.array(
            [(estimates.max(axis=0) + rises) * slack, estimates.min(axis=0) / slack]
        )
        bounds = np.full((2, len(distances)), [[-np.inf], [np.inf]])
        is_compared = distances[near] < reach - ROUNDING
        bounds[:, near[is_compared]] = config.model.correlation(extremes[:, is_compared])
        return bounds

    def _tangent_plane(self, dof: int) -> Array:
        """Orthonormal rows, shape (tdim, gdim)."""
        domain = self._config.domain
        if self._projectors is None:
            assert domain.plane is not None
            return domain.plane
        return np.linalg.eigh(self._at(dof, self._projectors))[1].T[-domain.dimension :]

    def _at(self, dof: int, table: Array) -> Array:
        rows = [dof - self._owned.start] if dof in self._owned else []
        return np.asarray(self._config.dofs.comm.allreduce(table[rows].sum(axis=0)))
