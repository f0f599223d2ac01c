"""From the flags to the field that they describe, and from the field to what is reported of it."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click
import numpy as np

import dnaspde
from dnaspde.cli.job import as_mpi
from dnaspde.cli.models import build_model
from dnaspde.cli.observations import (
    DataFlags,
    conditioned,
    coordinate_names,
    one_for_each_place,
    read_measurements,
)
from dnaspde.cli.options import DEFAULT_SPACE, ELEMENTS, ProblemFlags
from dnaspde.cli.parsing import (
    MAX_AXES,
    DomainArgument,
    DomainKind,
    parse_groups,
    parse_numbers,
    parse_petsc_options,
)
from dnaspde.core.arguments import Array, warn
from dnaspde.core.dofs import format_point
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.reporting import note_stage
from dnaspde.fields.field import Field
from dnaspde.files.source import MeshSource
from dnaspde.files.tables.numbers import AS_PYTHON, is_number
from dnaspde.files.tables.table import Columns, MissingColumnError, Table, read_table
from dnaspde.files.writers.layout import Layout
from dnaspde.grid.grid import Grid
from dnaspde.grid.padding import require_fft_memory
from dnaspde.models.classical import split_off_nugget
from dnaspde.runs.layouts import Places, layout_of
from dnaspde.runs.saving import field_record

if TYPE_CHECKING:
    import dolfinx

AnyField: TypeAlias = "dnaspde.GridField | dnaspde.MeshField | dnaspde.PointField"

MEAN_OPTION = click.option("--mean", type=float, help="The Gaussian field's mean.  [default: 0]")

# The flags that only some kinds of domain take, and those kinds.
RESTRICTED_FLAGS: dict[str, tuple[DomainKind, ...]] = {
    "extent": ("box", "grid"),
    "origin": ("grid",),
    "truncate": ("grid",),
    "cell_size": ("file",),
    "region": ("file",),
    "groups": ("file",),
    "extension": ("box", "file", "grid"),
    "space": ("box", "file"),
    "solver": ("box", "file"),
    "petsc_options": ("box", "file"),
}
KIND_NAMES = {"file": "files", "box": "box:…", "grid": "grid:…"}  # as messages call them

# The flags that an output file records beside the model and the method. --resume compares them.
RECORDED_FLAGS = ("mean", "groups", "region", "space", "tol", "extension", "truncate", "normalise")

SINGLE_PRECISION = 1e-6  # in which a file may hold a code for no value
LABEL_WIDTH = 8  # of a summary's first column, which the label "variance" fills


class Problem:
    """The domain, the model and the method that a command was asked for.

    Making one checks the flags, and neither reads a file nor communicates. `build_domain` comes
    next, and then `layout`, `read_observations` and `build_field`. Those four are collective.

    Raises:
        ValueError: A flag is malformed, or does not go with the domain or the model.
    """

    _places: Places

    def __init__(self, flags: ProblemFlags, data_flags: DataFlags | None = None) -> None:
        self.flags = flags
        self.domain = DomainArgument.parse(flags.domain, flags.extent)
        _check_flags_suit_domain(flags, self.domain)
        self.model = build_model(flags)
        self._data_flags = data_flags if data_flags and data_flags.observations else None
        self._arrays = data_flags.covariate_arrays if data_flags else []
        self._point_columns = Columns(
            coordinates=coordinate_names(flags.coordinates),
            covariates=self._arrays,
            missing=data_flags.missing if data_flags else (),
            crs=data_flags.crs if data_flags else None,
            is_3d=any(term.axis_count == MAX_AXES for term in self.model.terms),
        )
        has_table = self._data_flags or self.domain.kind == "points"
        for name in ("coordinates", "missing", "crs"):
            if getattr(self._point_columns, name) and not has_table:
                raise ValueError(f"--{name} is for a table of points or of observations.")
        self._table: Table | None = None
        self._digest: str | None = None  # of the observations
        self._earlier_digest: str | None = None
        self._conditioning: str | None = None  # the method that it took
        self._covariates: Sequence[object] = []  # their sides on the field
        self._points_description: str | None = None
        self._points_source: MeshSource | None = None
        self._domain_took_coordinates = False
        self._recorded: dict[str, Any] = {}  # the arguments that repeat the choice of a resumed run

    @property
    def is_serial(self) -> bool:
        """Whether the domain is a grid or points, which every rank holds whole, and not a mesh."""
        return self.domain.kind in ("grid", "points")

    @property
    def inputs(self) -> list[Path]:
        """The files that are read."""
        observations = self._data_flags and self._data_flags.observations
        return [Path(self.domain.text), *([observations] if observations else [])]

    def follow(self, earlier_meta: dict[str, Any] | None) -> None:
        """Let "auto" take the method of the run that is resumed, whatever it would choose today."""
        earlier_meta = earlier_meta or {}
        self._earlier_digest = (earlier_meta.get("options") or {}).get("observations")
        if earlier_meta and self._data_flags and self._data_flags.conditioning in (None, "auto"):
            recorded = earlier_meta.get("conditioning", "dense")
            self._data_flags = dataclasses.replace(self._data_flags, conditioning=recorded)
        if earlier_meta.get("dimension") == MAX_AXES:  # 0.2 took any elevation for an axis
            self._point_columns = dataclasses.replace(self._point_columns, is_3d=True)
        if not earlier_meta.get("method") or self.flags.method != "auto":
            return
        methods = earlier_meta["method"].split("+")
        if self.domain.kind == "grid" and not (self.flags.extension or self.flags.truncate):
            methods = ["padded" if name == "dna" else name for name in methods]  # as is recorded
        normalised = earlier_meta.get("normalised_terms", earlier_meta.get("normalised", False))
        if len(split_off_nugget(self.model)[0]) > 1 and normalised is False:
            # 0.2 did not record which terms it had normalised. "auto" did that only to these.
            methods = ["auto" if name in ("dna", "collar") else name for name in methods]
        self._recorded = {"method": "+".join(methods), "normalise": normalised}

    def build_domain(self, comm: Comm) -> None:
        """Read or make the domain. A mesh is shared by `comm`."""
        note_stage(f"building the domain from {self.domain.text}")
        self._comm = comm
        flags = self.flags
        if self.domain.kind == "points":
            table = self._read_points()
            self._places = table.points
            self._points_description = table.description
            self._covariates = list(table.covariates.T)
            if comm.rank == 0:
                table.warn_of_repeats("They get equal values. Does --coordinates need one more?")
            self._points_source = MeshSource(table.path, table.labels, np.empty(0, int))
        elif self.domain.kind == "grid":
            origin = parse_numbers("--origin", "0" if flags.origin is None else flags.origin, float)
            self._places = Grid(self.domain.counts, self.domain.sides, origin)
            require_fft_memory(self._places.shape, periods=self._places.shape)
        else:
            self._places = self._function_space(comm)
        if self.domain.kind != "points":
            self._covariates = list(map(self._covariate, self._arrays))

    def _covariate(self, name: str) -> Array | Callable[[Array], Array]:
        """A coordinate, or an array of the mesh's file. Collective."""
        if name.lower() in (axes := ["x", "y", "z"][: self._dimension]):
            return operator.itemgetter(axes.index(name.lower()))
        if self.domain.kind != "file":
            raise ValueError(
                f"--covariate needs its values on the domain, which {self.domain.text} lacks. "
                "Use a mesh file with such an array, or a table of points with such a column."
            )
        assert not isinstance(self._places, Grid | np.ndarray)
        return _array_at_dofs(self._places, name, self._point_columns.missing)

    @property
    def _dimension(self) -> int:
        places = self._places
        if isinstance(places, np.ndarray):
            return int(places.shape[1])
        return places.dimension if isinstance(places, Grid) else places.mesh.geometry.dim

    def layout(self) -> Layout:
        """Return this rank's part of the points and cells that files and pictures show."""
        layout = layout_of(self._places)
        if self._points_source:
            return dataclasses.replace(layout, source=self._points_source)
        return layout

    def _read_points(self) -> Table:
        path = Path(self.domain.text)
        named = self._point_columns
        try:
            table = read_table(path, named, None, has_values=False)
        except ValueError as error:
            if not (self._data_flags and named.coordinates):
                raise
            # The names may be those of the observations' columns alone.
            unnamed = dataclasses.replace(named, coordinates=None)
            try:
                table = read_table(path, unnamed, None, has_values=False)
            except ValueError:
                if isinstance(error, MissingColumnError):
                    raise
                raise error from None
            if not isinstance(error, MissingColumnError):
                warn(f"--coordinates is left to the observations. {error}", UserWarning)
            return table
        self._domain_took_coordinates = bool(named.coordinates)
        return table

    def _function_space(self, comm: Comm) -> dolfinx.fem.FunctionSpace:
        from dnaspde.fenics import dolfinx  # noqa: I001  (first: it says how to get DOLFINx)
        from dnaspde.fem.mesh.structured import box_mesh

        flags = self.flags
        if self.domain.kind == "box":
            mesh = box_mesh(as_mpi(comm), self.domain.counts, self.domain.sides)
        else:
            options = flags.given("cell_size", "region")
            mesh = dnaspde.read_mesh(self.domain.text, as_mpi(comm), **options)
        return dolfinx.fem.functionspace(mesh, ELEMENTS[flags.space or DEFAULT_SPACE])

    def read_observations(self, logarithms: bool) -> Table | None:
        """Read the table of --observations, if there is one."""
        if self._data_flags is None:
            return None
        read = partial(read_measurements, self._data_flags, dimension=self._dimension)
        with collective_errors(self._comm):
            try:
                measured = read(self.flags.coordinates)
            except MissingColumnError:
                if not self._domain_took_coordinates:
                    raise
                measured = read(None)  # the names were those of the points' columns alone
            self._table = one_for_each_place(measured, logarithms)
        # The last bit of a logarithm depends on the processor, but 0.2 recorded their checksum.
        if logarithms and self._table.digest != self._earlier_digest:
            self._digest = measured.digest
        else:
            self._digest = self._table.digest
        return self._table

    def build_field(self) -> AnyField:
        """Build the field, before any conditioning."""
        note_stage("building the field")
        flags = self.flags
        places = self._places
        options = flags.given("mean", "tol", "extension", "solver", "truncate", "normalise")
        options = {"method": flags.method} | self._recorded | options
        if isinstance(places, np.ndarray):
            return dnaspde.PointField(places, self.model, **options)
        if isinstance(places, Grid):
            return dnaspde.GridField(places, self.model, **options)
        return dnaspde.MeshField(
            places,
            self.model,
            groups=parse_groups(flags.groups, getattr(places.mesh, "boundary_groups", {})),
            petsc_options=parse_petsc_options(flags.petsc_options),
            **options,
        )

    def conditioned(self, field: Field[Any], table: Table) -> Field[Any]:
        """Condition the field on the observations. Collective."""
        assert self._data_flags
        field = conditioned(field, table, self._data_flags, self._covariates)
        self._conditioning = field.conditioning_method
        return field

    def record(self, field: AnyField) -> dict[str, Any]:
        """Return what an output file says of the problem, as JSON can hold it."""
        # A flag that is given its default must record the same as one that is left out. So tol,
        # whose default depends on the domain, is always there, and the other defaults never are.
        options = self.flags.given(*RECORDED_FLAGS)
        options["tol"] = field.tol
        if self._table and self._data_flags:
            options |= {"observations": self._digest, "trend": self._data_flags.trend}
        defaults = (0, DEFAULT_SPACE, None)
        options = {name: value for name, value in options.items() if value not in defaults}
        record = {"domain": self.domain.text, **field_record(field), "options": options}
        return record | ({"conditioning": self._conditioning} if self._conditioning else {})

    def summary(self, field: AnyField) -> dict[str, str]:
        """Return the lines, by their labels, that tell the user what was built."""
        lines = {
            "domain": f"{self.domain.text}: {self._points_description or field.dofs}",
            "model": str(self.model),
            "method": f"{field.method}: {field.description}",
        }
        if self._recorded:
            lines["why"] = "the run was begun with it"
        elif self.flags.method == "auto":
            lines["why"] = field.reason
        if self._table and self._data_flags:
            trend = self._data_flags.trend or ("constant" if self._arrays else None)
            mean = f"an unknown {trend} trend" if trend else "the mean taken as known"
            mean += "".join(f" and {name}" for name in self._arrays)
            route = "; by sparse conditioning" if self._conditioning == "sparse" else ""
            lines["data"] = f"{self._table.path}: {self._table.description}, with {mean}{route}"
        return lines


def _array_at_dofs(space: dolfinx.fem.FunctionSpace, name: str, missing: Sequence[str]) -> Array:
    """An array of the mesh's file. Of one on cells, a node gets its cells' mean. Collective."""
    from dnaspde.fem.mesh.dofs import MeshDofs
    from dnaspde.fem.mesh.parameters import evaluate

    dofs, function = MeshDofs(space), dnaspde.read_array(space.mesh, name)
    given = MeshDofs(function.function_space)
    with collective_errors(dofs.comm):
        for code in filter(is_number, missing):
            number = float(code.translate(AS_PYTHON))
            is_code = np.isclose(function.x.array, number, SINGLE_PRECISION, atol=0)
            if is_code.any():
                place = format_point(given.points[is_code.argmax()])
                raise ValueError(
                    f"The mesh's array {name!r} has {code}, which stands for no value, at {place}."
                )
    if given.degree:
        return evaluate(dofs, name, function)
    return dofs.mean_over_cells(function.x.array[given.cells[:, 0]])


def print_summary(lines: dict[str, str]) -> None:
    """Print each line after its label, in two columns."""
    for label, text in lines.items():
        click.echo(f"{label:<{LABEL_WIDTH}} {text}")


def _check_flags_suit_domain(flags: ProblemFlags, domain: DomainArgument) -> None:
    for name, kinds in RESTRICTED_FLAGS.items():
        if flags.is_given(name) and domain.kind not in kinds:
            flag = "--" + name.replace("_", "-")
            suitable = " and ".join(KIND_NAMES[kind] for kind in kinds)
            raise ValueError(f"{flag} is for {suitable}, not for {domain.text}.")
