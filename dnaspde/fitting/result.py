"""What `fit` returns."""

import dataclasses
import math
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
        standard_errors: Theirs, from the likelihood's curvature at its peak. Infinite where it is
            flat. They can be far too small if it has several peaks, which the intervals allow for.
        intervals: The two ends of each 95% interval, from the profile likelihood. An end that the
            data leave open is the parameter's limit, such as 0 or infinity; an angle's is 90° off.
        undetermined: For each parameter that the data do not determine, why.
        trend_coefficients: The trend's value at the origin, and then its slope along each axis if
            it is linear. Empty without a trend.
        residuals: Each value less its kriging from all the others.
        standardised_residuals: Those over their standard deviations. If the model is right they
            are standard normals.
        covariate_names: What the report calls each covariate.
        covariate_coefficients: The change of the mean for a unit of each covariate.
        covariate_errors: Their standard errors, for the fitted model.
        group_residuals: Each value less its kriging from the other groups. None without groups.
            Like `residuals`, it is NaN where the others do not determine the trend.
        standardised_group_residuals: Those over their standard deviations.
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
    covariate_names: tuple[str, ...] = ()
    covariate_coefficients: tuple[float, ...] = ()
    covariate_errors: tuple[float, ...] = ()
    group_residuals: Array | None = dataclasses.field(default=None, repr=False)
    standardised_group_residuals: Array | None = dataclasses.field(default=None, repr=False)

    def record(self) -> dict[str, Any]:
        """Return all attributes for JSON, in which None stands for what is infinite."""
        attributes = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return _as_json({**attributes, "model": self.model.record()})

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
            deviation = self.model.deviation
            constant, *slopes = self.trend_coefficients
            # Map coordinates cancel some digits.
            words = [f"{constant:.10g}" if slopes else format_mean(constant, deviation)]
            words += [f"{slope:+.10g} {axis}" for slope, axis in zip(slopes, "xyzt")]
            lines["trend"] = " ".join(words)
        if self.covariate_names:
            rows = zip(self.covariate_coefficients, self.covariate_errors, self.covariate_names)
            lines["slopes"] = ", ".join(f"{b:.6g} ± {e:.2g} for {name}" for b, e, name in rows)
        kind = "exact" if self.is_exact else "by Vecchia's approximation"
        restricted = "restricted, " if len(self.trend_coefficients) or self.covariate_names else ""
        lines["log L"] = f"{self.log_likelihood:.3f} ({restricted}{kind})"
        summary = _summary(self.residuals, self.standardised_residuals)
        lines["left out"] = f"leave-one-out residuals {summary}"
        if self.group_residuals is not None and self.standardised_group_residuals is not None:
            summary = _summary(self.group_residuals, self.standardised_group_residuals)
            lines["groups"] = f"leave-one-group-out residuals {summary}"
        return lines

    def __str__(self) -> str:
        lines = {"model": str(self.model), **self.lines()}
        return "\n".join(f"{label:<8} {text}" for label, text in lines.items())

    def _repr_html_(self) -> str:
        return html_table("Fit", {"model": str(self.model), **self.lines()})


def format_mean(mean: float, deviation: float) -> str:
    """Write a mean with six digits, or with more if it is far greater than the deviation."""
    extra = math.ceil(math.log10(max(abs(mean) / deviation, 1))) - 2
    return f"{mean:.{6 + max(extra, 0)}g}"


def _summary(residuals: Array, standardised: Array) -> str:
    is_known = np.isfinite(residuals)
    if not is_known.any():
        return "are unknown, since the other values do not determine the trend"
    unknown = f"; for {(~is_known).sum()} of {len(residuals)} the others do not determine the trend"
    return (
        f"have the mean {residuals[is_known].mean():.2g} and the root mean square "
        f"{_rms(residuals[is_known]):.3g}, which is {_rms(standardised[is_known]):.2f} times what "
        f"the model predicts{unknown * (not is_known.all())}"
    )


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
