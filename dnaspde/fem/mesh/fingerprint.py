"""A checksum of a mesh that is the same on any partition."""

import numpy as np

from dnaspde.core.random.hashing import scrambled
from dnaspde.fem.mesh.geometry import Domain


def mesh_fingerprint(domain: Domain) -> str:
    """Hash the cells, and their nodes' coordinates and input indices, to 16 hex digits. Collective.

    Hashes are combined by sums modulo 2⁶⁴, so the order of the cells does not matter.
    """
    node_hashes = domain.mesh.geometry.input_global_indices.astype(np.uint64)
    coordinates = np.ascontiguousarray(domain.points.T + 0.0)  # adding 0.0 turns -0.0 into 0.0
    for coordinate_bits in coordinates.view(np.uint64):
        node_hashes = scrambled(node_hashes ^ coordinate_bits)
    cell_hashes = scrambled(node_hashes[domain.cells].sum(axis=1))
    total = domain.comm.allreduce(int(cell_hashes.sum()))
    return f"{total % 2**64:016x}"
