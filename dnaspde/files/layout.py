"""The points and cells that a field's values are stored and drawn on."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dnaspde.core.arguments import Array


@dataclass(frozen=True)
class Layout:
    points: Array  # (points, dimension)
    cell: str
    cells: Array  # (cells, nodes), in VTK's order
    node_index: Array  # each point's position in the mesh file; -1 if it is not a node there
    transfer: sparse.csr_array  # from all ranks' dofs, in rank order, to the stored values

    @property
    def size(self) -> int:
        return self.transfer.shape[0]

    def arrange(self, parts: list[Array]) -> Array:
        """One field's stored values, from each rank's owned ones."""
        return self.transfer @ np.concatenate(parts)
