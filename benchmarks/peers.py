"""Other packages' samplers for a Matérn field, each by its quickest calls.

Each function takes a `Grid` or a mesh, ν and ℓ, and returns a `Sampler`. Those that work on grids
alone take only a `Grid`.
"""

import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, spatial

import dnaspde

BANDS = 100  # gstlearn's default
CELLS_PER_RANGE = {2: 18, 3: 9}  # of its own mesh, whose border is one range wide
PROBES = 3


@dataclass
class Sampler:
    draw: Callable[[], Any]
    count: int = 1  # samples that a call of `draw` gives
    error: Callable[[], float] | None = None
    increments: Callable[[], tuple[float, float]] | None = None
    facts: Callable[[], dict[str, Any]] = field(default=dict)
    draw_one: Callable[[], Any] | None = None  # where that is quicker than `draw`


def points_of(place: Any) -> np.ndarray:
    if isinstance(place, dnaspde.Grid):
        return place.points
    return place.geometry.x[:, : place.geometry.dim]


def dense(place: Any, nu: float, length: float) -> Sampler:
    """A dense Cholesky factor, times a batch of NumPy's fastest normals by BLAS's dtrmm."""
    points = points_of(place)
    distances = spatial.distance.cdist(points, points)
    model = dnaspde.Matern(nu=nu, length=length)
    covariance = np.exp(-distances / length) if nu == 0.5 else model.covariance(distances)
    factor = np.asfortranarray(linalg.cholesky(covariance, lower=True))
    rng = np.random.Generator(np.random.SFC64(0))

    def draw(count: int = 512) -> np.ndarray:
        normals = rng.standard_normal((count, len(points))).T
        return linalg.blas.dtrmm(1.0, factor, normals, lower=True, overwrite_b=True)

    return Sampler(draw, 512, lambda: 0.0, draw_one=lambda: draw(1))


def gaussianfft(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    import gaussianfft

    name, its_range = {0.5: ("exponential", 3), 1.5: ("matern32", 4.744 / math.sqrt(3))}[nu]
    variogram = gaussianfft.variogram(name, its_range * length)
    expected = dnaspde.Matern(nu=nu, length=length).covariance(length)
    assert abs(variogram.corr(length) - expected) < 1e-6
    sizes = [each for pair in zip(grid.shape, grid.steps) for each in pair]
    return Sampler(lambda: gaussianfft.simulate(variogram, *sizes))


def parafields(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    sys.modules["mpi4py"] = None  # type: ignore[assignment]  # its wheel is built without MPI
    import parafields

    assert nu == 1.5
    sides = tuple((grid.steps * grid.shape).tolist())  # its values sit at the cells' centres
    random = parafields.generate_field(grid.shape, sides, "matern32", corrLength=length)

    def two() -> None:  # one complex transform serves two samples
        for _ in range(2):
            random.generate()
            random.evaluate()

    return Sampler(two, 2)


def geone(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    """Circulant embedding. It sets up at each call, and so is asked for several samples."""
    import geone

    dimension = len(grid.shape)
    parameters = {"w": 1.0, "r": [length] * dimension, "nu": nu}
    model = getattr(geone.covModel, f"CovModel{dimension}D")(elem=[("matern", parameters)])
    simulate = getattr(geone.grf, f"grf{dimension}D")
    margin = np.ceil(3 * length / grid.steps).astype(int).tolist()  # its own choice fails in 3D

    def draw(count: int = 40) -> np.ndarray:
        return simulate(model, grid.shape, grid.steps, nreal=count, extensionMin=margin, verbose=0)

    return Sampler(draw, 40, draw_one=lambda: draw(1))


def gstools(place: Any, nu: float, length: float) -> Sampler:
    """Its default, a sum of 1000 random waves, with its Rust core."""
    import gstools as gs

    assert gs.config.USE_GSTOOLS_CORE
    gs.config.NUM_THREADS = 1
    points = points_of(place)
    dimension = points.shape[1]
    seeds = itertools.count()
    if nu == 0.5:  # the same model, whose waves it finds without a Markov chain
        random = gs.SRF(gs.Exponential(dim=dimension, len_scale=length))
    else:
        random = gs.SRF(gs.Matern(dim=dimension, nu=nu, len_scale=length / math.sqrt(2)))
    return Sampler(lambda: random(points.T, seed=next(seeds)))


def _gstlearn_problem(place: Any, nu: float, length: float) -> tuple[Any, Any, Any]:
    """The package, the places and the model."""
    import gstlearn as gl

    points = points_of(place)
    dimension = points.shape[1]
    gl.defineDefaultSpace(gl.ESpaceType.RN, dimension)
    model = gl.Model.createFromParam(gl.ECov.MATERN, range=math.sqrt(6) * length, param=nu)
    if isinstance(place, dnaspde.Grid):
        return gl, gl.DbGrid.create(list(place.shape), place.steps.tolist()), model
    names = [f"x{axis + 1}" for axis in range(dimension)]
    table = points.ravel().tolist()
    places = gl.Db.createFromSamples(len(points), gl.ELoadBy.SAMPLE, table, names, names, False)
    return gl, places, model


def _into_columns(places: Any, simulate: Callable[..., int], count: int) -> Sampler:
    """For gstlearn's calls that set up, and add a column to the places for each sample."""
    seeds = itertools.count(1)

    def draw(count: int = count) -> np.ndarray:
        assert simulate(nbsimu=count, seed=next(seeds)) == 0
        names = places.getAllNames()[-count:]
        samples = places.getColumns(names)
        places.deleteColumns(names)
        return samples

    return Sampler(draw, count, draw_one=lambda: draw(1))


def gstlearn_bands(place: Any, nu: float, length: float) -> Sampler:
    gl, places, model = _gstlearn_problem(place, nu, length)
    return _into_columns(
        places, lambda **more: gl.simtub(None, places, model, nbtuba=BANDS, **more), 4
    )


def gstlearn_fft(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    gl, places, model = _gstlearn_problem(grid, nu, length)
    options = gl.SimuFFTParam()
    return _into_columns(
        places, lambda **more: gl.simuFFT(None, places, model, options, **more), 10
    )


def _gstlearn_spde(place: Any, nu: float, length: float, kind: str) -> Sampler:
    """The SPDE on gstlearn's own mesh around the places, interpolated to them."""
    gl, places, model = _gstlearn_problem(place, nu, length)
    covariance = model.getCovAniso(0)
    cells = CELLS_PER_RANGE[places.getNDim()]
    mesh = gl.MeshETurbo.createFromCova(covariance, places, cells, cells, nxmax=10_000)
    precision = getattr(gl, kind)(mesh, covariance)
    projection = gl.ProjMatrix(places, mesh)

    def error() -> float:
        points = np.transpose(places.getAllCoordinates())
        exact = dnaspde.Matern(nu=nu, length=length)
        errors = []
        for probe in np.linspace(0, len(points) - 1, PROBES).astype(int):
            unit = projection.point2mesh(np.eye(1, len(points), probe)[0])
            column = projection.mesh2point(precision.evalInverse(unit))
            expected = exact.covariance(np.linalg.norm(points - points[probe], axis=1))
            errors.append(np.abs(column - expected).max())
        return float(max(errors))

    def draw(kept: object = (model, mesh)) -> np.ndarray:
        return projection.mesh2point(precision.simulateOne())

    return Sampler(draw, error=error)


def gstlearn_chebyshev(place: Any, nu: float, length: float) -> Sampler:
    return _gstlearn_spde(place, nu, length, "PrecisionOp")


def gstlearn_cholesky(place: Any, nu: float, length: float) -> Sampler:
    return _gstlearn_spde(place, nu, length, "PrecisionOpMatrix")
