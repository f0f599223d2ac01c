"""What a seed fixes, and what the field does with bad input."""

import dolfinx
import numpy as np
import pytest

from dnaspde import Matern, MeshField
from tests.meshing import SELF, WORLD, l_shape, lagrange, remade, unit_box, whole

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")]
MODEL = Matern(nu=1, length=0.3)


def refined(comm):
    mesh = unit_box("triangle", 3, comm)
    mesh.topology.create_entities(1)
    return dolfinx.mesh.refine(mesh)[0]


def drawn(space, nu=1, **options):
    field = MeshField(space, Matern(nu=nu, length=0.3), **{"method": "dna", **options})
    return whole(field, field.samples(2, seed=7, start=3))


@pytest.mark.parametrize(
    ("make", "nu"),
    [
        (lambda comm: unit_box("interval", 9, comm), 0.5),
        (lambda comm: unit_box("interval", 1, comm), 1.5),
        (lambda comm: unit_box("triangle", 70, comm), 1),
        (lambda comm: lagrange(unit_box("quadrilateral", 4, comm), 2), 2),
        (lambda comm: unit_box("tetrahedron", 3, comm), 1.5),
        (lambda comm: lagrange(unit_box("hexahedron", 2, comm), 2), 0.5),
        (lambda comm: l_shape(6, comm), 0.6),
        (refined, 1),
        (lambda comm: lagrange(refined(comm), 2), 1),
    ],
)
def test_a_seed_gives_one_field_on_any_ranks(make, nu):
    alone = drawn(make(SELF), nu)
    assert np.abs(drawn(make(WORLD), nu) - alone).max() < 1e-9 < alone.std()


@pytest.mark.parametrize("method", ["dna", "dirichlet", "robin"])
@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_where_ranks_meet_there_is_no_boundary(cell, method):
    mesh = unit_box(cell, 4, SELF)
    alone, divided = (drawn(remade(mesh, comm=comm), 1.5, method=method) for comm in (SELF, WORLD))
    assert np.abs(divided - alone).max() < 1e-9 < alone.std()


def test_both_solvers_give_one_field_on_any_communicator():
    comm = WORLD.Split(WORLD.rank // 2)
    found = drawn(l_shape(16, comm), solver="iterative")
    assert np.abs(found - drawn(l_shape(16, SELF), solver="direct")).max() < 1e-6


def test_the_numbering_of_the_mesh_does_not_matter():
    mesh = unit_box("triangle", 5, SELF)
    assert np.abs(drawn(remade(mesh), 2) - drawn(mesh, 2)).max() < 1e-10


@pytest.fixture(scope="module")
def field():
    return MeshField(unit_box("triangle", 6), MODEL, method="dna")


def test_a_sample_does_not_depend_on_the_batch_or_on_earlier_draws(field):
    rows = field.samples(7, seed=2)
    batch, field.operator.batch = field.operator.batch, 3
    assert np.allclose(field.samples(5, seed=2, start=2), rows[2:], rtol=0, atol=1e-12)
    field.operator.batch = batch
    for index in (4, 0, 1, 2, 3, 6):
        found = field.sample(seed=2, index=index).x.array[: rows.shape[1]]
        assert np.allclose(found, rows[index], rtol=0, atol=1e-12)
    assert np.abs(whole(field, field.samples(1, seed=3) - rows[:1])).max() > 0.1
    assert field.samples(0).shape == (0, rows.shape[1])


def test_out_is_reused_and_ghosts_are_current(field):
    out = dolfinx.fem.Function(field.space)
    assert field.sample(seed=1, out=out) is out
    before = out.x.array.copy()
    out.x.scatter_forward()
    assert np.array_equal(out.x.array, before)
    assert before.all()


def test_a_drawn_seed_is_agreed_reported_and_repeatable(field):
    first, seed = field.samples(1), field.last_seed
    assert len(set(WORLD.allgather(seed))) == 1
    assert np.array_equal(field.samples(1, seed), first)
    field.sample()
    assert field.last_seed != seed


def test_thousands_of_samples_can_be_kept(field):
    if WORLD.size > 2:
        pytest.skip("slow when ranks share cores")
    kept = [field.dofs.wrap(np.full(field.operator.size, index)) for index in range(3000)]
    assert [u.x.array.max() for u in kept] == list(range(3000))


def test_the_transpose_is_the_adjoint():
    operator = MeshField(l_shape(4), Matern(nu=2.3, length=0.3), method="dna").operator
    rng = np.random.default_rng(WORLD.rank)
    z, r = rng.normal(size=(1, operator.noise_size)), rng.normal(size=(1, operator.size))
    left, right = np.vdot(operator.forward(z), r), np.vdot(z, operator.transpose(r))
    assert WORLD.allreduce(left) == pytest.approx(WORLD.allreduce(right), rel=1e-10)


def test_no_rank_holds_all_the_noise(field):
    sizes = WORLD.allgather(field.operator.noise_size)
    assert sum(sizes) == 4 * (7 * 7 + 2 * 6 * 6)  # a normal for each vertex and cell, four times
    assert np.ptp(sizes) <= 4


def test_petsc_options_reach_the_solver():
    options = {"pc_type": "jacobi", "-ksp_rtol": 1e-12}
    field = MeshField(l_shape(4), MODEL, method="neumann", petsc_options=options)
    ksp = field.terms[0].plan.sampler.solvers.solvers[0].ksp
    assert (field.solver, ksp.getPC().getType(), ksp.rtol) == ("iterative", "jacobi", 1e-12)


@pytest.mark.parametrize(
    "options", [{"pc_type": "none", "ksp_max_it": 2}, {"pc_type": "jacobi", "ksp_type": "preonly"}]
)
def test_a_failed_solve_is_raised(options):
    field = MeshField(l_shape(6), MODEL, method="neumann", petsc_options=options)
    with pytest.raises(RuntimeError, match="linear solve failed"):
        field.samples(3, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "DNA"}, "method must be one of"),
        ({"solver": "lu"}, "solver must be one of"),
        ({"method": "robin", "groups": [1]}, "groups"),
        ({"petsc_options": "-pc_type lu"}, "must be a dict"),
        ({"petsc_options": {"pc_type": "nonsense"}}, "nonsense"),
        ({"petsc_options": {"ksp_rtoll": 1e-3}}, "no option ksp_rtoll"),
    ],
)
def test_bad_options_are_refused(field, options, message):
    with pytest.raises(ValueError, match=message):
        MeshField(field.space, MODEL, **options)


@pytest.mark.parametrize("element", [("N1curl", 1), ("RT", 1), ("CR", 1)])
def test_other_spaces_are_refused(field, element):
    with pytest.raises(ValueError, match="Lagrange"):
        MeshField(dolfinx.fem.functionspace(field.space.mesh, element), MODEL)


def test_bad_input_on_one_rank_is_raised_on_all(field):
    last = WORLD.rank == WORLD.size - 1
    calls = {
        "seed": lambda: field.sample(seed=-1 if last else 1),
        "index": lambda: field.sample(seed=1, index=0.5 if last else 1),
        "count": lambda: field.samples(-1 if last else 1),
        "out": lambda: field.sample(out=np.zeros(3) if last else None),
        "point": lambda: field.covariance((0, np.nan if last else 0)),
        "shape": lambda: field.covariance((0,) if last else (0, 0)),
        "method": lambda: MeshField(field.space, MODEL, method="x" if last else "dna"),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=name):
            call()
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="seed must be the same on all ranks"):
            field.sample(seed=WORLD.rank)
