"""The noise of a coarse solve, made from that of a fine solve on a nested mesh.

Each fine cell e lies in one coarse cell K. Its load L_e z_e is restricted to K by the prolongation
P_e, and the sum over e has the covariance Σ_K. If that is K's own matrix, as it is with constant
coefficients, nothing more is needed. With a varying length or a collar it is only close, and a
matrix B_K near the identity corrects it: B_K Σ_K B_Kᵀ is K's matrix. So the coarse field has
exactly its own law in either case.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors, global_max, owned_range
from dnaspde.fem.collar.cells import Collar
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.point_location import locate
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.fem.spde.white_noise import CellFactors, FactorEntries, WhiteNoiseFactor

NOT_NESTED = (
    "Finite-element methods couple only if every function on the coarse mesh is one on the fine "
    'mesh, under the same boundary conditions. Refine the coarse mesh, or use method="embed".'
)
NEGLIGIBLE_WEIGHT = 1e-10  # a basis function that is smaller at a point is zero but for rounding
NESTING_TOLERANCE = 1e-6  # relative; on nested meshes the loads' covariances agree to rounding
INSET = 1e-5  # of the way to its cell's centre, by which a dof is moved to lie in that cell alone
NO_PARENT = -1


class _Nesting(NamedTuple):
    """For each of this rank's fine cells, the coarse cell's global index, and P_e."""

    parents: Array
    prolongations: Array


def couple_solves(fine: SpdeSampler, coarse: SpdeSampler) -> tuple[SpdeSampler, SpdeSampler]:
    """Return copies of the samplers that are driven by the same normals. Collective.

    Raises:
        ValueError: The meshes are not nested, or the boundary conditions differ.
    """
    if len(fine.conditions) != len(coarse.conditions):
        raise ValueError(NOT_NESTED)
    if fine.system.collar or coarse.system.collar or fine.system.matrices.varies:
        return _couple_cell_by_cell(fine, coarse)

    # If b has the covariance M, then Pᵀ b has Pᵀ M P, which is the coarse M. The same holds for A.
    prolongation = _prolongation(fine.dofs, coarse.dofs)
    restricted = PetscMatrix(prolongation.matrix.transposeMatMult(fine.noise_factor.matrix.matrix))
    if _covariances_differ(coarse.dofs, coarse.noise_factor.matrix, restricted):
        raise ValueError(NOT_NESTED)
    noise_factor = WhiteNoiseFactor(restricted, fine.noise_factor.owned_columns)
    return fine, coarse.with_noise_factor(noise_factor)


def _prolongation(fine: MeshDofs, coarse: MeshDofs) -> PetscMatrix:
    """Interpolation from the coarse dofs to the fine ones."""
    coarse_indices, weights, inside = coarse.locate(fine.owned_points)
    if fine.comm.allreduce(int((~inside).sum())):
        raise ValueError(NOT_NESTED)
    rows, columns = np.nonzero(np.abs(weights) > NEGLIGIBLE_WEIGHT)
    return PetscMatrix.from_entries(
        fine.domain.comm,
        (fine.size_local, coarse.size_local),
        fine.global_indices[rows],
        coarse_indices[rows, columns],
        weights[rows, columns],
    )


def _covariances_differ(dofs: MeshDofs, own: PetscMatrix, restricted: PetscMatrix) -> bool:
    """Whether two factors F have different products F Fᵀ, judged on one irregular vector."""
    # The constants are arbitrary. They only make the entries look random.
    trial = np.sin(1e3 * dofs.global_indices[np.newaxis, : dofs.size_local] ** 1.5)
    expected = own.apply(own.transpose(trial))[0]
    found = restricted.apply(restricted.transpose(trial))[0]
    difference = global_max(dofs.comm, np.abs(expected - found))
    scale = global_max(dofs.comm, np.abs(expected))
    return bool(difference > NESTING_TOLERANCE * scale)


def _couple_cell_by_cell(fine: SpdeSampler, coarse: SpdeSampler) -> tuple[SpdeSampler, SpdeSampler]:
    comm = fine.dofs.comm
    fine_collar = fine.system.collar
    coarse_collar = coarse.system.collar
    if fine.dofs.degree < coarse.dofs.degree or (fine_collar is None) != (coarse_collar is None):
        raise ValueError(NOT_NESTED)
    nestings = [_nest_cells(fine.dofs, coarse.dofs)]
    if fine_collar and coarse_collar:
        nestings.append(_nest_prisms(fine_collar, coarse_collar, coarse.dofs))

    stiffness = fine.schedule.stiffness_noise
    fine_parts = []
    coarse_parts = []
    for nesting, of_fine, of_coarse in zip(
        nestings, fine.system.cell_factors(stiffness), coarse.system.cell_factors(stiffness)
    ):
        restricted, independent = _restricted_factors(comm, nesting, of_fine, of_coarse)
        no_entries = np.empty(0, np.int64)
        unused = FactorEntries(no_entries, no_entries, no_entries, independent.column_count)
        fine_parts += [of_fine.entries(), unused]
        coarse_parts += [restricted, independent]
    return (
        fine.with_noise_factor(fine.system.assemble_factor(fine_parts, fine.noise_scale)),
        coarse.with_noise_factor(coarse.system.assemble_factor(coarse_parts, coarse.noise_scale)),
    )


def _restricted_factors(
    comm: MPI.Comm, nesting: _Nesting, fine: CellFactors, coarse: CellFactors
) -> tuple[FactorEntries, FactorEntries]:
    """The coarse factor on the fine normals; and on its own, for cells that hold no fine one."""
    blocks = nesting.prolongations.transpose(0, 2, 1) @ fine.factors
    outgoing = []
    for cells in comm.allgather(owned_range(comm, len(coarse.rows))):
        is_theirs = (nesting.parents >= cells.start) & (nesting.parents < cells.stop)
        local_parents = nesting.parents[is_theirs] - cells.start
        outgoing.append((local_parents, blocks[is_theirs], fine.columns[is_theirs]))
    parents, blocks, columns = map(np.concatenate, zip(*messages.alltoall(comm, outgoing)))

    covariances = np.zeros(coarse.factors.shape)
    np.add.at(covariances, parents, blocks @ blocks.transpose(0, 2, 1))
    is_childless = np.bincount(parents, minlength=len(coarse.rows)) == 0
    covariances[is_childless] = np.eye(coarse.rows.shape[1])

    # With Σ = L Lᵀ and the cell's own factor F, B = L (L⁻¹ F Fᵀ L⁻ᵀ)^(1/2) L⁻¹.
    with collective_errors(comm):
        lower = np.linalg.cholesky(covariances)
    inverse = np.linalg.inv(lower)
    vectors, roots, _ = np.linalg.svd(inverse @ coarse.factors)
    corrections = lower @ (vectors * roots[:, np.newaxis]) @ vectors.transpose(0, 2, 1) @ inverse

    corrected = corrections[parents] @ blocks
    restricted = CellFactors(coarse.rows[parents], corrected, columns, fine.column_count)
    own_factors = coarse.factors * is_childless[:, np.newaxis, np.newaxis]
    return restricted.entries(), coarse._replace(factors=own_factors).entries()


def _nest_cells(fine: MeshDofs, coarse: MeshDofs) -> _Nesting:
    points = fine.points[fine.cells]
    points = points + INSET * (points.mean(axis=1, keepdims=True) - points)
    coarse_cells = owned_range(coarse.comm, len(coarse.cells))
    labels = np.repeat(np.array(coarse_cells, np.int64)[:, np.newaxis], coarse.cells.shape[1], 1)
    flat_points = points.reshape(-1, fine.dimension)
    found, weights, inside = locate(coarse.domain, coarse.basis, labels, flat_points)
    parents = found[:, 0].reshape(fine.cells.shape)
    is_nested = inside.all() and (parents == parents[:, :1]).all()
    if not all(fine.comm.allgather(is_nested)):
        raise ValueError(NOT_NESTED)
    return _Nesting(parents[:, 0], weights.reshape(*fine.cells.shape, coarse.cells.shape[1]))


def _nest_prisms(fine: Collar, coarse: Collar, coarse_dofs: MeshDofs) -> _Nesting:
    """A prism's parent is in the parent of its column, at the depth of its middle."""
    columns = _nest_columns(fine, coarse, coarse_dofs)
    ends = np.column_stack([fine.depths[:-1], fine.depths[1:]])
    layers = np.searchsorted(coarse.depths, ends.mean(axis=1)) - 1
    shares = (ends - coarse.depths[layers, np.newaxis]) / np.diff(coarse.depths)[layers, np.newaxis]
    in_depth = np.stack([1 - shares, shares], axis=2)  # (layers, fine side, coarse side)

    # A column without a parent has a negative index, and so do its prisms.
    parents = coarse.layer_count * columns.parents[:, np.newaxis] + layers
    _, fine_size, coarse_size = columns.prolongations.shape
    prolongations = np.einsum("lsu,cij->clsiuj", in_depth, columns.prolongations)
    return _Nesting(parents.ravel(), prolongations.reshape(-1, 2 * fine_size, 2 * coarse_size))


def _nest_columns(fine: Collar, coarse: Collar, coarse_dofs: MeshDofs) -> _Nesting:
    """Those on facets follow the facets. Those of a fan follow an equal fan, if there is one."""
    own = np.array(fine.own_columns, int)
    facet_count = len(fine.facets.dofs)
    points = fine.facets.dof_points[own[own < facet_count]]
    count, fine_size, gdim = points.shape
    coarse_size = coarse.facets.dofs.shape[1]

    # Just inside the fine cell, so that the shores of a slit are told apart.
    inward = fine.facets.inward[own[own < facet_count], np.newaxis]
    points = points + INSET * (points.mean(axis=1, keepdims=True) + inward - points)
    indices, weights, _ = coarse_dofs.locate(points.reshape(-1, gdim))
    indices = indices.reshape(count, fine_size, -1 if count else 0)
    weights = weights.reshape(indices.shape)

    # The parent is the coarse facet whose dofs carry the weights.
    weight_table = _table(indices, np.abs(weights), coarse_dofs.size_global)
    dof_table = _table(coarse.facets.dofs, np.ones(coarse.facets.dofs.shape), weight_table.shape[1])
    parents = np.ravel((weight_table @ dof_table.T).argmax(axis=1)) if count else np.empty(0, int)
    is_match = indices[..., np.newaxis] == coarse.facets.dofs[parents, np.newaxis, np.newaxis]
    prolongations = np.einsum("cik,cikj->cij", weights, is_match)

    fan_parents = _nest_fans(fine, coarse)[own[own >= facet_count] - facet_count]
    identities = np.tile(np.eye(fine_size, coarse_size), (len(fan_parents), 1, 1))
    return _Nesting(np.append(parents, fan_parents), np.concatenate([prolongations, identities]))


def _nest_fans(fine: Collar, coarse: Collar) -> Array:
    def descriptions(collar: Collar) -> Array:
        """The corner of each of the fans' columns, their number there, and its place."""
        columns = collar.columns
        corners = columns.foot_points[columns.lines[len(collar.facets.dofs) :, 0]]
        return np.hstack([corners / np.ptp(coarse.columns.foot_points), columns.fan_labels])

    if not len(fine.columns.fan_labels) or not len(coarse.columns.fan_labels):
        return np.full(len(fine.columns.fan_labels), NO_PARENT)
    distances, nearest = scipy.spatial.KDTree(descriptions(coarse)).query(descriptions(fine))
    return np.where(distances < NESTING_TOLERANCE, len(coarse.facets.dofs) + nearest, NO_PARENT)


def _table(columns: Array, values: Array, width: int) -> "scipy.sparse.csr_array":
    """A matrix with a row for each entry along the first axis. Repeated columns are added."""
    rows = np.indices(columns.shape)[0].ravel()
    return scipy.sparse.csr_array((values.ravel(), (rows, columns.ravel())), (len(columns), width))
