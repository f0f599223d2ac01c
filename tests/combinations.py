"""Random problems in which features meet, and their answers by dense algebra on the model.

A `Problem` is stated in plain units. A `Disguise` restates it in ways that must not matter.
To add a feature, draw it in `random_problem`, pass it in `build`, and put it into `covariance`.
"""

import dataclasses
import math
from dataclasses import dataclass

import dolfinx
import numpy as np

import dnaspde
from tests import oracle
from tests.meshing import SELF, l_shape, remade, spatial_order, unit_box


def bent(x):
    return x + 0.06 * x * (1 - x) * np.sin(7 * x[:, ::-1] + 11 * x + 1)


MESHES = {  # each is a serial mesh, and a map of its nodes
    "interval": (1, lambda: unit_box("interval", 24, SELF), bent),
    "square": (2, lambda: unit_box("triangle", 8, SELF), lambda x: x),
    "quadrilaterals": (2, lambda: unit_box("quadrilateral", 8, SELF), bent),
    "L": (2, lambda: l_shape(8, SELF), bent),
    "graded": (2, lambda: unit_box("triangle", 8, SELF), lambda x: x**1.5),
    "cube": (3, lambda: unit_box("tetrahedron", 3, SELF), bent),
}
GRIDS = {"line": (25,), "sheet": (11, 9), "block": (5, 4, 4)}
CLOUDS = {"times": (40, 1), "stations": (80, 2), "particles": (70, 3)}
ELEMENTS = {"P1": ("Lagrange", 1), "P2": ("Lagrange", 2), "DG0": ("DG", 0)}
ANY_MODEL = ["auto", "embed", "vecchia"]
SOLVES = ["dna", "robin", "collar", "embed-fe"]
CORRELATIONS = {
    "Gaussian": lambda r: np.exp(-(r**2) / 2),
    "Spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
    "Stable": lambda r: np.exp(-(r**1.5)),
    "Nugget": lambda r: 1.0 * (r < 1e-7),
}


class Stable(dnaspde.Model):
    alpha: float = 1.5
    parameter_bounds = {"alpha": (0.0, 2.0)}

    def correlation(self, r):
        return np.exp(-(r**self.alpha))


@dataclass(frozen=True)
class Part:
    """One term of the model, whose σ grows along x by the share `slope`."""

    family: str
    method: str = ""
    nu: float = 0.0
    lengths: tuple = (1.0,)
    angle: float = 0.0
    sigma: float = 1.0
    slope: float = 0.0

    def deviation(self, x):
        return self.sigma * (1 + self.slope * x[:, 0])

    def covariance(self, x, y):
        offsets = x[:, None] - y
        if self.angle:
            cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
            offsets[..., :2] = offsets[..., :2] @ [[cos, -sin], [sin, cos]]
        r = np.linalg.norm(offsets / self.lengths, axis=2)
        rho = oracle.matern(r, self.nu, 1) if self.nu else CORRELATIONS[self.family](r)
        return np.outer(self.deviation(x), self.deviation(y)) * rho


@dataclass(frozen=True)
class Problem:
    domain: str
    space: str
    parts: tuple
    tol: float
    normalise: bool = False
    components: tuple | None = None
    mean_slope: float = 0.0
    observed: str | None = None  # "at dofs" or "between"
    noise: float = 0.0
    trend: str | None = None
    ranks: int = 1
    is_sparse: bool = False
    has_covariate: bool = False
    uses_outside: bool = False

    @property
    def coupling(self):
        return np.array(self.components or [[1.0]])

    def covariance(self, x, y):
        return np.kron(sum(part.covariance(x, y) for part in self.parts), self.coupling)

    def mean(self, x):
        """Shape (points, components)."""
        return np.outer(1 + self.mean_slope * x[:, -1], 1 + np.arange(len(self.coupling)))


@dataclass(frozen=True)
class Disguise:
    length_unit: float = 1.0
    origin: tuple = (0.0, 0.0, 0.0)  # in plain units
    value_unit: float = 1.0
    component_units: tuple = (1.0, 1.0, 1.0)
    reverses_terms: bool = False

    def there(self, x):
        return (x + self.origin[: x.shape[1]]) * self.length_unit

    def back(self, x):
        return x / self.length_unit - self.origin[: x.shape[1]]

    def units(self, problem):
        return self.value_unit * np.array(self.component_units[: len(problem.coupling)])


def dimension_of(domain):
    if domain in MESHES:
        return MESHES[domain][0]
    return len(GRIDS[domain]) if domain in GRIDS else CLOUDS[domain][1]


def random_problem(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    domain = pick(*MESHES, *MESHES, *GRIDS, *CLOUDS)
    dimension = dimension_of(domain)
    parts = []
    for _ in range(pick(1, 1, 2, 2, 3)):
        family = pick("Matern", "Matern", "Matern", "Gaussian", "Spherical", "Stable")
        nu = pick(0.5, 1, 1.5, 2.5) if family == "Matern" else 0
        methods = ANY_MODEL + ["dna"] * (domain in GRIDS) + SOLVES * (domain in MESHES and nu > 0)
        # For a rough model, a grid or a box around the domain would take minutes and gigabytes.
        if dimension == 2 and nu == 0.5:
            methods = [each for each in methods if each != "embed-fe"]
        if dimension == 3 and (family == "Stable" or nu == 1):
            methods = [each for each in methods if not each.startswith("embed")]
        if dimension == 3 and (family == "Spherical" or nu == 0.5):
            methods = ["vecchia", *(["auto"] * (domain not in MESHES))]
        method = pick(*methods)
        if method == "collar" and domain == "L":  # it goes round the corner, and is meant to
            method = "robin"
        length = pick(0.3, 0.5, 0.8) * (2 if family == "Spherical" or dimension == 3 else 1)
        shapes = [(1,), (1,)] + [(1.3, 0.7, 0.9)[:dimension]] * (dimension > 1)
        shape = pick(*shapes)
        if len(shape) > 1 and method == "vecchia" and seed % 2:  # slender
            shape = (3, 0.1, 1)[:dimension]
        lengths = tuple(length * share for share in shape)
        angle = pick(0, 30) if len(lengths) > 1 else 0
        parts.append(Part(family, method, nu, lengths, angle, pick(0.5, 1, 2), pick(0, 0, 1)))
    if pick(False, False, True):
        parts.insert(rng.integers(len(parts) + 1), Part("Nugget", sigma=0.3))
    problem = Problem(
        domain,
        space=pick("P1", "P1", "DG0", "P2" if dimension < 3 else "P1"),
        parts=tuple(parts),
        tol=pick(0.02, 0.05),
        normalise=pick(False, False, True),
        components=pick(None, None, ((1, -0.6), (-0.6, 2))),
        mean_slope=pick(0, 2),
        observed=pick(None, "at dofs", "between"),
        noise=pick(0, 0.2),
        trend=pick(None, None, "constant", "linear"),
        ranks=pick(1, 2, 3),
    )
    goes_around = domain == "L" and any(part.method in ("auto", "dna", "robin") for part in parts)
    return dataclasses.replace(
        problem,
        is_sparse=pick(False, False, True) and not goes_around,
        has_covariate=pick(False, True) and problem.trend == "constant",
        uses_outside=pick(False, True) and problem.observed == "between",
    )


def random_disguise(seed):
    rng = np.random.default_rng([seed, 1])
    is_utm = rng.random() < 0.4  # a site of 100 m
    return Disguise(
        length_unit=100.0 if is_utm else 10.0 ** rng.choice([-12, -6, -3, 3, 6, 12]),
        origin=(5123.4567, 54321.9876, 3.2) if is_utm else (0, 0, 0),
        value_unit=10.0 ** rng.choice([-12, -5, 0, 5, 12]),
        component_units=tuple(10.0 ** rng.integers(-12, 13, size=3)),
        reverses_terms=rng.random() < 0.5,
    )


def mesh_of(problem, disguise, comm):
    _, make, move = MESHES[problem.domain]
    return remade(make(), lambda x: disguise.there(move(x)), comm=comm)


def build(problem, disguise, comm, mesh=None):
    """The field before any conditioning."""
    dimension = dimension_of(problem.domain)

    def plain(x):
        return disguise.back(x[:dimension].T)

    def model_of(part):
        unit = disguise.value_unit
        sigma = (lambda x: unit * part.deviation(plain(x))) if part.slope else unit * part.sigma
        if part.family == "Nugget":
            return dnaspde.Nugget(sigma=sigma)
        kind = Stable if part.family == "Stable" else getattr(dnaspde, part.family)
        lengths = [disguise.length_unit * length for length in part.lengths]
        own = {"nu": part.nu} if part.nu else {}
        length = lengths if len(lengths) > 1 else lengths[0]
        return kind(length=length, angle_degrees=part.angle, sigma=sigma, **own)

    parts = problem.parts[:: -1 if disguise.reverses_terms else 1]
    units = disguise.units(problem)
    ratios = units / disguise.value_unit
    is_vector = problem.components is not None
    if not is_vector:
        parts = [dataclasses.replace(part, sigma=ratios[0] * part.sigma) for part in parts]
    model = sum(map(model_of, parts))
    options = {
        "method": "+".join(part.method for part in parts if part.method),
        "tol": problem.tol,
        "normalise": problem.normalise,
        "components": problem.coupling * np.outer(ratios, ratios) if is_vector else None,
        "mean": lambda x: (units * problem.mean(plain(x))).T,
    }
    if not problem.mean_slope:
        options["mean"] = list(units * problem.mean(np.zeros((1, 1)))[0])

    if problem.domain in GRIDS:
        origin = disguise.there(np.zeros((1, dimension)))[0]
        grid = dnaspde.Grid(GRIDS[problem.domain], disguise.length_unit, origin)
        return dnaspde.GridField(grid, model, **options)
    if problem.domain in CLOUDS:
        points = np.random.default_rng(0).random(CLOUDS[problem.domain])
        return dnaspde.PointField(disguise.there(points), model, **options)
    mesh = mesh or mesh_of(problem, disguise, comm)
    element = ELEMENTS[problem.space] + ((len(units),),) * is_vector
    return dnaspde.MeshField(dolfinx.fem.functionspace(mesh, element), model, **options)


class Dense:
    """A field's values in plain units, whole on every rank, and in an order of their places."""

    def __init__(self, field, problem, disguise):
        self._comm = field.comm
        points = disguise.back(np.vstack(field.comm.allgather(field.dofs.owned_points)))
        units = disguise.units(problem)
        order = spatial_order(points)
        self.points = points[order]
        self._order = (len(units) * order[:, None] + np.arange(len(units))).ravel()
        self.units = np.tile(units, len(points))

    def rows(self, owned):
        return np.hstack(self._comm.allgather(owned))[..., self._order] / self.units

    def mean(self, field):
        return self.rows(field.dofs.unwrap("mean", field.mean()))

    def samples(self, field):
        return self.rows(field.samples(2, seed=1).reshape(2, field.operator.size))

    def covariance(self, field):
        sizes = self._comm.allgather(field.operator.size)
        identity = np.eye(sum(sizes), field.operator.size, -sum(sizes[: self._comm.rank]))
        count = math.ceil(sum(sizes) / min(64, field.operator.batch))
        batches = np.array_split(identity[self._order], count)
        columns = np.vstack([field.operator.covariance(batch) for batch in batches])
        return self.rows(columns) / self.units[:, None]


def observations(problem, points):
    """Some places, the rows of `points` if they are among those, and values in plain units."""
    rng = np.random.default_rng(2)
    rows = np.linspace(1, len(points) - 2, 7).astype(int)
    places = points[rows]
    if problem.observed == "between":  # towards a spot that sees all of every domain
        places, rows = places + 0.13 * (0.3 - places), None
    if problem.uses_outside:
        places[3, 0] = 1.1
    factor = np.linalg.cholesky(
        problem.covariance(places, places) + 1e-9 * np.eye(7 * len(problem.coupling))
    )
    values = problem.mean(places) + (factor @ rng.normal(size=len(factor))).reshape(7, -1)
    return places, rows, values


def covariate(x):
    return np.cos(3 * x[:, -1])


def trend_design(problem, x):
    design = oracle.trend_design(x, problem.trend)
    return np.column_stack([design, covariate(x)]) if problem.has_covariate else design


def kriged(problem, points, places, values, covariance, cross, among):
    """The mean and covariance from the system with Lagrange multipliers for the trend."""
    identity = np.eye(len(problem.coupling))
    design, at_points = (np.kron(trend_design(problem, x), identity) for x in (places, points))
    among = among + problem.noise**2 * np.eye(len(among))
    system = np.block([[among, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    loads = np.vstack([cross, at_points.T])
    weights = np.linalg.solve(system, loads)
    misfit = (values - problem.mean(places)).ravel()
    mean = problem.mean(points).ravel() + misfit @ weights[: len(among)]
    return mean, covariance - loads.T @ weights
