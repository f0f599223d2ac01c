"""The collar's prisms: their layers, their unknowns and their matrices.

A prism's element is the mesh's own on the facet, times a linear one in depth.
"""

import math

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import SerialComm, block_range, global_quantile
from dnaspde.fem.collar.columns import COLUMNS_BY_DIMENSION
from dnaspde.fem.collar.facets import CellScalings, facet_vertex_count, gather_facets
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.morton import morton_keys
from dnaspde.models.matern import Matern

# These are empirical choices, and each enters the samples.
END_REFLECTION = 1e-3  # the correlation of a boundary point with its image in the collar's end
FINE_CELL_SHARE = 0.5  # the first layer is at most as high as this quantile of the boundary cells
MAX_FIRST_HEIGHT = 1 / 5  # in correlation lengths
LAYERS_PER_OCTAVE = 2  # for elements of degree 1, while the depth doubles

DEPTH_RULE = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)  # Gauss points, of weight 1/2 each


class Collar:
    """The prisms beyond a mesh that has a boundary. Making it is collective.

    Of the unknowns, each rank owns the mesh's dofs that it owned, followed by the nodes on the
    lines that stand on them. Every rank knows all columns, and takes one block of them.

    Args:
        dofs: The dofs of a continuous scalar space.
        scalings: Gives the cells' matrices from an offset to units of 1/κ.
        model: Decides the collar's depth.

    Attributes:
        facets: The boundary's facets.
        columns: Their columns, and those of the fans.
        depths: Where the layers begin and end, from 0 on, in units of 1/κ.
        own_columns: The columns whose matrices this rank computes.
        size_local: How many unknowns this rank owns, with the mesh's.
        points: A position for each of those. The collar's nodes get that of their foot.
    """

    def __init__(self, dofs: MeshDofs, scalings: CellScalings, model: Matern) -> None:
        comm = dofs.comm
        self._dofs = dofs
        self.facets = gather_facets(dofs, scalings)
        kind = COLUMNS_BY_DIMENSION[dofs.domain.dimension]
        cell_vertex_count = dofs.domain.cell_vertices.shape[1]
        self.columns = kind(self.facets, facet_vertex_count(dofs), cell_vertex_count)  # type: ignore[abstract]
        self.depths = _layer_depths(self.columns.heights, dofs.degree, model)
        self.own_columns = block_range(len(self.columns.lines), comm.rank, comm.size)

        self._mesh_ends = np.cumsum(comm.allgather(dofs.size_local))
        owners = self._owners(self.columns.feet)
        added = self.layer_count * np.bincount(owners, minlength=comm.size)
        self._added_before = np.cumsum(added) - added
        places = np.argsort(np.argsort(owners, kind="stable"))  # of the lines, rank by rank
        self._line_starts = self._mesh_ends[owners] + self.layer_count * places

        self.size_local = dofs.size_local + int(added[comm.rank])
        own_feet = self.columns.foot_points[owners == comm.rank]
        self.points = np.vstack([dofs.owned_points, np.repeat(own_feet, self.layer_count, axis=0)])

    @property
    def layer_count(self) -> int:
        """The number of prisms in each column."""
        return len(self.depths) - 1

    def renumbered(self, mesh_indices: Array) -> Array:
        """Return the unknowns of the mesh's dofs that have these global indices."""
        return mesh_indices + self._added_before[self._owners(mesh_indices)]

    def cell_unknowns(self) -> Array:
        """Return this rank's prisms' unknowns, column by column: (prisms, 2 · dofs of a facet)."""
        lines = self.columns.lines[self.own_columns]
        nodes = np.empty((len(lines), self.layer_count + 1, lines.shape[1]), np.int64)
        nodes[:, 0] = self.renumbered(self.columns.feet[lines])
        layers = np.arange(self.layer_count)[:, np.newaxis]
        nodes[:, 1:] = self._line_starts[lines][:, np.newaxis] + layers
        return np.concatenate([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2 * lines.shape[1])

    def cell_orders(self) -> Array:
        """Return an order of each prism's unknowns that does not depend on the partition."""
        points = self.columns.foot_points[self.columns.lines[self.own_columns]]
        order = np.argsort(morton_keys(points, self._dofs.domain.bounds), axis=1, kind="stable")
        return np.repeat(np.hstack([order, order + order.shape[1]]), self.layer_count, axis=0)

    def cell_matrices(self) -> tuple[Array, Array]:
        """Compute this rank's prisms' parts of M and of A, in the order of `cell_unknowns`."""
        integrals = _facet_integrals(self._dofs)
        # A fan's columns have the first facet's element.
        places = np.pad(self.facets.place_in_cell, (0, len(self.columns.fan_labels)))
        places = places[self.own_columns]
        size = 2 * integrals.shape[-1]
        mass = np.zeros((len(places), self.layer_count, size, size))
        stiffness = np.zeros(mass.shape)

        for layer, (start, height) in enumerate(zip(self.depths, np.diff(self.depths))):
            for share in DEPTH_RULE:
                metric = self.columns.metric(start + share * height)[self.own_columns]
                volumes = np.sqrt(np.linalg.det(metric)) * height / 2
                weights = volumes[:, np.newaxis, np.newaxis] * np.linalg.inv(metric)
                values = np.array([1 - share, share])
                slopes = np.array([-1, 1]) / height
                in_depth = np.array([*[values] * (metric.shape[1] - 1), slopes])
                for place, integral in enumerate(integrals):
                    here = places == place
                    unit_mass = np.kron(np.outer(values, values), integral[-1, -1])
                    mass[here, layer] += np.multiply.outer(volumes[here], unit_mass)
                    gradients = np.einsum("as,bu,abij->absiuj", in_depth, in_depth, integral)
                    summed = np.tensordot(weights[here], gradients)
                    stiffness[here, layer] += summed.reshape(-1, size, size)
        return mass.reshape(-1, size, size), (mass + stiffness).reshape(-1, size, size)

    def _owners(self, mesh_indices: Array) -> Array:
        return np.searchsorted(self._mesh_ends, mesh_indices, side="right")


def _layer_depths(cell_heights: Array, degree: int, model: Matern) -> Array:
    """Even layers about as high as the cells, and then layers whose height doubles with the depth.

    They come from halving the whole depth, so a finer mesh's layers divide a coarser one's.
    """
    kappa_length = math.sqrt(2 * model.nu)
    fine_height = global_quantile(SerialComm(), cell_heights, FINE_CELL_SHARE)
    first_height = min(fine_height, MAX_FIRST_HEIGHT * kappa_length) / degree
    per_octave = LAYERS_PER_OCTAVE * degree
    depth = kappa_length * model.effective_range(END_REFLECTION) / 2
    octaves = max(1, math.ceil(math.log2(depth / (per_octave * first_height))))
    ends = [0, *(depth / 2**octave for octave in range(octaves, -1, -1))]
    return np.unique(np.linspace(ends[:-1], ends[1:], per_octave + 1))


def _facet_integrals(dofs: MeshDofs) -> Array:
    """∫ D_a φ_i D_b φ_j over each facet of the reference cell: (facets, tdim, tdim, dofs, dofs).

    D_a is the derivative along the facet's axis a. The last D, for the depth, leaves φ as it is.
    """
    element = dofs.space.element.basix_element
    cell = element.cell_type
    tdim = dofs.domain.dimension
    if tdim == 1:
        return np.ones((2, 1, 1, 1, 1))
    facet_cell = basix.cell.subentity_types(cell)[tdim - 1][0]
    points, weights = map(np.asarray, basix.make_quadrature(facet_cell, 2 * dofs.degree))
    integrals = []
    for vertices, closure in zip(basix.topology(cell)[-2], element.entity_closure_dofs[-2]):
        corners = np.asarray(basix.geometry(cell))[vertices]
        axes = corners[1:tdim] - corners[0]
        table = np.asarray(element.tabulate(1, corners[0] + points @ axes))[:, :, closure, 0]
        derivatives = np.concatenate([np.tensordot(axes, table[1:], 1), table[:1]])
        integrals.append(np.einsum("aqi,q,bqj->abij", derivatives, weights, derivatives))
    return np.array(integrals)
