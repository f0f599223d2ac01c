"""The domain, model and method that the flags describe."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click

import dnaspde
from dnaspde.core.arguments import positive
from dnaspde.core.ranks import Comm
from dnaspde.files.layout import Layout

OPTIONS = [
    click.argument("domain"),
    click.option("--nu", type=float, required=True, help="Smoothness ν."),
    click.option("--length", type=float, required=True, help="Length ℓ, in the mesh's unit."),
    click.option("--sigma", default=1.0, show_default=True, help="Standard deviation σ."),
    click.option("--method", default="auto", help="auto, dna, neumann, dirichlet or robin."),
    click.option("--extent", metavar="2x1", help="Sides of a box.  [default: 1 each]"),
    click.option("--cell-size", type=float, help="Largest cell size for a .geo file."),
    click.option("--groups", metavar="A,B+C", help="The file's boundary groups; + joins some."),
    click.option("--solver", default="auto", help="auto, direct or iterative."),
    click.option("--petsc-options", metavar="'-KEY VALUE …'", help="Options for each solver."),
]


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


@dataclass
class Problem:
    domain: str
    nu: float
    length: float
    sigma: float
    method: str
    extent: str | None
    cell_size: float | None
    groups: str | None
    solver: str
    petsc_options: str | None

    def __post_init__(self) -> None:
        self.model = dnaspde.Matern(nu=self.nu, length=self.length, sigma=self.sigma)
        self.kind, _, counts = self.domain.partition(":")
        if self.kind != "box":
            if self.extent is not None:
                raise ValueError(f"--extent is for box:…; {self.domain} has its own size.")
            return
        if self.cell_size is not None:
            raise ValueError("--cell-size is for .geo files; box:… counts its cells.")
        self.counts = numbers(f"{self.kind}:", counts, int)
        if len(self.counts) > 3 or min(self.counts) < 1:
            raise ValueError(f"{self.domain} must have 1 to 3 counts, each 1 or more.")
        sides = numbers("--extent", self.extent or "1")
        if len(sides) not in (1, len(self.counts)):
            raise ValueError(f"--extent {self.extent} must have one side for each axis.")
        self.sides = [positive("extent", side) for side in sides] * (len(self.counts) // len(sides))

    def field(self, comm: Comm) -> Any:
        """Build the field on these ranks."""
        from dnaspde.fem.boxes import box_mesh

        if self.kind == "box":
            mesh = box_mesh(comm, self.counts, self.sides)
        else:
            mesh = dnaspde.read_mesh(self.domain, comm, cell_size=self.cell_size)
        return dnaspde.MeshField(
            mesh,
            self.model,
            method=self.method,
            groups=_groups(self.groups, getattr(mesh, "boundary_groups", {})),
            solver=self.solver,
            petsc_options=_petsc_options(self.petsc_options),
        )

    def record(self, field: Any) -> dict[str, Any]:
        """What an output file says of the problem."""
        return {
            "domain": self.domain,
            "model": {"name": type(self.model).__name__, **dataclasses.asdict(self.model)},
            "method": field.method,
            "options": {"groups": self.groups},
        }

    def summary(self, field: Any) -> dict[str, str]:
        topology = field.space.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return {
            "domain": f"{self.domain}: {cells} {topology.cell_name()} cells, "
            f"{field.nodes.count} unknowns",
            "model": str(self.model),
            "method": f"{field.method}: {field.description}",
        }


def layout_of(field: Any) -> Layout | None:
    """Collective; only the field's first rank gets it."""
    from dnaspde.files.mesh_layout import mesh_layout

    return mesh_layout(field.nodes)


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
