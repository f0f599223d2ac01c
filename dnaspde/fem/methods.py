"""Each method as a source of fields and the matrices that take them to the user's nodes."""

from dataclasses import dataclass

from dnaspde.core.operators.base import Composed, LinearMap
from dnaspde.core.operators.matrices import Transfer
from dnaspde.fem.config import Setting
from dnaspde.fem.embedding.samplers import BoxEmbedding, Embedding, GridEmbedding
from dnaspde.fem.spde import sampler as spde
from dnaspde.fem.spde.extension import extended

EMBEDDINGS = {"embed": GridEmbedding, "embed-fe": BoxEmbedding}
METHODS = (*spde.METHODS, *EMBEDDINGS)


@dataclass(frozen=True)
class Recipe:
    method: str
    description: str
    source: LinearMap
    transfers: tuple[Transfer, ...] = ()
    solutions: spde.Spde | None = None
    embedding: Embedding | None = None

    @property
    def unknowns(self) -> int:
        """Of each solve, or the points of the grid."""
        if self.solutions:
            return self.solutions.nodes.count
        return self.embedding.cover.grid.size if self.embedding else 0

    @property
    def map(self) -> LinearMap:
        linear_map = self.source
        for transfer in self.transfers:
            linear_map = Composed(transfer, linear_map)
        return linear_map


def obstacle(setting: Setting, method: str) -> str | None:
    """Why the method cannot honour the options, if it cannot."""
    flat, on_mesh = setting.domain.plane is not None, method in spde.METHODS
    if setting.groups is not None and (method != "dna" or setting.extension):
        return f'groups belong to method "dna" without an extension; "{method}" cannot use them.'
    if setting.growth != 1 and not setting.extension:
        return "growth is for the cells of an extension, and none was given."
    if setting.extension and not on_mesh:
        return f'"{method}" finds its own margin, so it takes no extension.'
    if method == "embed" and (setting.solver != "auto" or setting.petsc_options):
        return '"embed" solves nothing, so it takes neither solver nor petsc_options.'
    if not setting.is_stationary and (setting.extension or not on_mesh):
        return 'A varying length needs a solve on the mesh itself, such as "dna", and no extension.'
    if not flat and setting.extension:
        return "A curved surface cannot be given an extension."
    if not flat and on_mesh and setting.model.axis_count > 1:
        return 'On a curved surface, a length for each axis needs method="embed".'
    return None


def build(setting: Setting, method: str) -> Recipe:
    if reason := obstacle(setting, method):
        raise ValueError(reason)
    if method in EMBEDDINGS:
        return embedded(method, EMBEDDINGS[method](setting))
    if setting.extension:
        solutions, *transfers = extended(setting, method)
        description = f"{solutions.description}, on a box of {solutions.nodes.count} unknowns"
    else:
        solutions = spde.Spde(setting.carrier, setting, method, setting.whitening)
        description, transfers = solutions.description, []
    chain = tuple(each for each in (*transfers, setting.to_nodes) if each)
    return Recipe(method, description, solutions, chain, solutions)


def embedded(method: str, embedding: Embedding) -> Recipe:
    source = embedding.onto(embedding.setting.nodes)
    solutions = getattr(embedding, "spde", None)
    return Recipe(method, embedding.describe(), source, (), solutions, embedding)
