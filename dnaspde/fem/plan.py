"""What a method hands to a MeshField: an operator, and what is known of it."""

from dataclasses import dataclass

from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.grid.embedding.samplers import Embedding
from dnaspde.vecchia.approximation import Vecchia


@dataclass(frozen=True)
class SamplerPlan:
    """A method that is set up to draw one component of a field.

    Attributes:
        method: The method's name.
        description: A line for the user on the grid or the solves that a sample takes.
        source: The operator from independent normals to a field. `coupled` replaces it, and keeps
            the transfers.
        transfers: The matrices that, applied in turn, take the source's values to the field's dofs.
        solutions: The sampler that solves the SPDE, if the method has one.
        embedding: The grid or box around the mesh, if the method has one.
        vecchia: The sparse inverse Cholesky factor, if the method has one.
    """

    method: str
    description: str
    source: LinearOperator
    transfers: tuple[TransferMatrix, ...] = ()
    solutions: SpdeSampler | None = None
    embedding: Embedding | None = None
    vecchia: Vecchia | None = None

    @property
    def solves_on_mesh(self) -> bool:
        """Whether distance is measured within the mesh, and not in a straight line."""
        return self.embedding is None and self.vecchia is None

    @property
    def unknowns(self) -> int:
        """The number of unknowns of each solve, or else of the grid's or the factor's points."""
        if self.solutions:
            return self.solutions.system.size_global
        if self.embedding:
            return self.embedding.background.grid.size
        assert self.vecchia
        return self.vecchia.operator.site_count

    @property
    def operator(self) -> LinearOperator:
        """The source followed by the transfers: H, from the normals to the field's dofs."""
        operator = self.source
        for transfer in self.transfers:
            operator = Composed(transfer, operator)
        return operator
