"""Solvers for several matrices whose solves are independent of each other.

Ranks that share a direct solve mostly wait for each other. So each factor is given to one rank, or
to one group of ranks, and the right-hand sides travel to it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import block_range, collective_errors, owned_range
from dnaspde.fem.linalg.matrix import from_owned_rows, owned_rows, petsc_comm
from dnaspde.fem.linalg.solvers import Solver


class Task(NamedTuple):
    """Right-hand sides for one of the matrices, shape (count, owned unknowns)."""

    matrix: int
    loads: Array


class SolverSet(ABC):
    """Solves with matrices of one size and distribution. All its calls are collective.

    Attributes:
        solvers: Those that this rank takes part in, by their matrices' indices.
        width: How many consecutive matrices can be solved with at the same time.
    """

    solvers: dict[int, Solver]
    width: int

    @abstractmethod
    def solve(self, tasks: Sequence[Task]) -> Iterator[Array]:
        """Yield the solutions of each task in turn. All ranks must take them all."""

    def use_kernel(self) -> bool:
        """Tell whether this rank's solvers are all `cholesky.Factor`s, and none is PETSc's."""
        return all(solver.ksp is None for solver in self.solvers.values())


class SharedSolvers(SolverSet):
    """Every solver is shared by all ranks, and the tasks are done one after another."""

    width = 1

    def __init__(
        self, matrices: Iterable[PETSc.Mat], make_solver: Callable[[PETSc.Mat], Solver]
    ) -> None:
        self.solvers = dict(enumerate(map(make_solver, matrices)))

    def solve(self, tasks: Sequence[Task]) -> Iterator[Array]:
        return (self.solvers[task.matrix].solve(task.loads) for task in tasks)


class GroupedSolvers(SolverSet):
    """The ranks form `width` groups, and matrix j belongs to group j modulo `width`.

    Args:
        comm: The ranks that share the matrices.
        size_local: How many of each matrix's rows this rank owns.
        width: The number of groups, at most that of the ranks.
        matrices: They are destroyed once they are sent.
        make_solver: Sets up a solver, on the ranks of the matrix that it is given.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size_local: int,
        width: int,
        matrices: Iterable[PETSc.Mat],
        make_solver: Callable[[PETSc.Mat], Solver],
    ) -> None:
        self.width = width
        self._comm = comm
        self._members = [block_range(comm.size, group, width) for group in range(width)]
        self._group = next(k for k, ranks in enumerate(self._members) if comm.rank in ranks)

        # Within its group, each rank holds one block of a matrix's rows.
        size_global = comm.allreduce(size_local)
        held = [
            block_range(size_global, member, len(ranks))
            for ranks in self._members
            for member in range(len(ranks))
        ]
        owned = comm.allgather(owned_range(comm, size_local))
        self._sent = [_overlap(owned[comm.rank], rows) for rows in held]
        self._received = [_overlap(held[comm.rank], rows) for rows in owned]

        own_matrices = self._move(matrices)
        # All are moved before any is factorised, so that the groups work at the same time.
        with collective_errors(comm):
            self.solvers = {index: make_solver(each) for index, each in own_matrices.items()}

    def _move(self, matrices: Iterable[PETSc.Mat]) -> dict[int, PETSc.Mat]:
        comm = self._comm
        split = comm.Split(self._group, comm.rank)
        group_comm = petsc_comm(split)
        split.Free()
        moved = {}
        for index, matrix in enumerate(matrices):
            rows = owned_rows(matrix)
            matrix.destroy()
            holders = self._members[index % self.width]
            pieces = messages.alltoall(
                comm,
                [rows[part] if rank in holders else None for rank, part in enumerate(self._sent)],
            )
            if comm.rank in holders:
                moved[index] = from_owned_rows(group_comm, scipy.sparse.vstack(pieces, "csr"))
        return moved

    def solve(self, tasks: Sequence[Task]) -> Iterator[Array]:
        by_group = [
            [task for task in tasks if task.matrix % self.width == group]
            for group in range(self.width)
        ]
        outgoing = [
            [task.loads[:, self._sent[rank]] for task in group_tasks]
            for group_tasks, ranks in zip(by_group, self._members)
            for rank in ranks
        ]
        pieces_by_task = zip(*messages.alltoall(self._comm, outgoing))
        with collective_errors(self._comm):
            solutions = [
                self.solvers[task.matrix].solve(np.hstack(pieces))
                for task, pieces in zip(by_group[self._group], pieces_by_task)
            ]
        replies = messages.alltoall(
            self._comm, [[rows[:, part] for rows in solutions] for part in self._received]
        )
        queues = [zip(*replies[ranks.start : ranks.stop]) for ranks in self._members]
        return (np.hstack(next(queues[task.matrix % self.width])) for task in tasks)


def _overlap(own: range, other: range) -> slice:
    """The part of an array over `own` that also lies in `other`."""
    start, stop = np.clip([other.start, other.stop], own.start, own.stop) - own.start
    return slice(int(start), int(stop))
