"""The methods of a MeshField, and the function that plans each.

To add a method, write a function that takes the config and the method's name and returns a
`SamplerPlan`, and enter it in `METHODS` at the end of this module. The function is collective,
and raises ValueError for an option that it cannot honour. `MeshField` then accepts the name.
"""

from collections.abc import Callable

from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.fem.box_embedding import BoxEmbedding
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.plan import SamplerPlan
from dnaspde.fem.spde.extension import solve_on_extended_box
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.grid.embedding.samplers import GridEmbedding
from dnaspde.vecchia.approximation import approximate

Planner = Callable[[MeshConfig, str], SamplerPlan]

VARYING_LENGTH_REFUSAL = (
    'A varying length or direction needs a solve on the mesh itself, such as "collar", and no '
    "extension."
)


def plan_method(config: MeshConfig, method: str) -> SamplerPlan:
    """Set up the method of this name. Collective.

    Raises:
        ValueError: The method cannot honour an option or the model.
    """
    if config.groups is not None and (method != "dna" or config.extension):
        raise ValueError(
            f'groups belong to method "dna" without an extension; "{method}" cannot use them.'
        )
    if config.growth != 1 and not config.extension:
        raise ValueError("growth is for the cells of an extension, and none was given.")
    return METHODS[method](config, method)


def mesh_solve_refusal(config: MeshConfig) -> str | None:
    """Say why a solve on the mesh cannot honour the options, or return None if it can."""
    curved = config.domain.plane is None
    if config.extension and not config.is_stationary:
        return VARYING_LENGTH_REFUSAL
    if curved and config.extension:
        return "A curved surface cannot be given an extension."
    if curved and config.is_stationary and config.model.axis_count > 1:
        return 'On a curved surface, a length for each axis needs method="embed", or a direction.'
    return None


def straight_line_refusal(config: MeshConfig, method: str) -> str | None:
    """Say why an embedding or "vecchia" cannot honour the options, or return None if it can."""
    if config.extension:
        why = "has no boundary" if method == "vecchia" else "finds its own margin"
        return f'"{method}" {why}, so it takes no extension.'
    if method != "embed-fe" and (config.solver != "auto" or config.petsc_options):
        return f'"{method}" solves nothing by PETSc, so it takes neither solver nor petsc_options.'
    if not config.is_stationary:
        return VARYING_LENGTH_REFUSAL
    return None


def plan_mesh_solve(config: MeshConfig, method: str) -> SamplerPlan:
    """Solve the SPDE on the mesh or its extension, under the method's boundary conditions."""
    _refuse_if(mesh_solve_refusal(config))
    if method == "collar" and config.extension:
        raise ValueError('"collar" finds its own depth, so it takes no extension.')
    transfers: list[TransferMatrix] = []
    if config.extension:
        sampler, restriction = solve_on_extended_box(config, method)
        transfers.append(restriction)
        description = f"{sampler.description}, on a box of {sampler.dofs.size_global} unknowns"
    else:
        sampler = SpdeSampler(config.solve_space, config, method, config.anisotropy_transform)
        description = sampler.description
        if sampler.system.collar:
            transfers.append(sampler.system.restriction())
    if config.solve_space_to_dofs is not None:
        transfers.append(config.solve_space_to_dofs)
    return SamplerPlan(method, description, sampler, tuple(transfers), solutions=sampler)


def plan_grid_embedding(
    config: MeshConfig, method: str, embedding: GridEmbedding | None = None
) -> SamplerPlan:
    """Draw on a grid around the mesh by FFT. Pass `embedding` if the grid is chosen already."""
    _refuse_if(straight_line_refusal(config, method))
    embedding = (embedding or GridEmbedding(config)).verified()
    source = embedding.onto(config.dofs)
    return SamplerPlan(method, embedding.describe(), source, embedding=embedding)


def plan_box_embedding(config: MeshConfig, method: str) -> SamplerPlan:
    """Draw on a distributed box around the mesh by finite-element DNA."""
    _refuse_if(straight_line_refusal(config, method))
    embedding = BoxEmbedding(config).verified()
    source = embedding.onto(config.dofs)
    return SamplerPlan(
        method, embedding.describe(), source, solutions=embedding.spde, embedding=embedding
    )


def plan_vecchia(config: MeshConfig, method: str) -> SamplerPlan:
    """Draw at the dofs themselves, by a sparse inverse Cholesky factor of their covariance."""
    _refuse_if(straight_line_refusal(config, method))
    points = config.dofs.exact_points()
    transform = config.anisotropy_transform
    vecchia = approximate(
        config.dofs.comm,
        points,
        transform,
        config.model.semivariogram,
        config.model.variance,
        config.tol,
    )
    return SamplerPlan(method, vecchia.description, vecchia.operator, vecchia=vecchia)


def _refuse_if(refusal: str | None) -> None:
    if refusal is not None:
        raise ValueError(refusal)


# The message for an unknown method lists the names in this order.
METHODS: dict[str, Planner] = {
    "dna": plan_mesh_solve,
    "neumann": plan_mesh_solve,
    "dirichlet": plan_mesh_solve,
    "robin": plan_mesh_solve,
    "collar": plan_mesh_solve,
    "embed": plan_grid_embedding,
    "embed-fe": plan_box_embedding,
    "vecchia": plan_vecchia,
}
