"""Fields with a distribution of their own, and the Gaussian model behind their correlation."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

from dnaspde import (
    AccuracyWarning,
    CovarianceFunction,
    Exponential,
    Gaussian,
    Matern,
    MeshField,
    Nugget,
    PointField,
    lognormal,
    with_marginal,
)
from tests.meshing import points_of, unit_box, whole
from tests.oracle import dense_kriging

pytestmark = pytest.mark.filterwarnings("error")

POINTS = np.linspace(0, 1, 6)[:, np.newaxis]
WEIBULL = stats.weibull_min(2, scale=1e9)
DISTANCES = np.array([0, 1e-6, 1e-3, 0.03, 0.2, 1, 3])


def gaussian(points=POINTS):
    model = Exponential(length=0.5, sigma=lambda x: 1 + x[0])
    return PointField(points, model, mean=lambda x: 3 * x[0] ** 2)


@pytest.mark.parametrize(
    "distribution", [WEIBULL, stats.beta(0.5, 2), stats.lognorm(1.5), stats.poisson(3), stats.norm]
)
def test_samples_moments_and_quantiles_are_the_distributions(distribution):
    field = with_marginal(gaussian(), distribution)
    scores = (gaussian().samples(5, seed=1) - 3 * POINTS.T**2) / (1 + POINTS.T)
    assert np.allclose(field.samples(5, seed=1), distribution.ppf(special.ndtr(scores)), atol=0)
    assert np.allclose(field.from_noise(field.noise(1, 3)), field.sample(seed=1, index=3), atol=0)
    assert np.allclose(field.mean(), distribution.mean(), rtol=1e-4, atol=1e-12)
    assert np.allclose(field.variance(), distribution.var(), rtol=1e-4, atol=0)
    assert np.allclose(field.quantile(0.9), distribution.ppf(0.9), atol=0)
    assert np.array_equal(
        pickle.loads(pickle.dumps(field.function))(scores[0]), field.function(scores[0])
    )


@pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="needs SciPy 1.15")
def test_scipys_newer_distributions_are_taken():
    field = with_marginal(gaussian(), stats.Uniform(a=2, b=5)).condition([[0.2]], [4.0])
    assert field.sample(seed=1)[1] == pytest.approx(4)
    assert with_marginal(gaussian(), stats.Uniform(a=2, b=5)).variance() == pytest.approx(
        0.75, 1e-4
    )


def test_a_histogram_keeps_its_range_and_its_zeros():
    data = np.maximum(np.random.default_rng(0).normal(1, 1, 400), 0)
    values = with_marginal(gaussian(), data).samples(4000, seed=1)[:, 2]
    assert (values.min(), values.max()) == (0, data.max())
    share = np.mean(data == 0)
    assert abs(np.mean(values == 0) - share) < 4 * np.sqrt(share * (1 - share) / len(values))
    given = np.array([data.max(), np.median(data)])
    assert np.allclose(
        with_marginal(gaussian(), data).condition(POINTS[:2], given).mean()[:2], given, 1e-3
    )


@pytest.mark.parametrize("is_lognormal", [False, True])
def test_conditioning_between_the_points_takes_the_results_own_unit(is_lognormal):
    distribution = (
        stats.lognorm(np.sqrt(np.log(1.25)), scale=1e9 / np.sqrt(1.25)) if is_lognormal else WEIBULL
    )
    field = lognormal(gaussian(), 1e9, 5e8) if is_lognormal else with_marginal(gaussian(), WEIBULL)
    places, values = np.array([[0.2], [0.5], [0.93]]), np.array([2e8, 1.9e9, 7e8])
    field = field.condition(places, values)
    scores = special.ndtri(distribution.cdf(values))
    mean, variance = dense_kriging(lambda r: np.exp(-r / 0.5), POINTS, places, scores)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    outcomes = distribution.isf(special.ndtr(-mean - np.outer(nodes, np.sqrt(np.abs(variance)))))
    expected = np.average(outcomes, 0, weights)
    assert np.allclose(field.mean(), expected, rtol=1e-3)
    assert np.allclose(
        field.variance(), np.average((outcomes - expected) ** 2, 0, weights), 2e-3, 1e10
    )
    assert np.allclose(field.samples(3, seed=1)[:, 1], 2e8, rtol=1e-5)


@pytest.mark.parametrize("distribution", [stats.poisson(3), stats.geom(0.3)])
def test_a_count_is_right_where_a_trend_leads_far_into_its_tail(distribution):
    prior = PointField([0, 0.1, 0.2, 1], Matern(nu=1.5, length=0.3))
    field = prior.condition([0, 0.1, 0.2], [0, 0.5, 1], trend="linear")
    thresholds = -special.ndtri_exp(distribution.logsf(np.arange(3000)))
    above = special.ndtr((field.mean()[3] - thresholds) / np.sqrt(field.variance()[3]))
    counts = with_marginal(field, distribution)
    assert counts.mean()[3] == pytest.approx(above.sum(), rel=5e-3)
    expected = np.searchsorted(thresholds, field.samples(200, seed=1)[:, 3])
    assert np.array_equal(counts.samples(200, seed=1)[:, 3], expected)


def test_a_tail_too_heavy_to_integrate_warns():
    with pytest.warns(AccuracyWarning, match="17.36 comes out"):
        with_marginal(gaussian(), stats.pareto(2.1)).variance()


def test_conditioning_takes_the_gaussian_fields_options():
    places, logarithms = [0.1, 0.5, 0.7], np.array([3, 4, 3.5])
    options = {"trend": "constant", "method": "sparse"}
    found = lognormal(gaussian()).condition(places, np.exp(logarithms), **options)
    expected = gaussian().condition(places, logarithms, **options).sample(seed=1)
    assert np.allclose(np.log(found.sample(seed=1)), expected)


@pytest.mark.parallel
def test_on_a_mesh_a_lognormal_field_honours_a_measurement():
    field = MeshField(unit_box("triangle", 8), Matern(nu=1, length=0.3), mean=lambda x: x[1])
    strength = lognormal(field, mean=30_000, std=9000).condition([(0.5, 0.25)], [25_000])
    node = np.abs(points_of(field) - (0.5, 0.25)).sum(axis=1).argmin()
    for values in (strength.sample(seed=1), strength.mean(), strength.quantile(0.01)):
        assert whole(field, values)[node] == pytest.approx(25_000, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda u: with_marginal(u, "weibull"), "one of SciPy's"),
        (lambda u: with_marginal(u, stats.weibull_min), "needs its parameters"),
        (lambda u: with_marginal(u, stats.weibull_min(-1)), "valid parameters"),
        (lambda u: with_marginal(u, stats.norm([0, 1])), "one distribution"),
        (lambda u: with_marginal(u, [3, 3]), "two different"),
        (lambda u: with_marginal(lognormal(u), WEIBULL), "must be a MeshField"),
        (lambda u: with_marginal(u, stats.cauchy).mean(), "has no mean"),
        (lambda u: with_marginal(u, WEIBULL).quantile(95), "between 0 and 1"),
        (lambda u: with_marginal(u, WEIBULL).condition([0.5], [-1]), "is nothing that"),
        (lambda u: with_marginal(u, [1, 2, 3]).condition([0.5], [4]), "is nothing that"),
        (lambda u: with_marginal(u, stats.poisson(3)).condition([0.5], [2]), "a whole range"),
        (lambda u: with_marginal(u, stats.poisson(3)).condition([0.5], [2.5]), "is nothing that"),
        (lambda u: lognormal(u).condition([0.5], [0]), r"0, at points\[0\]"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make(gaussian())


@pytest.mark.parametrize("variation", [0.3, 2])
def test_for_a_lognormal_marginal_the_gaussian_model_is_the_closed_form(variation):
    model = Exponential(length=(2, 0.5), angle_degrees=30, sigma=3) + Nugget(sigma=1)
    found = model.for_marginal(stats.lognorm(np.sqrt(np.log1p(variation**2)), scale=1e-12))
    offsets = np.outer(DISTANCES, (0.6, 0.8))
    expected = np.log1p(variation**2 * model.covariance(offsets) / 10) / np.log1p(variation**2)
    assert np.allclose(found.covariance(offsets), expected, rtol=0, atol=1e-4)


def test_for_two_facies_it_is_the_sine_of_the_correlation():
    found = Exponential(length=1).for_marginal(stats.bernoulli(0.5), dimension=2)
    assert np.allclose(
        found.covariance(DISTANCES), np.sin(np.pi / 2 * np.exp(-DISTANCES)), atol=1e-3
    )


def test_the_samples_then_have_the_stated_correlation():
    distribution, count = stats.expon(), 10_000
    field = PointField(POINTS[:3], Exponential(length=0.3).for_marginal(distribution))
    values = with_marginal(field, distribution).samples(count, seed=2) - 1
    products = values[:, :1] * values
    errors = products.std(axis=0) / np.sqrt(count)
    assert (np.abs(products.mean(axis=0) - np.exp(-POINTS[:3, 0] / 0.3)) < 4 * errors).all()


@pytest.mark.parametrize(
    ("model", "distribution", "message"),
    [
        (Gaussian(length=1), stats.bernoulli(0.5), "off from any covariance"),
        (
            CovarianceFunction(function=lambda r: np.exp(-r) * np.cos(9 * r)),
            stats.lognorm(2),
            "fall below",
        ),
        (Exponential(length=1) + Gaussian(length=1), WEIBULL, "one term"),
        (Exponential(length=1), stats.t(2), "no variance"),
    ],
)
def test_it_says_where_there_is_no_such_model(model, distribution, message):
    with pytest.raises(ValueError, match=message):
        model.for_marginal(distribution)
