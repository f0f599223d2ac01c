"""A function of a field, value by value."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import REAL_KINDS, Array
from dnaspde.core.dofs import Values
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.sampler import Sampler


class Transformed(Sampler[Values]):
    """The field function(u), as `transform` returns it.

    It has the `sample`, `samples` and `batches` of a field. A seed and an index give the function
    of the sample that they give for u. Drawing raises ValueError if the function's result has the
    wrong shape, or is not real and finite.

    Attributes:
        field: The field u.
        function: What is applied to the owned values of each sample.
    """

    def __init__(self, field: Sampler[Values], function: Callable[[Array], ArrayLike]) -> None:
        super().__init__(field.dofs)
        self.field = field
        self.function = function

    @property
    def batch(self) -> int:
        """The number of samples that are drawn at once."""
        return self.field.batch

    @property
    def space(self) -> Any:  # noqa: ANN401  (this folder must not import DOLFINx, even for a type)
        """The samples' `dolfinx.fem.FunctionSpace`. A field on a grid has none."""
        return self.field.space  # type: ignore[attr-defined]

    @property
    def parameters(self) -> tuple[float | Array, ...] | None:
        """The numbers that determine `function`, or None if they are not known."""
        return None

    def summary(self) -> dict[str, str]:
        lines = self.field.summary()
        name = getattr(self.function, "__name__", type(self.function).__name__.lower())
        earlier = lines.get("values", "u")
        return lines | {"values": f"{name.lstrip('_')}({earlier})"}

    def draw(self, seed: int, indices: range) -> Array:
        return self.apply_to_rows(self.field.draw(seed, indices))

    def _draw_one(self, seed: int, index: int) -> Array:
        # Only the Gaussian field is drawn ahead. The function may depend on what the caller does.
        return self.apply_to_rows(self.field._draw_one(seed, index)[np.newaxis])[0]

    def apply_to_rows(self, rows: Array) -> Array:
        """Transform samples of u in place. Collective."""
        # An overflow is reported as a value that is not finite, so NumPy need not warn of it.
        with collective_errors(self.comm), np.errstate(over="ignore"):
            for row in rows:
                row[:] = self._apply_function(row)
        return rows

    def _apply_function(self, row: Array) -> Array:
        values = np.asarray(self.function(row.reshape(self.dofs.shape)))
        if values.shape != self.dofs.shape or values.dtype.kind not in REAL_KINDS:
            raise ValueError("function must return a real number for each that it gets.")
        if not np.isfinite(values).all():
            raise ValueError("The transformed field has a value that is not finite.")
        return values.ravel()
