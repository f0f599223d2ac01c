"""How far a MeshField is from its model, why, and what to warn of before it is used."""

import numpy as np

from dnaspde.core.accuracy import Check, Prober
from dnaspde.core.arguments import Array, warn
from dnaspde.core.dofs import written
from dnaspde.core.operators.base import LinearMap
from dnaspde.core.parallel.collectives import highest, lowest, quantile, top
from dnaspde.core.variance import variance_of
from dnaspde.fem.config import Setting
from dnaspde.fem.diagnostics import probes as survey
from dnaspde.fem.methods import Recipe
from dnaspde.grid.covariance import follows_axes, lattice_for
from dnaspde.grid.grid import Grid

EMBED = 'Use method="embed", which is right on any domain.'
SCOUTS = 16  # samples; by chance their mean square exceeds 3σ² at one node in 20,000


def _prober(setting: Setting, recipe: Recipe, linear_map: LinearMap) -> Prober:
    straight = recipe.embedding or (setting.is_stationary and setting.domain.plane is not None)
    nodes, whitening = setting.nodes, setting.whitening if straight else None
    return Prober(linear_map, nodes.comm, nodes.owned_points, setting.model, whitening)


def _at_nodes(setting: Setting, scores: Array) -> Array:
    """From the carrier's dofs; a cell's value takes the best of its vertices."""
    if setting.carrier is setting.nodes:
        return scores
    by_cell = setting.carrier.wrap(scores).x.array[setting.carrier.cells].max(axis=1)
    return by_cell[np.argsort(setting.nodes.cells[:, 0])]


def _swollen(setting: Setting, linear_map: LinearMap) -> Array:
    """Scores for the nodes where a few samples are far too large, as in a narrow inlet."""
    estimate, _ = variance_of(linear_map, setting.nodes.comm, SCOUTS, tol=np.inf)
    squares = estimate / setting.model.variance
    # Rounded, so that the solver's last digits do not decide between nodes.
    return np.where(squares > 3, np.round(squares, 2), -np.inf)


def check(
    setting: Setting, recipe: Recipe, linear_map: LinearMap, probes: int | None = None
) -> Check:
    def hints() -> list[Array]:
        scores = survey.places_to_probe(setting.carrier, setting.whitening)
        scores = [_at_nodes(setting, each) for each in scores]
        if recipe.embedding:  # interpolation errs most in the middle of the grid's cells
            cover = recipe.embedding.cover
            places = setting.nodes.owned_points @ cover.transform.T - cover.grid.origin
            fractions = places / cover.grid.steps % 1
            return scores + [(fractions * (1 - fractions)).sum(axis=1)] * 2
        return [_swollen(setting, linear_map)] * 2 + scores

    prober = _prober(setting, recipe, linear_map)
    prober.search(hints, probes)
    found = prober.result()
    return found.explained(setting.tol, *_explain(setting, recipe, found))


def _explain(setting: Setting, recipe: Recipe, found: Check) -> tuple[str, str]:
    domain, (first, second) = setting.domain, np.array(found.where)
    if recipe.embedding:
        cover = recipe.embedding.cover
        apart = np.abs(cover.transform @ (first - second)) / cover.grid.steps
        cause = "cell size" if cover.error > found.max_error / 2 and apart.max() < 16 else "period"
        return cause, "The grid is at its size limit: take a longer length or a smoother model."
    if period_error(setting, recipe) > found.max_error / 2:
        return "period", f"Opposite faces see each other: add an extension of one length. {EMBED}"
    # The elements' error is about half the variance that lies between neighbouring nodes.
    centres = domain.points[domain.cells].mean(axis=1)
    nearby = top(domain.comm, -np.linalg.norm(centres - first, axis=1), setting.cell_sizes, 8)
    unresolved = 1 - setting.model.correlation(np.array(nearby.max() / setting.carrier.degree))
    cancelled = not domain.comm.allreduce(len(domain.boundary)) or _mirrored(setting, recipe)
    if found.max_error <= 0.6 * unresolved or (cancelled and not found.variance_only):
        return "cell size", f"Refine the mesh near {written(first)}, or raise the degree. {EMBED}"
    if cancelled and not setting.is_stationary:
        return "varying length", "Let the length vary more slowly, or pass normalise=True."
    if cancelled:
        return "curvature", "Take a shorter length, or pass normalise=True."
    if found.variance_only:
        return "boundary", 'Pass normalise=True; "robin" has the least error at corners.'
    return "boundary", EMBED


def _box(setting: Setting, recipe: Recipe) -> tuple[Array, Array] | None:
    """If "dna" averages over the faces of a box: its sides, and the whitening along them."""
    if recipe.method != "dna" or not recipe.solutions or setting.groups is not None:
        return None
    if (faces := recipe.solutions.nodes.domain.box_faces) is None:
        return None
    return faces[0].sides, recipe.solutions.whitening @ faces[0].axes.T


def _mirrored(setting: Setting, recipe: Recipe) -> bool:
    box = _box(setting, recipe)
    return box is not None and follows_axes(box[1])


def period_error(setting: Setting, recipe: Recipe) -> float:
    """What "dna" on a box adds because opposite faces see each other."""
    box = _box(setting, recipe)
    if box is None or not follows_axes(box[1]) or not setting.is_stationary:
        return 0.0
    inner = Grid([9] * len(box[0]), np.maximum(box[0] - 2 * setting.extension, 1e-3 * box[0]))
    lattice = lattice_for(inner, setting.model, box[1])
    return lattice.periodisation_error(np.rint(2 * box[0] / inner.steps).astype(int).tolist())


def warn_of_units(setting: Setting) -> None:
    comm, domain, length = setting.nodes.comm, setting.domain, setting.model.record()["length"]
    shown = f"length={length:g}" if isinstance(length, float) else f"length={length}"
    spans = " by ".join(f"{side:.3g}" for side in domain.bounds.sides if side > 0)
    question = f"The mesh spans {spans}; is the length in the same unit?"
    sizes = setting.cell_sizes / max(setting.nodes.degree, 1)
    if quantile(comm, sizes, 0.5) > 1:
        physical = domain.cell_sizes(domain.bounds.axes)
        which, size = "most cells' size", quantile(comm, physical, 0.5)
        if lowest(comm, sizes) > 1:
            which, size = "the smallest cell", lowest(comm, physical)
        warn(f"{shown} is below {which} ({size:.3g}): the mesh cannot carry this field. {question}")
        return
    stretch = highest(comm, setting.cell_sizes / domain.cell_sizes(setting.whitening))
    if stretch * np.linalg.norm(domain.box_along(setting.whitening).sides) < 0.1:
        warn(f"{shown} is far above the domain's size: the field is nearly constant. {question}")


def warn_of_method(setting: Setting, recipe: Recipe) -> None:
    """Of what is known to miss tol. A single boundary condition is taken to be meant."""
    tol = setting.tol
    if recipe.embedding and not recipe.embedding.cover.fits:
        if (error := recipe.embedding.cover.error + recipe.embedding.period_error) > tol:
            warn(
                f"tol={tol:g} would need a grid above the size limit. Expect an error of up to "
                f"{error:.2g}; check() measures it. A longer length or a larger nu lowers it."
            )
    elif (error := period_error(setting, recipe)) > tol:
        warn(
            f'"dna" is off by {error:.2g} of the variance, since at this length opposite faces see '
            f"each other. Add an extension. Or: {EMBED}"
        )
    elif recipe.method == "dna" and not setting.extension and not _mirrored(setting, recipe):
        prober = _prober(setting, recipe, recipe.map)
        corners = prober.highest(_at_nodes(setting, survey.corner_scores(setting.carrier)), 16)
        corners += prober.highest(_swollen(setting, recipe.map), 4) if corners else []
        prober.probe(corners)
        if corners and (found := prober.result()).max_error > max(tol, 0.1):
            warn(
                f'"dna" cannot cancel the boundary\'s effect at corners or in inlets: it is off by '
                f"{found.max_error:.2g} of the variance at {written(found.where[0])}. "
                + ("Pass normalise=True." if found.variance_only else EMBED)
            )
