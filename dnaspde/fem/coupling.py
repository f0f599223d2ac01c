"""Samples on a fine and a coarse mesh from one noise, for multilevel Monte Carlo."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.parallel.collectives import global_max
from dnaspde.fem.embedding.background_grid import BackgroundGrid
from dnaspde.fem.embedding.samplers import Embedding, GridEmbedding
from dnaspde.fem.field import MeshField
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.spde.sampler import SpdeSampler

NOT_NESTED = (
    "Finite-element methods couple only if every function on the coarse mesh is one on the fine "
    'mesh, under the same boundary conditions. Refine the coarse mesh, or use method="embed".'
)


class Coupled:
    """A pair of fields that one seed drives alike. Each result is (fine, coarse).

    Attributes:
        fine, coarse: the two, as fields.
        exact: whether each has exactly the law that it has alone. If not, both are within tol of
            the model: they are embedded in one new grid, since their own are not nested.
    """

    def __init__(self, fine: MeshField, coarse: MeshField, exact: bool) -> None:
        self.fine, self.coarse, self.exact = fine, coarse, exact

    @property
    def last_seed(self) -> int | None:
        return self.fine.last_seed

    def sample(
        self, seed: int | None = None, index: int = 0, *, out: Any = None
    ) -> tuple[Any, Any]:
        """Two Functions, written to the pair `out` if that is given."""
        if out is not None and not (isinstance(out, tuple | list) and len(out) == 2):
            raise ValueError("out must be a pair of Functions: fine, then coarse.")
        fine_out, coarse_out = out or (None, None)
        fine = self.fine.sample(seed, index, out=fine_out)
        return fine, self.coarse.sample(self.last_seed, index, out=coarse_out)

    def samples(self, count: int, seed: int | None = None, start: int = 0) -> tuple[Array, Array]:
        """Two arrays of owned values; row i is sample number start + i."""
        fine = self.fine.samples(count, seed, start)
        return fine, self.coarse.samples(count, self.last_seed, start)


def coupled(fine_field: MeshField, coarse_field: MeshField) -> Coupled:
    """Finite-element methods need nested meshes; embeddings take any two."""
    fields = fine, coarse = fine_field, coarse_field
    if not all(isinstance(field, MeshField) for field in fields):
        raise ValueError("coupled takes two MeshFields. Transform their samples afterwards.")
    if fine.comm.Compare(coarse.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes must be on the same ranks.")
    for name in ("method", "model", "tol"):
        ours, theirs = (getattr(field, name) for field in fields)
        functions = {getattr(each, "function", None) for each in (ours, theirs)}
        if repr(ours) != repr(theirs) or len(functions) > 1:
            raise ValueError(f"The two fields must have one {name}, not {ours} and {theirs}.")
    if fine.dofs.components != coarse.dofs.components or (
        fine.config.anisotropy_transform.shape != coarse.config.anisotropy_transform.shape
    ):
        raise ValueError("The two spaces must have the same dimension and components.")

    if fine.plan.embedding and coarse.plan.embedding:
        sources, exact = _embedded(fine.plan.embedding, coarse.plan.embedding)
    else:
        assert isinstance(fine.source, SpdeSampler) and isinstance(coarse.source, SpdeSampler)
        sources, exact = [fine.source, _restricted(fine.source, coarse.source)], True
    return Coupled(fine.with_source(sources[0]), coarse.with_source(sources[1]), exact)


def _embedded(fine: Embedding, coarse: Embedding) -> tuple[list[LinearOperator], bool]:
    """Both meshes on one grid. If it holds each mesh's own, each keeps its law."""
    parts, backgrounds = (
        [fine.config.dofs, coarse.config.dofs],
        [fine.background, coarse.background],
    )
    nested = fine.background.shares_coarse_grid(coarse.background)
    if not nested and (background := _interleaved(backgrounds, parts)):
        return list(map(GridEmbedding(fine.config, background).onto, parts)), True
    refinement_levels = (
        np.maximum(fine.background.refinement_levels, coarse.background.refinement_levels)
        if nested
        else None
    )
    if refinement_levels is None:
        common = type(fine)(fine.config, parts=parts)
    elif np.array_equal(refinement_levels, fine.background.refinement_levels):
        common = fine
    else:
        common = type(fine)(fine.config, fine.background.halved(refinement_levels))
    if not isinstance(common, GridEmbedding):  # a coarser box has a law of its own
        same = nested and np.array_equal(
            fine.background.refinement_levels, coarse.background.refinement_levels
        )
        return [common.onto(dofs) for dofs in parts], same
    own = [background.refinement_levels if nested else None for background in backgrounds]
    return list(map(common.onto, parts, own)), nested


def _interleaved(backgrounds: list[BackgroundGrid], parts: list[MeshDofs]) -> BackgroundGrid | None:
    """A grid that holds two which are nested but for a shift, as those of cell centres are.

    The field is stationary, so the shift does not change its law.
    """
    origin = np.minimum(*(background.coarse_grid.origin for background in backgrounds)).tolist()
    fine, coarse = (background.moved(origin) for background in backgrounds)
    if fine.interpolates or not fine.shares_coarse_grid(coarse):
        return None
    finer = (
        fine.halved(np.maximum(fine.refinement_levels, coarse.refinement_levels) + more)
        for more in (0, 1)
    )
    return next((background for background in finer if all(map(background.holds, parts))), None)


def _restricted(fine: SpdeSampler, coarse: SpdeSampler) -> SpdeSampler:
    """The coarse solves with the fine loads. Pᵀ b has the covariance Pᵀ M P, the coarse M."""
    comm, (ours, theirs) = fine.dofs.comm, (fine.dofs, coarse.dofs)
    dof_indices, weights, inside = theirs.locate(ours.owned_points)
    if comm.allreduce(int((~inside).sum())) or len(fine.parts) != len(coarse.parts):
        raise ValueError(NOT_NESTED)
    rows, columns = np.nonzero(np.abs(weights) > 1e-10)
    shape = (ours.size_local, theirs.size_local)
    entries = ours.global_indices[rows], dof_indices[rows, columns], weights[rows, columns]
    prolongation = PetscMatrix.from_entries(comm, shape, *entries)
    load = PetscMatrix(prolongation.matrix.transposeMatMult(fine.load.matrix))

    trial = np.sin(1e3 * theirs.global_indices[np.newaxis, : theirs.size_local] ** 1.5)
    own, inherited = (each.apply(each.transpose(trial)) for each in (coarse.load, load))
    if global_max(comm, np.abs(own - inherited).T)[0] > 1e-6 * global_max(comm, np.abs(own).T)[0]:
        raise ValueError(NOT_NESTED)
    return coarse.with_load(load, fine.streams[0])
