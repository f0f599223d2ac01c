"""Choosing a linear solver, and checked solves for batches of right-hand sides.

A `type: ignore` here marks a call that petsc4py accepts and its type stubs do not.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import cast

import numpy as np
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.machine import memory, release_freed_memory, require_memory
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.reporting import note_stage
from dnaspde.fem.linalg import cholesky
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fenics.versions import is_unused

SOLVERS = ("auto", "direct", "iterative")

FACTOR_SHARE = 0.4  # of the memory: the most that solver="auto" spends on Cholesky factors
NEGLIGIBLE_BYTES = 2**26  # factors up to this size are taken to fit on any machine
MAX_DIRECT_3D = 250_000  # unknowns; beyond, factorising pays only after over 150 samples

# Empirical estimates of the bytes for each unknown, by the mesh's dimension.
ASSEMBLY_BYTES = {1: 700, 2: 1500, 3: 4000}  # to assemble a mesh's matrices
MULTIGRID_BYTES = {1: 200, 2: 300, 3: 500}  # for each multigrid solver

# The check of a solve is meant to catch failures, so it is looser than the solver's own test.
MIN_RESIDUAL_TOLERANCE = 1e-7  # relative to the right-hand side
KSP_RTOL_MARGIN = 100  # the tolerance is at least this multiple of the user's ksp_rtol
ROUNDING_TOLERANCE = 1e-13  # relative to ‖A‖ ‖x‖: the residual that rounding alone may leave

# MUMPS estimates its work space, and on several ranks now and then too low. It is then tried
# again with these margins, in per cent.
MUMPS_MARGINS = (200, 2000)

ITERATIVE_OPTIONS = ("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it", "pc_gamg_", "mg_")
OPTIONS_PREFIX = "dnaspde_"  # keeps our options apart from the user's in PETSc's global database
CLEAR_PRODUCTS = "mat_product_clear"
DEFAULT_OPTIONS: dict[str, dict[str, object]] = {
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
    """Return whether this PETSc was built with the direct solver MUMPS."""
    return PETSc.Sys.hasExternalPackage("mumps")


def factor_bytes(unknowns: int, dimension: int) -> float:
    """Estimate the memory of one Cholesky factor.

    Under nested dissection a row of the factor has O(1), O(log n) and O(n^(1/3)) entries in 1D,
    2D and 3D. The coefficients are empirical.
    """
    entries_per_row = {1: 4, 2: 4 * math.log2(unknowns + 1), 3: 12 * unknowns ** (1 / 3)}
    return np.dtype(float).itemsize * unknowns * entries_per_row[dimension]


def require_room(comm: Comm, unknowns: float, dimension: int, solver_bytes: float = 0) -> None:
    """Refuse, on all ranks, a finite-element problem that would not fit in memory. Collective.

    Args:
        comm: The ranks that share the problem, in equal parts.
        unknowns: Its dofs on all ranks.
        dimension: The mesh's topological dimension.
        solver_bytes: What its solvers take on all ranks, if they are to be counted.

    Raises:
        TooLarge: Some rank has less memory than its part needs.
    """
    problem = f"A mesh with {unknowns:.3g} unknowns"
    if solver_bytes:
        problem += " and its solvers"
        remedy = 'Take fewer cells, solver="iterative" or method="embed", or run on more machines.'
    else:
        remedy = "Take fewer cells or a smaller extension, or run on more machines."
    with collective_errors(comm):
        total_bytes = unknowns * ASSEMBLY_BYTES[dimension] + solver_bytes
        require_memory(total_bytes / comm.size, problem, remedy)


def choose_solver(
    comm: Comm,
    solver: str,
    options: Mapping[str, object],
    unknowns: int,
    dimension: int,
    matrices: int,
) -> str:
    """Decide between "direct" and "iterative", and check that the choice fits. Collective.

    "auto" follows the user's PETSc options where they imply a kind. Otherwise it is direct while
    the factors fit, since that is 5 to 18 times as fast once they are made.

    Args:
        comm: The ranks that share the matrices.
        solver: What the user asked for, one of `SOLVERS`.
        options: The user's PETSc options, without a prefix.
        unknowns: The global size of each matrix.
        dimension: The mesh's topological dimension.
        matrices: How many matrices need a solver at the same time.

    Raises:
        ValueError: A direct solver is asked for and PETSc has none, or the memory is too small.
    """
    if solver == "direct" and not has_mumps() and "pc_factor_mat_solver_type" not in options:
        raise ValueError('solver="direct" needs a PETSc with MUMPS. Use solver="iterative".')
    needed_bytes = {
        "direct": matrices * factor_bytes(unknowns, dimension),
        "iterative": matrices * unknowns * MULTIGRID_BYTES[dimension],
    }
    if solver == "auto":
        direct = _direct_is_affordable(comm, unknowns, dimension, needed_bytes["direct"])
        if "pc_type" in options:
            direct = options["pc_type"] in ("cholesky", "lu")
        elif options.get("ksp_type", "preonly") != "preonly" or any(
            name.startswith(ITERATIVE_OPTIONS) for name in options
        ):
            direct = False
        solver = "direct" if direct else "iterative"
    require_room(comm, unknowns, dimension, needed_bytes[solver])
    return solver


def _direct_is_affordable(comm: Comm, unknowns: int, dimension: int, needed_bytes: float) -> bool:
    if not has_mumps() or (dimension == 3 and unknowns > MAX_DIRECT_3D):
        return False
    if needed_bytes <= NEGLIGIBLE_BYTES:
        return True
    least_memory = min(comm.allgather(memory()))
    return needed_bytes <= FACTOR_SHARE * comm.size * least_memory


class Solver:
    """Solves with one symmetric positive definite matrix, and checks the results.

    Attributes:
        ksp: PETSc's solver, or None where `cholesky.Factor` does the work.
    """

    def __init__(
        self, matrix: PETSc.Mat, dimension: int, kind: str, options: Mapping[str, object]
    ) -> None:
        """Factorise the matrix, or set up its preconditioner. Collective.

        Args:
            matrix: The assembled matrix A.
            dimension: The topological dimension of the mesh that it comes from.
            kind: "direct" or "iterative".
            options: The user's PETSc options, without a prefix. They override `DEFAULT_OPTIONS`.

        Raises:
            ValueError: PETSc refuses one of the options, or does not know it.
            RuntimeError: PETSc cannot set up the default solver.
        """
        matrix.setOption(PETSc.Mat.Option.SPD, True)  # type: ignore[arg-type]
        self._matrix = PetscMatrix(matrix)
        norm = matrix.norm(PETSc.NormType.INFINITY)  # type: ignore[arg-type]
        self._matrix_norm = cast(float, norm)
        self._comm = matrix.comm.tompi4py()
        ksp_rtol = float(cast(float | str, options.get("ksp_rtol", 0)))
        self._tolerance = max(MIN_RESIDUAL_TOLERANCE, KSP_RTOL_MARGIN * ksp_rtol)

        work = "factorising" if kind == "direct" else "setting up multigrid for"
        note_stage(f"{work} a matrix of {matrix.size[0]} unknowns")
        self.ksp: PETSc.KSP | None = None
        self._solve: Callable[[Array], Array]
        if kind == "direct" and not options and cholesky.is_applicable(matrix, dimension):
            self._solve = cholesky.Factor(matrix).solve
        else:
            self.ksp = _create_ksp(matrix, kind, options)
            for margin in MUMPS_MARGINS:
                if self._ran_out_of_work_space(self.ksp):
                    self.ksp = _create_ksp(matrix, kind, {**options, "mat_mumps_icntl_14": margin})
            self._solve = partial(_solve_with_ksp, self.ksp)
            release_freed_memory()  # the set-up's work arrays

    def solve(self, loads: Array) -> Array:
        """Return A⁻¹b for each row b of `loads`, of shape (count, owned unknowns). Collective.

        Raises:
            RuntimeError: The solver diverged or the residual is not small; raised on all ranks.
        """
        solutions = self._solve(loads)
        self._check(loads, solutions)
        return solutions

    def _ran_out_of_work_space(self, ksp: PETSc.KSP) -> bool:
        reason = ksp.getPC().getFailedReason()
        return any(self._comm.allgather(reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY))

    def _check(self, loads: Array, solutions: Array) -> None:
        # By linearity, the residual of one combination of the rows shows a fault in any of them,
        # for the cost of one product. The weights differ, so that faults are unlikely to cancel.
        weights = 2 + np.cos(np.arange(len(loads)))
        with np.errstate(all="ignore"):
            load = weights @ loads
            solution = weights @ solutions
            residual = load - self._matrix.apply(solution[np.newaxis])[0]
            squares = np.array([vector @ vector for vector in (residual, load, solution)])
        residual_norm, load_norm, solution_norm = np.sqrt(self._comm.allreduce(squares))

        rounding = ROUNDING_TOLERANCE * self._matrix_norm * solution_norm
        allowed = self._tolerance * load_norm + rounding
        is_accurate = residual_norm <= allowed < np.inf  # False for NaN too
        diverged = self.ksp is not None and cast(int, self.ksp.getConvergedReason()) < 0
        if diverged or not is_accurate:
            raise RuntimeError(
                f"A linear solve failed: {self._describe_outcome()} with a relative residual of "
                f"{residual_norm / load_norm:.1e}. Try the other solver, or other petsc_options."
            )

    def _describe_outcome(self) -> str:
        if self.ksp is None:
            return "the Cholesky factor ended"
        reason_names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
        reason = reason_names[self.ksp.getConvergedReason()]
        return f"{self.ksp.getType()} with {self.ksp.getPC().getType()} ended as {reason}"


def _create_ksp(matrix: PETSc.Mat, kind: str, options: Mapping[str, object]) -> PETSc.KSP:
    """Set up PETSc's solver, and leave none of its options behind in the global database."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix(OPTIONS_PREFIX)
    database = PETSc.Options(OPTIONS_PREFIX)
    all_options = {**DEFAULT_OPTIONS[kind], **options}
    try:
        for name, value in all_options.items():
            database[name] = value  # type: ignore[index]
        ksp.setFromOptions()
        with _clearing_products():
            ksp.setUp()
        ksp.getPC().setUpOnBlocks()  # the solvers of blocks read their options only here
        unused = [name for name in options if is_unused(database, OPTIONS_PREFIX + name)]
    except PETSc.Error as error:
        # The last line of PETSc's traceback is "[rank] reason".
        reason = str(error).splitlines()[-1].split("] ", 1)[-1]
        if options:
            raise ValueError(f"PETSc refused petsc_options={options}: {reason}") from None
        raise RuntimeError(f"PETSc could not set up the {kind} solver: {reason}") from None
    finally:
        for name in all_options:
            database.delValue(name)
    # Multigrid options may go unread: a small problem has no levels, and a rank may have no share
    # of one.
    unknown = [name for name in unused if not name.startswith("mg_")]
    if unknown:
        raise ValueError(f"PETSc's {kind} solver has no option {', '.join(unknown)}.")
    return ksp


@contextmanager
def _clearing_products() -> Iterator[None]:
    """Have PETSc free the work arrays of multigrid's matrix products, unless the user has a say.

    It keeps them for a second set-up, which never comes. On several ranks they are over half of a
    solver's memory. The products have no prefix, so the option has none.
    """
    database = PETSc.Options()
    if database.hasName(CLEAR_PRODUCTS):
        yield
        return
    database.setValue(CLEAR_PRODUCTS, True)
    try:
        yield
    finally:
        database.delValue(CLEAR_PRODUCTS)


def log_determinant(matrix: PETSc.Mat) -> float:
    """Return log|A| of a positive definite matrix, from its factorisation by MUMPS. Collective."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)  # type: ignore[arg-type]
    options = {"mat_mumps_icntl_33": 1, "mat_mumps_icntl_14": MUMPS_MARGINS[0]}
    ksp = _create_ksp(matrix, "direct", options)
    if ksp.getPC().getFailedReason():
        raise RuntimeError("MUMPS could not factorise a matrix for its determinant.")
    factor = ksp.getPC().getFactorMatrix()
    return math.log(factor.getMumpsRinfog(12)) + math.log(2) * factor.getMumpsInfog(34)


def _solve_with_ksp(ksp: PETSc.KSP, loads: Array) -> Array:
    solutions = np.zeros(loads.shape)
    load_columns = _as_dense_columns(ksp, loads)
    solution_columns = _as_dense_columns(ksp, solutions)
    try:
        ksp.matSolve(load_columns, solution_columns)
    finally:
        load_columns.destroy()
        solution_columns.destroy()
    return solutions


def _as_dense_columns(ksp: PETSc.KSP, rows: Array) -> PETSc.Mat:
    """View the rows of a C array as the columns of a dense PETSc matrix. Nothing is copied."""
    row_sizes = ksp.getOperators()[0].getSizes()[0]
    sizes = (row_sizes, (None, len(rows)))  # (local, global) each; PETSc fills in the None
    return PETSc.Mat().createDense(sizes, array=rows.T, comm=ksp.comm)  # type: ignore[arg-type]
