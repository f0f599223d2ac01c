"""The functions of position that a trend with unknown coefficients is made of."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs, Values
from dnaspde.fields.kriging.conditioning import Trend
from dnaspde.fields.kriging.observations import Data
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import dominant_term

TRENDS = ("constant", "linear")  # each includes those before it
MIN_SPREAD = 1e-6  # of the greatest; a domain that is thinner along some direction is flat


def trend_functions(name: str, prior: Prior, data: Data) -> Trend:
    """Evaluate a trend's functions. Collective.

    Each component that was observed has coefficients of its own, in its own unit. The
    others keep their mean.
    """
    dofs = prior.dofs
    at_dofs = np.ones((len(dofs.owned_points), 1))
    at_data = np.ones((len(data.points), 1))
    if name == "linear":
        centre, axes = spanning_axes(dofs, dominant_term(prior.terms).transform)
        at_dofs = np.hstack([at_dofs, (dofs.owned_points - centre) @ axes])
        at_data = np.hstack([at_data, (data.points - centre) @ axes])
    selection = np.diag(prior.units)[:, np.unique(data.components)]
    by_component = at_data[:, :, np.newaxis] * selection[data.components, np.newaxis]
    return Trend(np.kron(at_dofs, selection), by_component.reshape(len(at_data), -1))


def spanning_axes(dofs: Dofs[Values], transform: Array | None = None) -> tuple[Array, Array]:
    """The dofs' centre, and columns that give coordinates of unit spread where they have any.

    Axes may have units of their own, so the spread also counts in the lengths of `transform`.
    """
    centre = dofs.comm.allreduce(dofs.owned_points.sum(axis=0)) / dofs.size_global

    def columns(transform: Array) -> Array:
        offsets = (dofs.owned_points - centre) @ transform.T
        squares, axes = np.linalg.eigh(dofs.comm.allreduce(offsets.T @ offsets) / dofs.size_global)
        is_spanned = squares > MIN_SPREAD**2 * squares.max()
        return np.asarray(transform.T @ axes[:, is_spanned] / np.sqrt(squares[is_spanned]))

    transforms = [np.eye(dofs.dimension), *([] if transform is None else [transform])]
    return centre, max(map(columns, transforms), key=lambda each: each.shape[1])
