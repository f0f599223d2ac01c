"""Samples on a fine and a coarse mesh from one noise, for multilevel Monte Carlo."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.operators.base import IndependentSum, LinearOperator
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fem.diagnostics.causes import SMOOTH_MODEL_ADVICE
from dnaspde.fem.field import MeshField
from dnaspde.fem.plan import SamplerPlan
from dnaspde.fem.same_model import model_difference
from dnaspde.fem.spde.restriction import couple_solves
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.fields.sums import independent_at
from dnaspde.grid.embedding.background_grid import BackgroundGrid
from dnaspde.grid.embedding.samplers import Embedding, GridEmbedding
from dnaspde.vecchia.approximation import approximate


class Coupled:
    """A fine and a coarse field that are driven by the same noise, as `coupled` makes them.

    Attributes:
        fine: The field on the fine mesh.
        coarse: The field on the coarse mesh. For one seed and index, its sample belongs to that
            of `fine`.
        exact: Whether each field has exactly the distribution that it has alone. If not, both
            are drawn on one new grid, or by one new Vecchia factor. Each is then within
            `tol` of the model, and a multilevel sum telescopes only up to that error.
    """

    def __init__(self, fine: MeshField, coarse: MeshField, exact: bool) -> None:
        self.fine = fine
        self.coarse = coarse
        self.exact = exact

    @property
    def last_seed(self) -> int | None:
        """The seed of the latest draw, whether it was given or drawn. None before the first."""
        return self.fine.last_seed

    def sample(
        self,
        seed: int | None = None,
        index: int = 0,
        *,
        out: Sequence[dolfinx.fem.Function] | None = None,
    ) -> tuple[dolfinx.fem.Function, dolfinx.fem.Function]:
        """Draw one sample on both meshes. Collective.

        Args:
            seed: A whole number, 0 or more. By default one is drawn, and kept as `last_seed`.
            index: Which sample of the seed's sequence to draw.
            out: Two Functions to write to, in the fine and in the coarse field's space.

        Returns:
            The fine and the coarse sample, which are the Functions of `out` if that is given.

        Raises:
            ValueError: `seed` or `index` is invalid or differs between ranks, or `out` is not
                such a pair.
        """
        if out is not None and not (isinstance(out, tuple | list) and len(out) == 2):
            raise ValueError("out must be a pair of Functions: fine, then coarse.")
        fine_out, coarse_out = out or (None, None)
        fine = self.fine.sample(seed, index, out=fine_out)
        coarse = self.coarse.sample(self.last_seed, index, out=coarse_out)
        return fine, coarse

    def samples(self, count: int, seed: int | None = None, start: int = 0) -> tuple[Array, Array]:
        """Draw consecutive samples on both meshes. Collective.

        Args:
            count: How many samples to draw.
            seed: A whole number, 0 or more. By default one is drawn, and kept as `last_seed`.
            start: The index of the first sample.

        Returns:
            The fine and the coarse samples, each of shape (count, this rank's owned values).
            Row i is sample number `start + i`.

        Raises:
            ValueError: An argument is invalid or differs between ranks.
        """
        fine = self.fine.samples(count, seed, start)
        coarse = self.coarse.samples(count, self.last_seed, start)
        return fine, coarse


class _Sources(NamedTuple):
    """Two operators on the same noise, and whether each keeps its field's own distribution."""

    fine: LinearOperator
    coarse: LinearOperator
    exact: bool


def coupled(fine_field: MeshField, coarse_field: MeshField) -> Coupled:
    """Couple two fields through one noise, as a pair of levels for multilevel Monte Carlo.

    The solves on the mesh need nested meshes, and restrict the fine white noise to the coarse
    space. The embeddings take any two meshes, and interpolate to both from one grid.
    "vecchia" takes any two, and gives them one factor. Give each
    pair of levels a seed of its own. Collective.

    Args:
        fine_field: The field on the fine mesh.
        coarse_field: The field on the coarse mesh. It must have the same model, method, `tol`,
            dimension, number of components and ranks.

    Returns:
        The pair. It holds copies of the fields, so the two that were passed do not change.

    Raises:
        ValueError: The fields do not match, or they solve on meshes that are not nested or
            under different boundary conditions.
    """
    _check_compatible(fine_field, coarse_field)
    if fine_field.summands and coarse_field.summands:
        return _couple_sums(fine_field, coarse_field)
    if _need_common_factor(fine_field, coarse_field):
        return _couple_by_vecchia(fine_field, coarse_field)
    if fine_field.plan.embedding and coarse_field.plan.embedding:
        sources = _couple_embeddings(fine_field.plan.embedding, coarse_field.plan.embedding)
    else:
        assert isinstance(fine_field.source, SpdeSampler)
        assert isinstance(coarse_field.source, SpdeSampler)
        sources = _Sources(*couple_solves(fine_field.source, coarse_field.source), exact=True)
    fine = fine_field.with_source(sources.fine)
    coarse = coarse_field.with_source(sources.coarse)
    return Coupled(fine, coarse, sources.exact)


def _check_compatible(fine: object, coarse: object) -> None:
    if not (isinstance(fine, MeshField) and isinstance(coarse, MeshField)):
        raise ValueError("coupled takes two MeshFields. Transform their samples afterwards.")
    if fine.space.mesh.comm.Compare(coarse.space.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes must be on the same ranks.")
    with collective_errors(fine.comm):
        fine.dofs.require_unmoved()
        coarse.dofs.require_unmoved()
    if not np.array_equal(fine.component_covariance, coarse.component_covariance):
        raise ValueError("The two spaces must have the same dimension and components.")
    if fine.summands or coarse.summands:  # their terms are compared as they are coupled
        if repr(fine.model) != repr(coarse.model):
            models = f"{fine.model} and {coarse.model}"
            raise ValueError(f"The two fields must have one model, not {models}.")
        return
    for name in ("tol",) if _need_common_factor(fine, coarse) else ("method", "tol"):
        of_fine = getattr(fine, name)
        of_coarse = getattr(coarse, name)
        if of_fine != of_coarse:
            raise ValueError(f"The two fields must have one {name}, not {of_fine} and {of_coarse}.")
    if fine.config.anisotropy_transform.shape != coarse.config.anisotropy_transform.shape:
        raise ValueError("The two spaces must have the same dimension and components.")
    difference = model_difference(
        fine.config.model, fine.config.domain, coarse.config.model, coarse.config.domain
    )
    if difference:
        raise ValueError(f"The two fields must have one model, not {difference}.")


def _couple_sums(fine: MeshField, coarse: MeshField) -> Coupled:
    """Term by term. The nugget is the same at the points that the two have in common."""
    assert fine.summands and coarse.summands
    pairs = list(map(coupled, fine.summands.fields, coarse.summands.fields))
    operators = [[pair.fine.operator, pair.coarse.operator] for pair in pairs]
    if fine.summands.nugget:
        point_sets = [field.dofs.scalar.exact_points() for field in (fine, coarse)]
        sigma = math.sqrt(fine.summands.nugget.variance)
        operators.append(independent_at(fine.comm, point_sets, sigma))
    on_fine, on_coarse = map(IndependentSum, zip(*operators))
    exact = all(pair.exact for pair in pairs)
    return Coupled(fine.with_source(on_fine), coarse.with_source(on_coarse), exact)


def _need_common_factor(fine: MeshField, coarse: MeshField) -> bool:
    """Whether both use "vecchia", or one does and the other left its method to "auto"."""
    return any(field.plan.vecchia for field in (fine, coarse)) and all(
        field.plan.vecchia or (field.is_automatic and field.config.is_stationary)
        for field in (fine, coarse)
    )


def _couple_by_vecchia(fine: MeshField, coarse: MeshField) -> Coupled:
    """One new factor over the dofs of both meshes, which are then equal where they coincide."""
    config = fine.config
    parts = [field.config.dofs.exact_points() for field in (fine, coarse)]
    points = np.vstack(parts)
    common = approximate(
        fine.comm,
        points,
        config.anisotropy_transform,
        config.model.semivariogram,
        config.model.variance,
        fine.tol,
    )
    if not common.meets_tol:
        warn(common.complaint(fine.tol, SMOOTH_MODEL_ADVICE))
    on_fine, on_coarse = np.split(np.arange(len(points)), [len(parts[0])])

    def level(field: MeshField, indices: Array) -> MeshField:
        own = common.restricted(indices)
        return field.with_plan(SamplerPlan("vecchia", own.description, own.operator, vecchia=own))

    return Coupled(level(fine, on_fine), level(coarse, on_coarse), exact=False)


def _couple_embeddings(fine: Embedding, coarse: Embedding) -> _Sources:
    """Embed both meshes in one grid. That is exact if the grid contains each mesh's own."""
    if fine.background.shares_coarse_grid(coarse.background):
        return _couple_nested_grids(fine, coarse)
    common: Embedding
    background = _common_shifted_grid(fine, coarse)
    if background is not None:
        common = GridEmbedding(fine.config, background)
        exact = True
    else:
        common = type(fine)(fine.config, parts=[fine.config, coarse.config]).verified()
        exact = False
    return _Sources(common.onto(fine.config.dofs), common.onto(coarse.config.dofs), exact)


def _couple_nested_grids(fine: Embedding, coarse: Embedding) -> _Sources:
    """Both grids refine one coarse grid, so take the finer of the two along each axis."""
    fine_levels = fine.background.refinement_levels
    coarse_levels = coarse.background.refinement_levels
    common_levels = np.maximum(fine_levels, coarse_levels)
    if np.array_equal(common_levels, fine_levels):
        common = fine
    else:
        common = type(fine)(fine.config, fine.background.halved(common_levels))

    if isinstance(common, GridEmbedding):
        # Each mesh reads only those points of the common grid that its own grid has.
        on_fine = common.onto(fine.config.dofs, fine_levels)
        on_coarse = common.onto(coarse.config.dofs, coarse_levels)
        return _Sources(on_fine, on_coarse, exact=True)
    # A finite-element field on a box changes its distribution with the box's cell size.
    same_box = np.array_equal(fine_levels, coarse_levels)
    return _Sources(common.onto(fine.config.dofs), common.onto(coarse.config.dofs), same_box)


def _common_shifted_grid(fine: Embedding, coarse: Embedding) -> BackgroundGrid | None:
    """A grid that holds the dofs of two grids that are nested but for a shift, if there is one.

    The grids of cell centres are such a pair. The field is stationary, so the shift does not
    change its distribution.
    """
    origin = np.minimum(
        fine.background.coarse_grid.origin, coarse.background.coarse_grid.origin
    ).tolist()
    fine_grid = fine.background.moved(origin)
    coarse_grid = coarse.background.moved(origin)
    if fine_grid.interpolates or not fine_grid.shares_coarse_grid(coarse_grid):
        return None
    levels = np.maximum(fine_grid.refinement_levels, coarse_grid.refinement_levels)
    # The coarse cells' centres may lie midway between the fine ones, which takes one more level.
    for extra_levels in (0, 1):
        candidate = fine_grid.halved(levels + extra_levels)
        if candidate.holds(fine.config.dofs) and candidate.holds(coarse.config.dofs):
            return candidate
    return None
