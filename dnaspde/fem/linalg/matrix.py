"""Distributed sparse matrices that act on batches of vectors."""

from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dnaspde.core.arguments import Array

_communicators: list[MPI.Comm] = []


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """One communicator for all PETSc objects on these ranks, cleared of those no longer in use.

    Destroying a parallel object is collective, so petsc4py only queues it on its communicator.
    On a mesh's own, which dies with the mesh, the queue would never be emptied.
    """
    for known in _communicators:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(known)
            return known
    _communicators.append(comm.Dup())
    return _communicators[-1]


def petsc_indices(indices: Array, count: int) -> Array:
    if count > np.iinfo(PETSc.IntType).max:
        raise ValueError(
            f"This problem needs {count:.3g} indices, more than this PETSc's 32 bits can hold. "
            "Use a PETSc built with --with-64-bit-indices."
        )
    return indices.astype(PETSc.IntType).ravel()


class PetscMatrix:
    """A PETSc matrix, applied to each row of an array."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.shape = matrix.getLocalSize()
        self._right, self._left = matrix.createVecs()

    @classmethod
    def from_entries(
        cls, comm: MPI.Comm, shape: tuple[int, int], rows: Array, columns: Array, values: Array
    ) -> "PetscMatrix":
        """Add up entries, given by global indices on any rank. `shape` is this rank's share."""
        height, width = (comm.allreduce(count) for count in shape)
        staged = PETSc.Mat().create(petsc_comm(comm))
        staged.setSizes(((shape[0], height), (shape[1], width)))
        staged.setType("aij")
        staged.setPreallocationCOO(petsc_indices(rows, height), petsc_indices(columns, width))
        staged.setValuesCOO(values.ravel())
        matrix = staged.copy()  # without the tables that mapped the entries
        staged.destroy()
        return cls(matrix)

    def apply(self, rows: Iterable[Array], count: int | None = None) -> Array:
        """`count` is needed where the rows come from an iterator."""
        return self._multiply(self.matrix.mult, self._right, self._left, rows, count)

    def transpose(self, rows: Array) -> Array:
        return self._multiply(self.matrix.multTranspose, self._left, self._right, rows, None)

    def propagate_variance(self, variances: Array) -> None:
        return None

    @staticmethod
    def _multiply(
        product: PETSc.Mat.mult,
        source: PETSc.Vec,
        target: PETSc.Vec,
        rows: Iterable[Array],
        count: int | None,
    ) -> Array:
        if count is None:
            rows = np.require(rows, float, ["C", "W"])
            count = len(rows)
        results = np.empty((count, target.getLocalSize()))
        for row, result in zip(rows, results):
            source.placeArray(row)
            target.placeArray(result)
            try:
                product(source, target)
            finally:
                source.resetArray()
                target.resetArray()
        return results


class _Products:
    """What PETSc calls in a matrix of type "python"."""

    def __init__(self, product: Callable[[Array], Array], transposed: Callable[[Array], Array]):
        self._product, self._transposed = product, transposed

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = self._product(source.array_r[np.newaxis])[0]

    def multTranspose(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = self._transposed(source.array_r[np.newaxis])[0]


def shell_matrix(
    comm: MPI.Comm, shape: tuple[int, int], *products: Callable[[Array], Array]
) -> PETSc.Mat:
    """A matrix that is given by its product with rows, and by its transpose's."""
    sizes = tuple((count, comm.allreduce(count)) for count in shape)
    return PETSc.Mat().createPython(sizes, _Products(*products), comm=comm).setUp()
