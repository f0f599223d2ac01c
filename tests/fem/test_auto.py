"""The rules of "auto" at sizes that no test can mesh: a coarse mesh poses as a fine one."""

import tracemalloc
from functools import cache, cached_property
from types import SimpleNamespace

import numpy as np
import pytest
from petsc4py import PETSc

from dnaspde import Gaussian, Matern, MeshField
from dnaspde.core.machine import TooLarge
from dnaspde.fem.auto import Contest
from dnaspde.fem.candidates import Candidates
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.structured import CellPattern, StructuredDofs
from dnaspde.fem.spde.sampler import normals_of_solve
from dnaspde.grid.embedding.samplers import GridEmbedding
from tests.meshing import SELF, WORLD, jiggled, l_shape, remade, unit_box

ROUGH = Matern(nu=0.5, length=0.1)
SMOOTH = Matern(nu=2.5, length=0.1)
NARROW_INDICES = pytest.mark.skipif(PETSc.IntType != np.int32, reason="PETSc has wide indices")


@cache
def coarse_mesh(shape):
    if shape == "L":
        return jiggled(l_shape(8, SELF))
    cube = unit_box("tetrahedron", 4, SELF)
    if shape == "bracket":
        cube = remade(cube, keep=lambda x: x[:2].min(axis=0) < 0.5, comm=SELF)
    return jiggled(cube)


class Refined(MeshConfig):
    """The problem on the same domain with far more nodes."""

    def __init__(self, shape, nodes, model, **options):
        super().__init__(MeshDofs(coarse_mesh(shape)), model, 0.02, **options)
        self.dofs.size_global = int(nodes)
        dimension = self.domain.dimension
        self.cell_count = int(nodes) * (2 if dimension == 2 else 6)
        self.shrink = (WORLD.allreduce(self.domain.cell_count) / self.cell_count) ** (1 / dimension)

    @property
    def cell_sizes(self):
        return self.shrink * self.domain.cell_sizes(self.anisotropy_transform)

    def spacings(self, transform):
        return self.shrink * super().spacings(transform)

    def finest_pairs(self, transform):
        pairs = super().finest_pairs(transform)
        return pairs[:, :1] + self.shrink * (pairs - pairs[:, :1])


class OnPaper(Candidates):
    """Nothing is set up. A solve meets tol where averaging cancels, and "vecchia" always does."""

    def __init__(self, config, is_uniform=False, is_ill_conditioned=False):
        super().__init__(config)
        self.is_smooth_on_uniform_box = is_uniform
        self.factor = SimpleNamespace(
            meets_tol=True, error=0.01, is_ill_conditioned=is_ill_conditioned
        )
        self.asked = []

    def plan(self, method):
        self.asked.append(method)
        return SimpleNamespace(method=method, factor=self.factor)

    @property
    def solve_normals(self):
        return self.dof_count + self._config.cell_count

    def grid(self):
        return self.plan("embed")

    def box(self):
        return self.plan("embed-fe")

    def solve(self):
        return self.plan("dna" if self.averaging_cancels else "robin")

    @cached_property
    def vecchia(self):
        return self.plan("vecchia") if self.allows_grid else None

    def plainly_misses(self, plan):
        return not self.averaging_cancels

    def check(self, plan):
        error = 0.01 if self.averaging_cancels else 0.3
        return SimpleNamespace(max_error=error, exhaustive=False, increment_range=(1, 1))


def set_up_by_auto(config, **facts):
    """The methods that it sets up, of which the last is its choice."""
    candidates = OnPaper(config, **facts)
    chosen = Contest(candidates).winner().plan.method
    assert candidates.asked[-1] == chosen
    return candidates.asked


@pytest.mark.parallel
@pytest.mark.parametrize("nodes", [1e8, 1e9])
@pytest.mark.parametrize("shape", ["L", "cube", "bracket"])
@pytest.mark.parametrize("model", [ROUGH, SMOOTH], ids=["rough", "smooth"])
def test_a_huge_mesh_gets_vecchia_and_nothing_else_is_set_up(nodes, shape, model):
    assert set_up_by_auto(Refined(shape, nodes, model)) == ["vecchia"]


@pytest.mark.parametrize("nodes", [1e6, 1e7, 3e7])
def test_a_rough_field_in_3d_gets_vecchia_below_that_too(nodes):
    assert set_up_by_auto(Refined("bracket", nodes, ROUGH))[-1] == "vecchia"


@pytest.mark.parametrize("nodes", [2**24 + 1, 2**26])
@pytest.mark.parametrize("shape", ["L", "bracket"])
def test_a_grid_within_tol_that_a_rank_may_hold_is_kept(nodes, shape):
    assert set_up_by_auto(Refined(shape, nodes, Matern(nu=1, length=0.5))) == ["embed"]


@pytest.mark.parametrize(("nodes", "method"), [(1e8, "dna"), (3e8, "dna"), (3.1e8, "vecchia")])
def test_a_smooth_field_on_a_uniform_box_is_solved_for_within_32_bits(nodes, method):
    assert set_up_by_auto(Refined("cube", nodes, SMOOTH), is_uniform=True) == [method]


@pytest.mark.parametrize("model", [SMOOTH, Gaussian(length=0.1)], ids=["Matern", "Gaussian"])
def test_a_grid_is_the_last_resort(model):
    config = Refined("bracket", 1e9, model)
    assert set_up_by_auto(config, is_ill_conditioned=True) == ["vecchia", "embed"]


@pytest.mark.parametrize(("shape", "method"), [("cube", "dna"), ("bracket", "embed-fe")])
def test_a_solver_that_is_asked_for_is_used_at_any_size(shape, method):
    assert set_up_by_auto(Refined(shape, 1e9, ROUGH, solver="iterative")) == [method]


@pytest.mark.parametrize("nodes", [1e7, 1e9])
def test_deciding_allocates_no_grid(nodes):
    config = Refined("bracket", nodes, SMOOTH)
    tracemalloc.start()
    try:
        set_up_by_auto(config)
        GridEmbedding(config)._far_error()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8e7  # the bytes of one value for each node of the smaller mesh


@pytest.mark.parallel
def test_a_grid_that_does_not_fit_is_refused_with_a_method_that_does(monkeypatch):
    monkeypatch.setattr("dnaspde.core.machine.memory", lambda: 2e9)
    candidates = Candidates(Refined("bracket", 1e8, SMOOTH))
    with pytest.raises(TooLarge, match=r'Every rank holds all of it. Use method="vecchia"'):
        candidates.grid()


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("nu", [0.5, 1])
def test_the_normals_of_a_solve_are_known_beforehand(cell, nu):
    field = MeshField(unit_box(cell, 3), Matern(nu=nu, length=0.5), method="neumann", tol=1e3)
    assert normals_of_solve(field.dofs, nu) == WORLD.allreduce(field.noise_size)


@NARROW_INDICES
@pytest.mark.parallel
def test_a_solve_beyond_petscs_indices_is_refused_before_it_is_assembled(monkeypatch):
    monkeypatch.setattr("dnaspde.fem.spde.sampler.SpdeMatrices", None)
    with pytest.raises(ValueError, match=r'3e\+09 unknowns .* 32 bits .*method="vecchia"'):
        Candidates(Refined("cube", 3e9, ROUGH)).solve()


@NARROW_INDICES
@pytest.mark.parallel
def test_a_box_beyond_petscs_indices_is_refused_before_it_is_meshed(monkeypatch):
    monkeypatch.setattr("dnaspde.fem.mesh.structured._block_of_cells", None)
    axes = [np.arange(701.0)] * 3
    with pytest.raises(ValueError, match=r"3.44e\+08 nodes needs 2.74e\+09 indices"):
        StructuredDofs(WORLD, axes, CellPattern.uncut(3), 1, [0] * 3)
