"""Checked solves with one symmetric positive definite matrix, for batches of loads."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.machine import memory, require_memory
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.fem.linalg import cholesky
from dnaspde.fem.linalg.matrix import PetscMatrix

SOLVERS = ("auto", "direct", "iterative")
FACTOR_SHARE = 0.4  # of the memory: the most that solver="auto" spends on Cholesky factors
MAX_DIRECT_3D = 250_000  # unknowns; beyond, factorising pays only after over 150 samples
# Bytes an unknown, by dimension: to assemble a mesh's matrices, and for each multigrid solver.
ASSEMBLY_BYTES, MULTIGRID_BYTES = (700, 1500, 4000), (200, 300, 500)
PREFIX = "dnaspde_"

DEFAULTS: dict[str, dict[str, Any]] = {
    "direct": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    },
    "iterative": {
        "ksp_type": "cg",
        "ksp_norm_type": "unpreconditioned",
        "ksp_rtol": 1e-9,  # so that a seed's field does not depend on the partition, to 1e-6
        "ksp_max_it": 2000,
        "pc_type": "gamg",
        # Dropping weak links keeps the iterations flat, and one smoothing step is then enough.
        "pc_gamg_threshold": 0.01,
        "mg_levels_ksp_max_it": 1,
    },
}


def has_mumps() -> bool:
    return PETSc.Sys.hasExternalPackage("mumps")


def factor_bytes(unknowns: int, dimension: int) -> float:
    """About what one Cholesky factor takes, under nested dissection."""
    fill = (4, 4 * math.log2(unknowns + 1), 12 * unknowns ** (1 / 3))[dimension - 1]
    return 8 * unknowns * fill


def require_room(comm: Comm, unknowns: float, dimension: int, solver_bytes: float = 0) -> None:
    with collective_errors(comm):
        require_memory(
            (unknowns * ASSEMBLY_BYTES[dimension - 1] + solver_bytes) / comm.size,
            f"A mesh with {unknowns:.3g} unknowns" + " and its solvers" * bool(solver_bytes),
            'Take fewer cells, solver="iterative" or method="embed", or run on more machines.'
            if solver_bytes
            else "Take fewer cells or a smaller extension, or run on more machines.",
        )


def choose_solver(
    comm: Comm,
    solver: str,
    options: Mapping[str, Any],
    unknowns: int,
    dimension: int,
    matrices: int,
) -> str:
    """Direct while the factors fit, since it is 5 to 18 times as fast once they are made."""
    if solver == "direct" and not has_mumps() and "pc_factor_mat_solver_type" not in options:
        raise ValueError('solver="direct" needs a PETSc with MUMPS. Use solver="iterative".')
    needed = {
        "direct": matrices * factor_bytes(unknowns, dimension),
        "iterative": matrices * unknowns * MULTIGRID_BYTES[dimension - 1],
    }
    if solver == "auto":
        direct = has_mumps() and (dimension < 3 or unknowns <= MAX_DIRECT_3D)
        if direct and needed["direct"] > 2**26:
            direct = needed["direct"] <= FACTOR_SHARE * comm.size * min(comm.allgather(memory()))
        if "pc_type" in options:
            direct = options["pc_type"] in ("cholesky", "lu")
        elif options.get("ksp_type", "preonly") != "preonly":
            direct = False
        solver = "direct" if direct else "iterative"
    require_room(comm, unknowns, dimension, needed[solver])
    return solver


class Solver:
    """Sets up once. `solve` raises RuntimeError on all ranks unless the residual is small."""

    def __init__(
        self, matrix: PETSc.Mat, dimension: int, kind: str, options: Mapping[str, Any]
    ) -> None:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._matrix = PetscMatrix(matrix)
        self._norm = matrix.norm(PETSc.NormType.INFINITY)
        self._comm = matrix.comm.tompi4py()
        self._tolerance = max(1e-7, 100 * float(options.get("ksp_rtol", 0)))
        if kind == "direct" and not options and cholesky.suits(matrix, dimension):
            self.ksp, self._solve = None, cholesky.Factor(matrix).solve
        else:
            self.ksp = _configured(matrix, kind, options)
            self._solve = partial(_solve_by_petsc, self.ksp)

    def solve(self, loads: Array) -> Array:
        solutions = self._solve(loads)
        # By linearity one mixture's residual shows a fault in any row, for one product's cost.
        mixture = 2 + np.cos(np.arange(len(loads)))
        with np.errstate(all="ignore"):
            load, solution = mixture @ loads, mixture @ solutions
            residual = load - self._matrix.apply(solution[np.newaxis])[0]
            squares = np.array([vector @ vector for vector in (residual, load, solution)])
        missed, given, found = np.sqrt(self._comm.allreduce(squares))
        rounding = 1e-13 * self._norm * found
        reason = self.ksp.getConvergedReason() if self.ksp else 0
        if reason < 0 or not missed <= self._tolerance * given + rounding < np.inf:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            how = "the Cholesky factor ended"
            if self.ksp:
                kinds = self.ksp.getType(), self.ksp.getPC().getType()
                how = f"{' with '.join(kinds)} ended as {names[reason]}"
            raise RuntimeError(
                f"A linear solve failed: {how} with a relative residual of {missed / given:.1e}. "
                "Try the other solver, or other petsc_options."
            )
        return solutions


def _configured(matrix: PETSc.Mat, kind: str, options: Mapping[str, Any]) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix(PREFIX)
    database, chosen = PETSc.Options(PREFIX), {**DEFAULTS[kind], **options}
    try:
        for name, value in chosen.items():
            database[name] = value
        ksp.setFromOptions()
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
        unused = [name for name in options if not database.used(PREFIX + name)]
    except PETSc.Error as error:
        reason = str(error).splitlines()[-1].split("] ", 1)[-1]
        if options:
            raise ValueError(f"PETSc refused petsc_options={options}: {reason}") from None
        raise RuntimeError(f"PETSc could not set up the {kind} solver: {reason}") from None
    finally:
        for name in chosen:
            database.delValue(name)
    # A small problem has no multigrid levels, and a rank may have no share of one.
    if unused := [name for name in unused if not name.startswith("mg_")]:
        raise ValueError(f"PETSc's {kind} solver has no option {', '.join(unused)}.")
    return ksp


def _solve_by_petsc(ksp: PETSc.KSP, loads: Array) -> Array:
    solutions = np.zeros(loads.shape)
    sizes = (ksp.getOperators()[0].getSizes()[0], (None, len(loads)))
    # A row of a C array is a column of a dense PETSc matrix, so nothing is copied.
    blocks = [
        PETSc.Mat().createDense(sizes, array=rows.T, comm=ksp.comm) for rows in (loads, solutions)
    ]
    try:
        ksp.matSolve(*blocks)
    finally:
        for block in blocks:
            block.destroy()
    return solutions
