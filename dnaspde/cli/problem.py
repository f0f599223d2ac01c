"""From the flags to the field that they describe, and from the field to what is reported of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import dnaspde
from dnaspde.cli.job import as_mpi
from dnaspde.cli.options import DEFAULT_SPACE, ELEMENTS, MODELS, ProblemFlags
from dnaspde.cli.parsing import (
    DomainArgument,
    DomainKind,
    parse_groups,
    parse_numbers,
    parse_petsc_options,
)
from dnaspde.core.parallel.collectives import Comm
from dnaspde.files.writers.layout import Layout, grid_layout
from dnaspde.models.model import Model

if TYPE_CHECKING:
    import dolfinx

    from dnaspde.fem.field import MeshField
    from dnaspde.grid.field import GridField

# The flags that only some kinds of domain take, and those kinds.
RESTRICTED_FLAGS: dict[str, tuple[DomainKind, ...]] = {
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
KIND_NAMES = {"file": "files", "box": "box:…", "grid": "grid:…"}  # as messages call them

# The flags that an output file records beside the model and the method. --resume compares them.
RECORDED_FLAGS = ("mean", "groups", "space", "tol", "extension", "truncate", "normalise")

LABEL_WIDTH = 9  # of a summary's first column: the longest label, "variance", and a space


class Problem:
    """The domain, the model and the method that a command was asked for.

    Making one checks the flags, and neither reads a mesh nor communicates.

    Raises:
        ValueError: A flag is malformed, or does not go with the domain or the model.
    """

    def __init__(self, flags: ProblemFlags) -> None:
        self.flags = flags
        self.domain = DomainArgument.parse(flags.domain, flags.extent)
        _check_flags_suit_domain(flags, self.domain)
        self.model = _build_model(flags)
        self._recorded_method: str | None = None
        self._recorded_normalised = False

    @property
    def on_grid(self) -> bool:
        """Whether the domain is a grid, which every rank holds whole, and not a mesh."""
        return self.domain.kind == "grid"

    def follow(self, earlier_meta: dict[str, Any] | None) -> None:
        """Let "auto" take the method of the run that is resumed, whatever it would choose today."""
        # On a grid, "auto" records the name of a method that is not quite the same.
        if earlier_meta and self.flags.method == "auto" and not self.on_grid:
            self._recorded_method = earlier_meta.get("method")
            self._recorded_normalised = earlier_meta.get("normalised", False)

    def build_field(self, comm: Comm) -> GridField | MeshField:
        """Build the field. A mesh is distributed over `comm`, and the call is then collective."""
        if self.on_grid:
            return self._grid_field()
        return self._mesh_field(self._mesh(comm))

    def _grid_field(self) -> GridField:
        flags = self.flags
        origin = parse_numbers("--origin", "0" if flags.origin is None else flags.origin, float)
        return dnaspde.GridField(
            dnaspde.Grid(self.domain.counts, self.domain.sides, origin),
            self.model,
            method=flags.method,
            truncate=flags.truncate,
            **flags.given("mean", "tol", "extension"),
        )

    def _mesh(self, comm: Comm) -> dolfinx.mesh.Mesh:
        from dnaspde.fem.mesh.structured import box_mesh  # says how to get DOLFINx if it is missing

        if self.domain.kind == "box":
            return box_mesh(as_mpi(comm), self.domain.counts, self.domain.sides)
        return dnaspde.read_mesh(self.domain.text, as_mpi(comm), cell_size=self.flags.cell_size)

    def _mesh_field(self, mesh: dolfinx.mesh.Mesh) -> MeshField:
        import dolfinx

        flags = self.flags
        return dnaspde.MeshField(
            dolfinx.fem.functionspace(mesh, ELEMENTS[flags.space or DEFAULT_SPACE]),
            self.model,
            method=self._recorded_method or flags.method,
            groups=parse_groups(flags.groups, getattr(mesh, "boundary_groups", {})),
            normalise=flags.normalise or self._recorded_normalised,
            petsc_options=parse_petsc_options(flags.petsc_options),
            **flags.given("mean", "tol", "extension", "solver"),
        )

    def record(self, field: GridField | MeshField) -> dict[str, Any]:
        """Return what an output file says of the problem, as JSON can hold it."""
        # A flag that is given its default must record the same as one that is left out. So tol,
        # whose default depends on the domain, is always there, and the other defaults never are.
        options = self.flags.given(*RECORDED_FLAGS)
        options["tol"] = field.tol
        defaults = (0, DEFAULT_SPACE)
        return {
            "domain": self.domain.text,
            "model": self.model.record(),
            "method": field.method,
            "normalised": getattr(field, "is_normalised", False),
            "options": {name: value for name, value in options.items() if value not in defaults},
        }

    def summary(self, field: GridField | MeshField) -> dict[str, str]:
        """Return the lines, by their labels, that tell the user what was built."""
        lines = {
            "domain": f"{self.domain.text}: {field.dofs}",
            "model": str(self.model),
            "method": f"{field.method}: {field.description}",
        }
        if self._recorded_method:
            lines["why"] = "the run was begun with it"
        elif self.flags.method == "auto":
            lines["why"] = field.reason
        return lines


def print_summary(lines: dict[str, str]) -> None:
    """Print each line after its label, in two columns."""
    for label, text in lines.items():
        click.echo(f"{label:<{LABEL_WIDTH}}{text}")


def output_layout(field: GridField | MeshField) -> Layout | None:
    """Return the points and cells on which the field is stored and plotted.

    Collective over the field's ranks. The first of them gets the layout, and the others None.
    """
    if isinstance(field, dnaspde.GridField):
        return grid_layout(field.grid)
    from dnaspde.files.writers.mesh_layout import mesh_layout

    return mesh_layout(field.space)


def _check_flags_suit_domain(flags: ProblemFlags, domain: DomainArgument) -> None:
    for name, kinds in RESTRICTED_FLAGS.items():
        if flags.is_given(name) and domain.kind not in kinds:
            flag = "--" + name.replace("_", "-")
            suitable = " and ".join(KIND_NAMES[kind] for kind in kinds)
            raise ValueError(f"{flag} is for {suitable}, not for {domain.text}.")


def _build_model(flags: ProblemFlags) -> Model:
    if flags.model == "matern" and flags.nu is None:
        raise ValueError("--nu is needed for the Matérn model: its smoothness, such as 1.")
    if flags.model != "matern" and flags.nu is not None:
        raise ValueError(f"--nu is for the Matérn model, not for {flags.model}.")
    parameters = flags.given("nu", "sigma")
    parameters["length"] = parse_numbers("--length", flags.length, float)
    if flags.angle_degrees is not None:
        parameters["angle_degrees"] = parse_numbers("--angle-degrees", flags.angle_degrees, float)
    model_class: type[Model] = getattr(dnaspde, MODELS[flags.model])
    return model_class(**parameters)
