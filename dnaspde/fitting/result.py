"""What `fit` returns."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.reporting import html_table
from dnaspde.models.model import Model

Estimate = float | tuple[float, ...]  # several for a length or an angle along each axis


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model. It prints as a short report.

    The dicts have a key for each free parameter: "nu", "length", "sigma", "angle_degrees", those in
    a model's `parameter_bounds`, and "nugget" for a nugget's `sigma`. If several terms have a
    length, a key begins with its term's index, as in "1.length".

    Attributes:
        model: The model with the greatest likelihood.
        log_likelihood: That likelihood's logarithm; the restricted one's if there is a trend.
        is_exact: Whether it is the exact likelihood, and not Vecchia's approximation.
        estimates: The free parameters' values.
        standard_errors: Theirs, from the likelihood's curvature. Infinite where it is flat.
        intervals: The two ends of each 95% interval. It is symmetric in the logarithm, for an
            angle in the angle, and between two bounds in the logit.
        undetermined: For each parameter that the data do not determine, why.
        trend_coefficients: The trend's value at the origin, and then its slope along each axis if
            it is linear. Empty without a trend.
        residuals: Each value less its kriging from all the others.
        standardised_residuals: Those over their standard deviations. If the model is right they
            are standard normals.
    """

    model: Model
    log_likelihood: float
    is_exact: bool
    estimates: dict[str, Estimate]
    standard_errors: dict[str, Estimate]
    intervals: dict[str, tuple[Estimate, Estimate]]
    undetermined: dict[str, str]
    trend_coefficients: Array
    residuals: Array = dataclasses.field(repr=False)
    standardised_residuals: Array = dataclasses.field(repr=False)

    def record(self) -> dict[str, Any]:
        """Return all attributes for JSON, in which None stands for what is infinite."""
        return _as_json({**vars(self), "model": self.model.record()})

    def lines(self) -> dict[str, str]:
        """Return the lines of the printed report, by their labels."""
        lines = {}
        for name, estimate in self.estimates.items():
            columns = map(np.ravel, (estimate, self.standard_errors[name], *self.intervals[name]))
            entries = [
                f"{value:.4g} ± {error:.2g} (95%: {low:.3g} to {high:.3g})"
                for value, error, low, high in zip(*columns)
            ]
            verdict = "; not determined" if name in self.undetermined else ""
            lines[name.removesuffix("_degrees")] = ", ".join(entries) + verdict
        if len(self.trend_coefficients):
            terms = zip(self.trend_coefficients, ("", " x", " y", " z", " t"))
            digits = 6 if len(self.trend_coefficients) == 1 else 10  # map coordinates cancel some
            lines["trend"] = " ".join(f"{value:+.{digits}g}{axis}" for value, axis in terms).lstrip(
                "+"
            )
        kind = "exact" if self.is_exact else "by Vecchia's approximation"
        restricted = "restricted, " if len(self.trend_coefficients) else ""
        lines["log L"] = f"{self.log_likelihood:.3f} ({restricted}{kind})"
        lines["left out"] = (
            f"leave-one-out residuals have the mean {self.residuals.mean():.2g} and the root mean "
            f"square {_rms(self.residuals):.3g}, which is {_rms(self.standardised_residuals):.2f} "
            "times what the model predicts"
        )
        return lines

    def __str__(self) -> str:
        lines = {"model": str(self.model), **self.lines()}
        return "\n".join(f"{label:<8} {text}" for label, text in lines.items())

    def _repr_html_(self) -> str:
        return html_table("Fit", {"model": str(self.model), **self.lines()})


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _as_json(value: Any) -> Any:  # noqa: ANN401  (whatever JSON can hold)
    if isinstance(value, dict):
        return {key: _as_json(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list | np.ndarray):
        return list(map(_as_json, value))
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else None
    return value
