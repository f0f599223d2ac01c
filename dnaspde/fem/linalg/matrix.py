"""Distributed sparse matrices that act on batches of vectors.

A batch is an array with one vector a row, and of each vector the entries that this rank owns.
petsc4py accepts NumPy arrays and mpi4py communicators, but its type stubs do not say so. That is
the reason for each `type: ignore[arg-type]` here.
"""

from collections.abc import Callable
from typing import cast

from mpi4py import MPI

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.machine import has_faulty_transport
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.routing import Route

BatchProduct = Callable[[Array], Array]  # multiplies each row of a batch by a matrix

_communicators: list[MPI.Comm] = []


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return the one communicator that all PETSc objects on these ranks share. Collective.

    Each call also frees the objects on it that are no longer in use. Destroying a parallel object
    is collective, so petsc4py only queues it on its communicator. On a mesh's own communicator,
    which dies with the mesh, the queue would never be emptied.

    Raises:
        RuntimeError: The ranks are on several hosts, between which PETSc would hang.
    """
    for known in _communicators:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(known)  # type: ignore[arg-type]
            return known
    if has_faulty_transport() and _spans_hosts(comm):
        raise RuntimeError(
            "PETSc would hang between hosts on the MPICH wheel's default transport, and MPI "
            "started before dnaspde could choose the other. Import dnaspde before mpi4py, or set "
            "MPIR_CVAR_CH4_NETMOD=ofi."
        )
    duplicate = comm.Dup()
    _communicators.append(duplicate)
    return duplicate


def _spans_hosts(comm: MPI.Comm) -> bool:
    on_host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = on_host.size
    on_host.Free()
    return count < comm.size


def require_indices(count: float, what: str) -> None:
    """Refuse a problem that PETSc's integers cannot number.

    Args:
        count: The indices that it needs. All ranks must pass the same, so that all raise or none.
        what: The problem, as the subject of the message.

    Raises:
        ValueError: They are too many.
    """
    limits = np.iinfo(PETSc.IntType)
    if count > limits.max:
        raise ValueError(
            f"{what} needs {count:.3g} indices, more than this PETSc's {limits.bits} bits can "
            'hold. Use method="vecchia", or a PETSc built with --with-64-bit-indices.'
        )


def owned_rows(matrix: PETSc.Mat) -> "scipy.sparse.csr_array":
    """Return a copy of this rank's rows, with global column indices."""
    row_starts, columns, entries = matrix.getValuesCSR()
    shape = (len(row_starts) - 1, matrix.size[1])
    return scipy.sparse.csr_array((entries, columns, row_starts), shape)


def gathered_matrix(matrix: PETSc.Mat) -> "scipy.sparse.csr_array | None":
    """Return a copy of all rows on the first rank, and None on the others. Collective."""
    parts = messages.gather(matrix.comm.tompi4py(), owned_rows(matrix))
    return scipy.sparse.csr_array(scipy.sparse.vstack(parts, "csr")) if parts else None


def from_owned_rows(
    comm: MPI.Comm, rows: "scipy.sparse.csr_array", owned_columns: int | None = None
) -> PETSc.Mat:
    """Make a matrix from each rank's rows, which have global column indices. Collective.

    Without `owned_columns` it is square, and a rank owns the same columns as rows.
    """
    size_global = rows.shape[1]
    require_indices(max(size_global, *comm.allgather(rows.nnz)), "A matrix of this problem")
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    height = rows.shape[0]
    width = height if owned_columns is None else owned_columns
    sizes = ((height, comm.allreduce(height)), (width, size_global))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=petsc_comm(comm))  # type: ignore[arg-type]


class PetscMatrix:
    """A PETSc matrix that multiplies each row of a batch. Products are collective.

    Attributes:
        matrix: The PETSc matrix itself.
        shape: How many of its rows and columns this rank owns.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.shape = matrix.getLocalSize()
        # The x and y of y = A x. They borrow the memory of a batch's rows during a product.
        self._right, self._left = cast(tuple[PETSc.Vec, PETSc.Vec], matrix.createVecs())

    @classmethod
    def from_entries(
        cls, comm: MPI.Comm, shape: tuple[int, int], rows: Array, columns: Array, values: Array
    ) -> "PetscMatrix":
        """Assemble a matrix from entries in coordinate (COO) format. Collective.

        Any rank may give any entry, and entries at the same position are added up.

        Args:
            comm: The ranks that share the matrix.
            shape: How many rows and columns this rank owns.
            rows: The global row of each entry.
            columns: The global column of each entry, in the shape of `rows`.
            values: The value of each entry, in the shape of `rows`.
        """
        # Not by PETSc's own COO assembly, which petsc4py has only from 3.23.5 on.
        height, width = shape
        starts = np.cumsum([0, *comm.allgather(height)])
        entries = [np.ravel(each) for each in (rows, columns, values)]
        if comm.size > 1:
            route = Route(comm, np.searchsorted(starts, entries[0], side="right") - 1)
            entries = [route.send(each) for each in entries]
        rows, columns, values = entries
        places = (rows - starts[comm.rank], columns)
        owned = scipy.sparse.csr_array((values, places), (height, comm.allreduce(width)), float)
        return cls(from_owned_rows(comm, owned, width))

    def apply(self, rows: Array) -> Array:
        """Return A x for each row x: (count, shape[1]) → (count, shape[0])."""
        return _multiply_rows(self.matrix.mult, self._right, self._left, rows)

    def transpose(self, rows: Array) -> Array:
        """Return Aᵀ y for each row y: (count, shape[0]) → (count, shape[1])."""
        return _multiply_rows(self.matrix.multTranspose, self._left, self._right, rows)

    def propagate_variance(self, variances: Array) -> None:
        """Return None: for a general A, the variances of x do not determine those of A x."""
        return None


def _multiply_rows(
    product: Callable[[PETSc.Vec, PETSc.Vec], None],
    source: PETSc.Vec,
    target: PETSc.Vec,
    rows: Array,
) -> Array:
    """Call `product(source, target)` for each row, without copying the row or its result."""
    rows = np.require(rows, float, ["C_CONTIGUOUS", "WRITEABLE"])  # as placeArray demands
    results = np.empty((len(rows), target.getLocalSize()))
    for row, result in zip(rows, results):
        source.placeArray(row)
        target.placeArray(result)  # type: ignore[arg-type]
        try:
            product(source, target)
        finally:
            source.resetArray()
            target.resetArray()
    return results


class _ShellContext:
    """The object whose methods PETSc calls, by these names, for a matrix of type "python"."""

    def __init__(self, product: BatchProduct, transposed_product: BatchProduct) -> None:
        self._product = product
        self._transposed_product = transposed_product

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = self._product(source.array_r[np.newaxis])[0]

    def multTranspose(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = self._transposed_product(source.array_r[np.newaxis])[0]


def shell_matrix(
    comm: MPI.Comm, shape: tuple[int, int], product: BatchProduct, transposed_product: BatchProduct
) -> PETSc.Mat:
    """Wrap two functions as a matrix-free PETSc matrix A. Collective.

    Args:
        comm: The ranks that share the matrix.
        shape: How many rows and columns this rank owns.
        product: Gives A x for each row x of a batch.
        transposed_product: Gives Aᵀ y for each row y of a batch.
    """
    sizes = tuple((count, comm.allreduce(count)) for count in shape)
    context = _ShellContext(product, transposed_product)
    return PETSc.Mat().createPython(sizes, context, comm=comm).setUp()  # type: ignore[arg-type]
