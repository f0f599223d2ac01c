"""Samples on a fine and a coarse mesh from one noise, for multilevel Monte Carlo."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearMap
from dnaspde.core.parallel.collectives import highest
from dnaspde.fem.embedding.background_grid import Cover
from dnaspde.fem.embedding.samplers import Embedding, GridEmbedding
from dnaspde.fem.field import MeshField
from dnaspde.fem.linalg.matrix import Sparse
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.fem.spde.sampler import Spde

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
    if fine.nodes.components != coarse.nodes.components or (
        fine.setting.whitening.shape != coarse.setting.whitening.shape
    ):
        raise ValueError("The two spaces must have the same dimension and components.")

    if fine.recipe.embedding and coarse.recipe.embedding:
        sources, exact = _embedded(fine.recipe.embedding, coarse.recipe.embedding)
    else:
        assert isinstance(fine.source, Spde) and isinstance(coarse.source, Spde)
        sources, exact = [fine.source, _restricted(fine.source, coarse.source)], True
    return Coupled(fine.driven_by(sources[0]), coarse.driven_by(sources[1]), exact)


def _embedded(fine: Embedding, coarse: Embedding) -> tuple[list[LinearMap], bool]:
    """Both meshes on one grid. If it holds each mesh's own, each keeps its law."""
    parts, covers = [fine.setting.nodes, coarse.setting.nodes], [fine.cover, coarse.cover]
    nested = fine.cover.shares_outline(coarse.cover)
    if not nested and (cover := _interleaved(covers, parts)):
        return list(map(GridEmbedding(fine.setting, cover).onto, parts)), True
    halvings = np.maximum(fine.cover.halvings, coarse.cover.halvings) if nested else None
    if halvings is None:
        common = type(fine)(fine.setting, parts=parts)
    elif np.array_equal(halvings, fine.cover.halvings):
        common = fine
    else:
        common = type(fine)(fine.setting, fine.cover.halved(halvings))
    if not isinstance(common, GridEmbedding):  # a coarser box has a law of its own
        same = nested and np.array_equal(fine.cover.halvings, coarse.cover.halvings)
        return [common.onto(nodes) for nodes in parts], same
    own = [cover.halvings if nested else None for cover in covers]
    return list(map(common.onto, parts, own)), nested


def _interleaved(covers: list[Cover], parts: list[MeshNodes]) -> Cover | None:
    """A grid that holds two which are nested but for a shift, as those of cell centres are.

    The field is stationary, so the shift does not change its law.
    """
    origin = np.minimum(*(cover.outline.origin for cover in covers)).tolist()
    fine, coarse = (cover.moved(origin) for cover in covers)
    if fine.interpolates or not fine.shares_outline(coarse):
        return None
    finer = (fine.halved(np.maximum(fine.halvings, coarse.halvings) + more) for more in (0, 1))
    return next((cover for cover in finer if all(map(cover.holds, parts))), None)


def _restricted(fine: Spde, coarse: Spde) -> Spde:
    """The coarse solves with the fine loads. Pᵀ b has the covariance Pᵀ M P, the coarse M."""
    comm, (ours, theirs) = fine.nodes.comm, (fine.nodes, coarse.nodes)
    dofs, weights, inside = theirs.locate(ours.owned_points)
    if comm.allreduce(int((~inside).sum())) or len(fine.parts) != len(coarse.parts):
        raise ValueError(NOT_NESTED)
    rows, columns = np.nonzero(np.abs(weights) > 1e-10)
    shape = (ours.size, theirs.size)
    entries = ours.numbers[rows], dofs[rows, columns], weights[rows, columns]
    prolongation = Sparse.from_entries(comm, shape, *entries)
    load = Sparse(prolongation.matrix.transposeMatMult(fine.load.matrix))

    trial = np.sin(1e3 * theirs.numbers[np.newaxis, : theirs.size] ** 1.5)
    own, inherited = (each.apply(each.transpose(trial)) for each in (coarse.load, load))
    if highest(comm, np.abs(own - inherited).T)[0] > 1e-6 * highest(comm, np.abs(own).T)[0]:
        raise ValueError(NOT_NESTED)
    return coarse.with_load(load, fine.streams[0])
