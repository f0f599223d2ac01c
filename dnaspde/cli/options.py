"""The domain, model and method that the flags describe."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import click

import dnaspde
from dnaspde.core.arguments import check_positive
from dnaspde.core.parallel.collectives import Comm
from dnaspde.files.writers.layout import Layout, grid_layout
from dnaspde.models.model import Model

MODELS = {"matern": "Matern", "gaussian": "Gaussian", "cauchy": "Cauchy"}
SPACES = {"P1": ("Lagrange", 1), "P2": ("Lagrange", 2), "DG0": ("DG", 0)}
SPACE = "Lagrange degree 1 or 2, or one value a cell.  [default: P1]"
METHODS = (
    "auto, dna, neumann, dirichlet, robin, embed or embed-fe; "
    "on grid:… auto, dna, periodic or circulant."
)
OPTIONS = [
    click.argument("domain"),
    click.option("--model", type=click.Choice([*MODELS], case_sensitive=False), default="matern"),
    click.option("--nu", type=float, help="Smoothness ν of the Matérn model."),
    click.option("--length", required=True, help="Length ℓ in the mesh's unit, or 0.3,0.1."),
    click.option("--angle-degrees", metavar="30", help="Turn of the first length's axis from x."),
    click.option("--sigma", default=1.0, show_default=True, help="Standard deviation σ."),
    click.option("--method", default="auto", help=METHODS),
    click.option("--tol", type=float, help="Error over σ².  [default: 0.02; grid:… 0.001]"),
    click.option("--extension", type=float, help="A distance that is added on every side."),
    click.option("--extent", metavar="2x1", help="Sides of box:… or grid:…  [default: 1 each]"),
    click.option("--origin", metavar="0,0", help="First point of grid:…"),
    click.option("--truncate", is_flag=True, help="On grid:…, cut the spectrum off."),
    click.option("--cell-size", type=float, help="Largest cell size for a .geo file."),
    click.option("--groups", metavar="A,B+C", help="The file's boundary groups; + joins some."),
    click.option("--space", type=click.Choice([*SPACES], case_sensitive=False), help=SPACE),
    click.option("--normalise", is_flag=True, help="Scale each value to the model's variance."),
    click.option("--solver", help="auto, direct or iterative."),
    click.option("--petsc-options", metavar="'-KEY VALUE …'", help="Options for each solver."),
]
FIELD_OPTIONS = ("tol", "extension", "truncate", "normalise")
# The flags that only some kinds of domain take.
KINDS = {
    "extent": ("box", "grid"),
    "origin": ("grid",),
    "truncate": ("grid",),
    "cell_size": ("file",),
    "groups": ("file",),
    "space": ("box", "file"),
    "normalise": ("box", "file"),
    "solver": ("box", "file"),
    "petsc_options": ("box", "file"),
}


def problem_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(OPTIONS):
        command = option(command)
    return command


def numbers(name: str, text: str, kind: type = float) -> tuple[Any, ...]:
    """Read 2x1 or 2,1."""
    try:
        return tuple(map(kind, re.split(r"[x,×]", text.lower())))
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"{name} takes {what} joined by x or commas, not {text!r}.") from None


@dataclass(frozen=True)
class DomainArgument:
    """What DOMAIN names: a "file", or a "box" or "grid" with its counts and sides."""

    text: str
    kind: str
    counts: tuple[int, ...] = ()
    sides: tuple[float, ...] = ()

    @classmethod
    def read(cls, text: str, extent: str | None) -> "DomainArgument":
        kind, colon, rest = text.partition(":")
        if kind not in ("box", "grid") or not colon:
            return cls(text, "file")
        counts, least = numbers(f"{kind}:", rest, int), 1 + (kind == "grid")
        if len(counts) > 3 or min(counts) < least:
            raise ValueError(f"{text} must have 1 to 3 counts, each {least} or more.")
        sides = tuple(check_positive("extent", side) for side in numbers("--extent", extent or "1"))
        if len(sides) not in (1, len(counts)):
            raise ValueError(f"--extent {extent} must have one side for each axis.")
        return cls(text, kind, counts, sides * (len(counts) // len(sides)))

    def mesh(self, comm: Comm, cell_size: float | None) -> Any:
        from dnaspde.fem.mesh.structured import box_mesh

        if self.kind == "box":
            return box_mesh(comm, self.counts, self.sides)
        return dnaspde.read_mesh(self.text, comm, cell_size=cell_size)


class Problem:
    def __init__(self, domain: str, **flags: Any) -> None:
        self.flags = {k: v for k, v in flags.items() if v is not None and v is not False}
        self.place = DomainArgument.read(domain, flags["extent"])
        for name, kinds in KINDS.items():
            if name in self.flags and self.place.kind not in kinds:
                takers = " and ".join("files" if kind == "file" else f"{kind}:…" for kind in kinds)
                raise ValueError(f"--{name.replace('_', '-')} is for {takers}, not for {domain}.")
        self.model = self._model()

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: self.flags[name] for name in names if name in self.flags}

    def _model(self) -> Model:
        if ("nu" in self.flags) != (self.flags["model"] == "matern"):
            if "nu" in self.flags:
                raise ValueError(f"--nu is for the Matérn model, not for {self.flags['model']}.")
            raise ValueError("--nu is needed for the Matérn model: its smoothness, such as 1.")
        lists = self._given("length", "angle_degrees")
        lists = {name: numbers(f"--{name.replace('_', '-')}", lists[name]) for name in lists}
        return getattr(dnaspde, MODELS[self.flags["model"]])(**self._given("nu", "sigma"), **lists)

    def field(self, comm: Comm) -> Any:
        """Build the field on these ranks."""
        place = self.place
        options = self._given("method", "mean", "solver", *FIELD_OPTIONS)
        if place.kind == "grid":
            origin = numbers("--origin", self.flags.get("origin", "0"))
            grid = dnaspde.Grid(place.counts, place.sides, origin)
            return dnaspde.GridField(grid, self.model, **options)
        mesh = place.mesh(comm, self.flags.get("cell_size"))
        return dnaspde.MeshField(
            import_module("dolfinx").fem.functionspace(mesh, SPACES[self.flags.get("space", "P1")]),
            self.model,
            groups=_groups(self.flags.get("groups"), getattr(mesh, "boundary_groups", {})),
            petsc_options=_petsc_options(self.flags.get("petsc_options")),
            **options,
        )

    def record(self, field: Any) -> dict[str, Any]:
        """What an output file says of the problem."""
        # Without those that were given their default, so that both ways record the same.
        options = self._given("mean", "groups", "space", *FIELD_OPTIONS) | {"tol": field.tol}
        return {
            "domain": self.place.text,
            "model": self.model.record(),
            "method": field.method,
            "options": {name: value for name, value in options.items() if value not in (0, "P1")},
        }

    def summary(self, field: Any) -> dict[str, str]:
        chosen = self.flags["method"] == "auto"
        return {
            "domain": f"{self.place.text}: {field.dofs}",
            "model": str(self.model),
            "method": f"{field.method}: {field.description}",
            **({"why": field.reason} if chosen else {}),
        }


def print_summary(lines: dict[str, str]) -> None:
    for name, text in lines.items():
        click.echo(f"{name:<9}{text}")


def layout_of(field: Any) -> Layout | None:
    """Collective; only the field's first rank gets it."""
    if grid := getattr(field.dofs, "grid", None):
        return grid_layout(grid)
    from dnaspde.files.writers.mesh_layout import mesh_layout

    return mesh_layout(field.space)


def _groups(text: str | None, known: dict[Any, Any]) -> list[list[Any]] | None:
    if text is None:
        return None
    names = {str(name): name for name in known}
    groups = [[part] if part in names else part.split("+") for part in text.split(",")]
    return [[names.get(name.strip(), name.strip()) for name in group] for group in groups]


def _petsc_options(text: str | None) -> dict[str, str | None]:
    """Read PETSc's own `-key value -flag`, or `key=value,key=value`."""
    options: dict[str, str | None] = {}
    key = None
    for word in re.sub(r"(?:^|[\s,]+)-?([A-Za-z]\w*)=", r" -\1 ", text or "").split():
        if re.match(r"-[A-Za-z]", word):
            options[key := word[1:]] = None
        elif key is None:
            raise ValueError(f"--petsc-options takes '-key value …', not {text!r}.")
        else:
            options[key], key = word, None
    return options
