"""What all covariance models share: lengths, their axes, the standard deviation, and sums."""

from __future__ import annotations

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    Array,
    check_finite,
    check_per_axis,
    check_positive,
    names_nearest_keyword,
    warn,
)
from dnaspde.models.axes import MAX_LENGTHS, axes_along, rotated_axes
from dnaspde.models.distortion import gaussian_model_for

# One number, or one for each axis. A model keeps it as a float, or a tuple of several.
PerAxis: TypeAlias = float | Sequence[float]
# A parameter that varies with position: a function from x, shape (3, n), to n values, a DOLFINx
# Function, or a UFL expression. All three are callable, which is how they are told from numbers.
FunctionOfPosition: TypeAlias = Callable[..., object]

Length: TypeAlias = float | FunctionOfPosition | Sequence[float | FunctionOfPosition]
Sigma: TypeAlias = float | FunctionOfPosition
Angles: TypeAlias = Length
Direction: TypeAlias = Sequence[float] | FunctionOfPosition | None

# The weights and widths of a sum of Gaussians, ρ(r) = Σ weight exp(-r²/(2 width²)).
Mixture: TypeAlias = tuple[Array, Array]

MIN_EXPONENT = -150  # exp of it is negligible, and still far from underflow, which is slow

# The distances, in lengths, at which `effective_range` looks at the correlation.
MIN_DISTANCE = 1e-15
MAX_DISTANCE = 1e15
DISTANCE_COUNT = 6001  # 200 a decade, so about 1% apart

# `is_integrable` judges the tail by the ranges at two levels. These are empirical choices.
UPPER_TAIL_LEVEL = 1e-6
LOWER_TAIL_LEVEL = 1e-8
TAIL_MARGIN = 0.9  # so that a tail of exactly r^-d fails, despite the spacing of the distances
MAX_TAIL_RANGE = MAX_DISTANCE / 10  # nearer the last distance, a range may have been cut short

TRIAL_DISTANCES = np.append(0, np.geomspace(1e-4, 1e2, 60))  # at which a correlation is tried out
CORRELATION_ROUNDING = 1e-6

SHARED_PARAMETERS = ("length", "sigma", "angle_degrees", "direction")


def entries_of(parameter: object) -> tuple[object, ...]:
    """Return a model's parameter as a tuple, whether it has one entry or one for each axis."""
    return parameter if isinstance(parameter, tuple) else (parameter,)


def mixed(mixture: Mixture, r: Array) -> Array:
    """Evaluate a sum of Gaussians at the distances r, an array of any shape."""
    weights, widths = mixture
    exponent = -(np.asarray(r) ** 2) / 2
    terms = (
        weight * np.exp(np.maximum(exponent / width**2, MIN_EXPONENT))
        for weight, width in zip(weights, widths)
    )
    return np.asarray(sum(terms))


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ABC):
    """A covariance C(δ) = σ² ρ(r), where r is the offset δ measured in correlation lengths.

    Models are frozen and can be added, and nothing that they do is collective. A subclass gives the
    correlation ρ, and its `density` and `mixture` if it has them. It annotates its own parameters,
    as a dataclass does, and names them in `parameter_bounds`:

        class Stable(Model):
            alpha: float = 1.0
            parameter_bounds = {"alpha": (0.0, 2.0)}

            def correlation(self, r):
                return np.exp(-(r**self.alpha))

    Attributes:
        length: The correlation length ℓ, in the unit of the coordinates: one number, or one for
            each of the model's axes. On a mesh, each may vary with position.
        sigma: The standard deviation σ. It may vary with position.
        angle_degrees: Turns the model's first axis anticlockwise from x, about z. In 3D, three
            angles turn the axes about z, then about the new y, then about the new x. Each may vary.
        direction: In place of angles, the direction of the first of two lengths. The second holds
            for all directions across it. It may vary.
        parameter_bounds: The least and the greatest value of each parameter that a subclass adds.
            Either may be infinite. A value beyond them is refused, and `fit` searches between.
    """

    length: Length
    sigma: Sigma = 1.0
    angle_degrees: Angles = 0.0
    direction: Direction = None

    parameter_bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        # Not as the subclass is defined, since its own decorator may be yet to come.
        for each in reversed(cls.__mro__):
            if "parameter_bounds" in vars(each) and "__init__" not in vars(each):
                names_nearest_keyword(dataclass(frozen=True, kw_only=True, repr=False)(each))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, (low, high) in self.declared_bounds().items():
            value = check_finite(name, getattr(self, name))
            if not low <= value <= high:
                raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value:g}.")
            self._set_frozen(name, value)
        lengths = check_per_axis("length", self.length, _or_varying(check_positive), MAX_LENGTHS)
        self._set_frozen("length", lengths)
        self._set_frozen("sigma", _or_varying(check_positive)("sigma", self.sigma))
        angles = check_per_axis("angle_degrees", self.angle_degrees, _or_varying(check_finite))
        self._set_frozen("angle_degrees", angles)

        if self._is_turned and self.axis_count == 1:
            raise ValueError("angle_degrees needs a length for each axis, as in length=(0.3, 0.1).")
        angle_count = len(entries_of(angles))
        if angle_count > 1 and not (angle_count == 3 and self.axis_count >= 3):
            raise ValueError("angle_degrees must be one angle, or three along with three lengths.")
        if self.direction is not None:
            self._check_direction()

    @classmethod
    def declared_bounds(cls) -> dict[str, tuple[float, float]]:
        """Return the `parameter_bounds` of this class and its bases, for what a call can set."""
        is_argument = {field.name: field.init for field in dataclasses.fields(cls)}
        declared: dict[str, tuple[float, float]] = {}
        for each in reversed(cls.__mro__):
            declared |= vars(each).get("parameter_bounds", {})
        for name, bounds in declared.items():
            if name not in is_argument or name in SHARED_PARAMETERS:
                raise ValueError(
                    f"parameter_bounds names {name!r}, and is for the parameters that "
                    f"{cls.__name__} adds by annotations, such as `alpha: float = 1.0`."
                )
            if np.shape(bounds) != (2,) or None in bounds or not bounds[0] < bounds[1]:
                raise ValueError(f"The bounds of {name} must be two rising numbers, not {bounds}.")
        return {name: bounds for name, bounds in declared.items() if is_argument[name]}

    def _check_direction(self) -> None:
        if self.axis_count != 2 or self._is_turned:
            raise ValueError("direction needs length=(along, across), and no angle_degrees.")
        if callable(self.direction):
            return
        vector = check_per_axis("direction", self.direction, check_finite, MAX_LENGTHS)
        if not isinstance(vector, tuple) or not any(vector):
            raise ValueError(f"direction must be a vector that is not zero, not {self.direction}.")
        self._set_frozen("direction", vector)

    @property
    def terms(self) -> tuple[Model, ...]:
        """The models that this is the sum of: itself alone, unless it is a `Sum`."""
        return (self,)

    def __add__(self, other: Model) -> Sum:
        return Sum((*self.terms, *other.terms)) if isinstance(other, Model) else NotImplemented

    def __radd__(self, other: int) -> Model:
        return self if other == 0 else NotImplemented  # `sum` starts from 0

    @property
    def _is_turned(self) -> bool:
        return any(callable(angle) or angle for angle in entries_of(self.angle_degrees))

    def _set_frozen(self, name: str, value: object) -> None:
        """Replace a parameter by its checked form, although the dataclass is frozen."""
        object.__setattr__(self, name, value)

    def with_checked(self, **parameters: object) -> Self:
        """Return a copy with other lengths, axes or `sigma`, which are taken as they are."""
        model = copy.copy(self)
        vars(model).update(parameters)
        return model

    @abstractmethod
    def correlation(self, r: Array) -> Array:
        """Evaluate the correlation ρ, which is 1 at r = 0.

        Args:
            r: Distances in correlation lengths, 0 or more, in an array of any shape.

        Returns:
            An array of the same shape.
        """

    def semivariogram(self, r: Array) -> Array:
        """Evaluate 1 - ρ, with all its digits at short distances if the model has a `mixture`.

        Args:
            r: Distances in correlation lengths, 0 or more, in an array of any shape.

        Returns:
            An array of the same shape.
        """
        if self.mixture is None:
            return 1 - self.correlation(r)
        exponent = -(np.asarray(r) ** 2) / 2
        result = np.zeros(exponent.shape)
        for weight, width in zip(*self.mixture):
            result -= weight * np.expm1(exponent / width**2)
        return result

    def check_correlation(self) -> None:
        """Raise ValueError if a user's `correlation` is plainly not fit to be used."""
        if self.correlation.__module__.startswith("dnaspde."):
            return
        subject = f"The correlation of {self}"
        try:
            with np.errstate(all="ignore"):
                values = self.correlation(TRIAL_DISTANCES)
        except (ArithmeticError, TypeError) as error:
            raise ValueError(f"{subject} fails for an array of distances: {error}") from error
        if np.shape(values) != TRIAL_DISTANCES.shape:
            raise ValueError(f"{subject} must have one value for each distance.")
        if not np.isfinite(values).all():
            first = np.argmin(np.isfinite(values))
            raise ValueError(f"{subject} is {values[first]} at r = {TRIAL_DISTANCES[first]:.2g}.")
        if abs(values[0] - 1) > CORRELATION_ROUNDING:
            raise ValueError(f"{subject} must be 1 at r = 0, not {values[0]:g}.")
        if np.abs(1 - values - self.semivariogram(TRIAL_DISTANCES)).max() > CORRELATION_ROUNDING:
            raise ValueError(f"{subject} is not that of the class it inherits. Subclass Model.")

    def density(self, k: Array, dimension: int) -> Array:
        """Evaluate the spectral density of the correlation, ∫ ρ(|x|) exp(-i k·x) dx.

        Args:
            k: Wavenumbers |k|, in radians per correlation length, in an array of any shape.
            dimension: The number of coordinates of x.

        Returns:
            An array of the same shape.

        Raises:
            ValueError: The model has no formula for it.
        """
        raise ValueError(f"truncate=True needs a spectral density, and {self} has none.")

    @property
    def mixture(self) -> Mixture | None:
        """ρ as a sum of Gaussians, or None if the model has no such form.

        A Gaussian is a product over the axes, which makes the set-up on a grid fast.
        """
        return None

    @property
    def screens(self) -> bool:
        """Whether kriging is known to need only the values near a point."""
        return False

    @property
    def is_stationary(self) -> bool:
        """Whether the lengths and their axes are the same everywhere. `sigma` may still vary."""
        entries = (*entries_of(self.length), *entries_of(self.angle_degrees), self.direction)
        return not any(map(callable, entries))

    @property
    def varies_with_position(self) -> bool:
        """Whether any parameter varies with position."""
        return callable(self.sigma) or not self.is_stationary

    @property
    def constant_length(self) -> PerAxis:
        """`length`, or 1 if the model is not stationary and so is applied cell by cell."""
        return cast(PerAxis, self.length) if self.is_stationary else 1.0

    @property
    def deviation(self) -> float:
        """The standard deviation √C(0)."""
        return math.sqrt(self.variance)

    @property
    def axis_count(self) -> int:
        """The number of lengths that were given: 1 for an isotropic model."""
        return len(entries_of(self.length))

    @property
    def variance(self) -> float:
        """C(0). If `sigma` varies with position there is none, so it warns and takes σ = 1."""
        if not callable(self.sigma):
            return self.sigma**2
        warn("This model's sigma varies, and is taken as 1 here. Use the field's variance().")
        return 1.0

    def covariance(self, distance: ArrayLike) -> Array:
        """Evaluate the covariance between points.

        Args:
            distance: In the unit of the coordinates. With one length, distances of any shape. With
                a length for each axis, offsets of shape (…, axes).

        Returns:
            The covariance at each distance or offset.

        Raises:
            ValueError: A parameter varies with position, or the offsets do not have one
                entry for each length.
        """
        if self.varies_with_position:
            raise ValueError(f"{self} varies with position, so it has no covariance function.")
        distance = np.asanyarray(distance)
        if isinstance(self.length, float):
            r = np.abs(distance) / self.length
        else:
            transform = self.anisotropy_transform(distance.shape[-1])
            r = np.linalg.norm(np.asarray(distance) @ transform.T, axis=-1)
        return self.variance * self.correlation(r)

    def anisotropy_transform(self, dimension: int) -> Array:
        """Return the matrix W that measures an offset δ in correlation lengths: r = |W δ|.

        Args:
            dimension: The number of coordinates of δ.

        Returns:
            Shape (dimension, dimension). Each row is one of the model's axes over its length. If
            the model is not stationary, W is the identity.

        Raises:
            ValueError: There are several lengths, and not one for each dimension; or the
                direction does not have this dimension.
        """
        lengths = self.constant_length
        if isinstance(lengths, float):
            return np.eye(dimension) / lengths
        if self.direction is not None:
            direction = constant_direction(self.direction, dimension)
            along, across = lengths
            return axes_along(direction) / np.array([[along]] + [[across]] * (dimension - 1))
        if self.axis_count != dimension:
            noun = "dimensions" if dimension > 1 else "dimension"
            raise ValueError(
                f"length={lengths} has {self.axis_count} entries, and the domain has "
                f"{dimension} {noun}. Give one length, or one for each."
            )
        axes = rotated_axes(np.array(entries_of(self.angle_degrees)), dimension)
        return axes / np.array(lengths)[:, np.newaxis]

    @cached_property
    def _envelope(self) -> tuple[Array, Array]:
        """Distances r, and the largest |ρ| at or beyond each."""
        r = np.geomspace(MIN_DISTANCE, MAX_DISTANCE, DISTANCE_COUNT)
        values = self.correlation(r) if self.mixture is None else mixed(self.mixture, r)
        return r, np.fmax.accumulate(np.abs(values)[::-1])[::-1]

    def effective_range(self, level: float) -> float:
        """Return the distance, in correlation lengths, beyond which |ρ| stays within `level`.

        It is rounded up by about 1% at most, and is never above 1e15.
        """
        r, envelope = self._envelope
        first_within = int(np.count_nonzero(envelope[:-1] > level))
        return float(r[first_within])

    def is_integrable(self, dimension: int) -> bool:
        """Tell whether ρ falls faster than r^-dimension, so that its lattice sums converge."""
        # From the upper level to the lower, a tail of r^-d would lengthen the range by this factor.
        critical_growth = (UPPER_TAIL_LEVEL / LOWER_TAIL_LEVEL) ** (1 / dimension)
        limit = TAIL_MARGIN * critical_growth * self.effective_range(UPPER_TAIL_LEVEL)
        return self.effective_range(LOWER_TAIL_LEVEL) < limit < MAX_TAIL_RANGE

    def for_marginal(self, distribution: object, dimension: int | None = None) -> Model:
        """Return the Gaussian model under which `with_marginal` gives this one's correlation.

        It has the variance 1, and on a mesh needs the method "auto", "embed" or "vecchia".

        Args:
            distribution: As for `with_marginal`.
            dimension: That of the field, from 1 to 3, in which the result must be a covariance.
                By default it is the number of lengths, or 3 if there is one.

        Raises:
            ValueError: No Gaussian field gives that correlation to within 0.02. Or the model
                varies with position, or has more than one term with a length.
        """
        return gaussian_model_for(self, distribution, dimension)

    def record(self) -> dict[str, Any]:
        """Return the model's name and parameters for JSON. A callable is written as "function"."""
        names = [field.name for field in dataclasses.fields(self) if field.init]
        own_names = [name for name in names if name not in SHARED_PARAMETERS]
        record: dict[str, Any] = {"name": type(self).__name__}
        for name in (*own_names, *SHARED_PARAMETERS):
            value = getattr(self, name)
            entries = tuple("function" if callable(each) else each for each in entries_of(value))
            record[name] = entries if isinstance(value, tuple) else entries[0]
        if not self._is_turned:
            del record["angle_degrees"]
        if self.direction is None:
            del record["direction"]
        return record

    def __repr__(self) -> str:
        parameters = self.record()
        class_name = parameters.pop("name")
        arguments = ", ".join(f"{name}={value}" for name, value in parameters.items())
        return f"{class_name}({arguments})"


class Sum(Model):
    """The model that `a + b` makes: the covariance of a sum of independent fields.

    Each of its `terms` keeps its own lengths, axes and `sigma`, and the sum has none. A field
    draws every term by itself, and adds them up.
    """

    summands: tuple[Model, ...]

    def __init__(self, summands: Sequence[Model]) -> None:
        terms = tuple(term for each in summands for term in check_model(each).terms)
        if not terms:
            raise ValueError("A sum needs at least one model.")
        self._set_frozen("summands", terms)

    def _of_terms_alone(self) -> NoReturn:
        raise AttributeError("A sum has no lengths, axes or sigma of its own. Ask its terms.")

    length = sigma = angle_degrees = direction = property(_of_terms_alone)

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(self.terms)

    @property
    def terms(self) -> tuple[Model, ...]:
        """The models that were added, in their order."""
        return self.summands

    def correlation(self, r: Array) -> Array:
        raise ValueError("A sum has no one length to measure r in. Use covariance(distance).")

    @property
    def variance(self) -> float:
        return sum(term.variance for term in self.terms)

    @property
    def is_stationary(self) -> bool:
        return all(term.is_stationary for term in self.terms)

    @property
    def varies_with_position(self) -> bool:
        """Whether any parameter of any term varies with position."""
        return any(term.varies_with_position for term in self.terms)

    def covariance(self, distance: ArrayLike) -> Array:
        """Evaluate the covariance between points.

        Args:
            distance: In the unit of the coordinates. If every term has one length, distances of
                any shape. Otherwise offsets of shape (…, axes).

        Raises:
            ValueError: A parameter varies with position, or the offsets do not fit the lengths.
        """
        if all(term.axis_count == 1 for term in self.terms):
            return np.asarray(sum(term.covariance(distance) for term in self.terms))
        norms = np.linalg.norm(np.asarray(distance), axis=-1)
        parts = (term.covariance(distance if term.axis_count > 1 else norms) for term in self.terms)
        return np.asarray(sum(parts))

    def record(self) -> dict[str, Any]:
        """Return the terms' names and parameters for JSON."""
        return {"name": "Sum", "terms": [term.record() for term in self.terms]}

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _or_varying(check: Callable[[str, object], float]) -> Callable[[str, object], object]:
    """Extend the check of a number so that it lets a varying parameter pass."""
    return lambda name, value: value if callable(value) else check(name, value)


def constant_direction(direction: object, dimension: int) -> Array:
    """Return a direction that is given by numbers, without any zeros that pad it to three."""
    vector = np.array(direction, float)
    if len(vector) < dimension or vector[dimension:].any():
        raise ValueError(f"direction={direction} must have the domain's {dimension} coordinates.")
    return vector[:dimension]


def check_model(model: object) -> Model:
    """Return the argument if it is a covariance model, and else raise ValueError."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a Matern, another of dnaspde's models or a sum, not {model!r:.60}."
        )
    return model
