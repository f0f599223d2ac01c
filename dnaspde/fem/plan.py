"""What a method hands to a MeshField: an operator, and what is known of it."""

from dataclasses import dataclass

from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.fem.embedding.samplers import Embedding
from dnaspde.fem.spde import sampler as spde


@dataclass(frozen=True)
class SamplerPlan:
    method: str
    description: str
    source: LinearOperator
    transfers: tuple[TransferMatrix, ...] = ()
    solutions: spde.SpdeSampler | None = None
    embedding: Embedding | None = None

    @property
    def unknowns(self) -> int:
        """Of each solve, or the points of the grid."""
        if self.solutions:
            return self.solutions.dofs.size_global
        return self.embedding.background.grid.size if self.embedding else 0

    @property
    def operator(self) -> LinearOperator:
        operator = self.source
        for transfer in self.transfers:
            operator = Composed(transfer, operator)
        return operator
