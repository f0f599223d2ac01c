"""The flags that several commands share, which describe a domain, a model and a method."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click

Callback = Callable[..., None]  # the function behind a click command

# The classes, by --model.
MODELS = {
    name.lower(): name for name in ("Matern", "Exponential", "Spherical", "Gaussian", "Cauchy")
}
ELEMENTS = {"P1": ("Lagrange", 1), "P2": ("Lagrange", 2), "DG0": ("DG", 0)}  # by --space
DEFAULT_SPACE = "P1"

SPACE_HELP = f"Lagrange degree 1 or 2, or one value a cell.  [default: {DEFAULT_SPACE}]"
METHOD_HELP = (
    "auto, embed or vecchia; on a mesh also dna, neumann, dirichlet, robin, collar or embed-fe; on "
    "grid:… also dna, padded, periodic or circulant. For a sum, + may join one for each "
    "term."
)
MODEL_OPTION = click.option(
    "--model", type=click.Choice(list(MODELS), case_sensitive=False), default="matern"
)
COORDINATES_OPTION = click.option(
    "--coordinates", metavar="X,Y", help="A table's columns of these."
)
PROBLEM_OPTIONS = [
    click.argument("domain"),
    MODEL_OPTION,
    click.option("--nu", type=float, help="Smoothness ν of the Matérn model."),
    click.option("--length", help="Length ℓ in the mesh's unit, or 0.3,0.1."),
    click.option("--angle-degrees", metavar="30", help="Turn of the first length's axis from x."),
    click.option("--sigma", default=1.0, show_default=True, help="Standard deviation σ."),
    click.option("--nugget", type=float, help="Add a nugget with this standard deviation."),
    click.option("--add", multiple=True, metavar="'TERM(…)'", help="Add a term, as in Python."),
    click.option("--method", default="auto", help=METHOD_HELP),
    click.option("--tol", type=float, help="Error over σ².  [default: 0.02; grid:… 0.001]"),
    click.option("--extension", type=float, help="A distance that is added on every side."),
    click.option("--extent", metavar="2x1", help="Sides of box:… or grid:…  [default: 1 each]"),
    click.option("--origin", metavar="0,0", help="First point of grid:…"),
    click.option("--truncate", is_flag=True, help="On grid:…, cut the spectrum off."),
    click.option("--cell-size", type=float, help="Largest cell size for a .geo file."),
    click.option("--region", metavar="NAME", help="Take only this group of the file's cells."),
    COORDINATES_OPTION,
    click.option("--groups", metavar="A,B+C", help="The file's boundary groups; + joins some."),
    click.option(
        "--space", type=click.Choice(list(ELEMENTS), case_sensitive=False), help=SPACE_HELP
    ),
    click.option("--normalise", is_flag=True, help="Scale each value to the model's variance."),
    click.option("--solver", help="auto, direct or iterative."),
    click.option("--petsc-options", metavar="'-KEY VALUE …'", help="Options for each solver."),
]


@dataclass(frozen=True, kw_only=True)
class ProblemFlags:
    """The values of `PROBLEM_OPTIONS`, as click reads them.

    A flag that was left out and has no default is None, or False if it is a switch.
    """

    domain: str
    model: str
    nu: float | None
    length: str | None
    angle_degrees: str | None
    sigma: float
    nugget: float | None
    add: tuple[str, ...]
    method: str
    tol: float | None
    extension: float | None
    extent: str | None
    origin: str | None
    truncate: bool
    cell_size: float | None
    region: str | None
    coordinates: str | None
    groups: str | None
    space: str | None
    normalise: bool
    solver: str | None
    petsc_options: str | None
    mean: float | None = None  # `check` does not have this flag

    def is_given(self, name: str) -> bool:
        """Whether the flag has a value, which may be 0, or the switch is on."""
        value = getattr(self, name)
        return value is not None and value is not False

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of the named flags that are given, in that order, as keyword arguments."""
        return {name: getattr(self, name) for name in names if self.is_given(name)}


def bundle_flags(argument: str, flags_class: type[Any]) -> Callable[[Callback], Callback]:
    """Make a decorator that hands a command several of its flags as one dataclass.

    Args:
        argument: The name of the command's parameter that gets the dataclass.
        flags_class: The dataclass. It takes the flags that are named like its fields.
    """
    names = [field.name for field in dataclasses.fields(flags_class)]

    def decorator(command: Callback) -> Callback:
        @functools.wraps(command)
        def with_bundle(**values: object) -> None:
            bundled = {name: values.pop(name) for name in names if name in values}
            values[argument] = flags_class(**bundled)
            command(**values)

        return with_bundle

    return decorator


def problem_options(command: Callback) -> Callback:
    """Add `PROBLEM_OPTIONS` to a command, which gets them as `problem_flags: ProblemFlags`."""
    command = bundle_flags("problem_flags", ProblemFlags)(command)
    for option in reversed(PROBLEM_OPTIONS):  # decorators apply from the last to the first
        command = option(command)
    return command
