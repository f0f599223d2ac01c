"""Each method as a source of fields and the matrices that take them to the user's nodes."""

from dnaspde.fem.config import FieldConfig
from dnaspde.fem.embedding.samplers import BoxEmbedding, Embedding, GridEmbedding
from dnaspde.fem.plan import SamplerPlan
from dnaspde.fem.spde import sampler as spde
from dnaspde.fem.spde.extension import extended

EMBEDDINGS = {"embed": GridEmbedding, "embed-fe": BoxEmbedding}
METHODS = (*spde.METHODS, *EMBEDDINGS)


def unsupported_reason(config: FieldConfig, method: str) -> str | None:
    """Why the method cannot honour the options, if it cannot."""
    flat, on_mesh = config.domain.plane is not None, method in spde.METHODS
    if config.groups is not None and (method != "dna" or config.extension):
        return f'groups belong to method "dna" without an extension; "{method}" cannot use them.'
    if config.growth != 1 and not config.extension:
        return "growth is for the cells of an extension, and none was given."
    if config.extension and not on_mesh:
        return f'"{method}" finds its own margin, so it takes no extension.'
    if method == "embed" and (config.solver != "auto" or config.petsc_options):
        return '"embed" solves nothing, so it takes neither solver nor petsc_options.'
    if not config.is_stationary and (config.extension or not on_mesh):
        return 'A varying length needs a solve on the mesh itself, such as "dna", and no extension.'
    if not flat and config.extension:
        return "A curved surface cannot be given an extension."
    if not flat and on_mesh and config.model.axis_count > 1:
        return 'On a curved surface, a length for each axis needs method="embed".'
    return None


def plan_method(config: FieldConfig, method: str) -> SamplerPlan:
    if reason := unsupported_reason(config, method):
        raise ValueError(reason)
    if method in EMBEDDINGS:
        return plan_embedding(method, EMBEDDINGS[method](config))
    if config.extension:
        solutions, *transfers = extended(config, method)
        description = f"{solutions.description}, on a box of {solutions.dofs.size_global} unknowns"
    else:
        solutions = spde.SpdeSampler(
            config.solve_space, config, method, config.anisotropy_transform
        )
        description, transfers = solutions.description, []
    chain = tuple(each for each in (*transfers, config.to_dofs) if each)
    return SamplerPlan(method, description, solutions, chain, solutions)


def plan_embedding(method: str, embedding: Embedding) -> SamplerPlan:
    source = embedding.onto(embedding.config.dofs)
    solutions = getattr(embedding, "spde", None)
    return SamplerPlan(method, embedding.describe(), source, (), solutions, embedding)
