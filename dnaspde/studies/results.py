"""A comparison's rows: as a table, a verdict and files."""

import csv
import json
import os
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import dnaspde
from dnaspde.files.writers.atomic import atomic_write, check_writable
from dnaspde.studies.plan import solves_on_mesh

Row = dict[str, Any]  # as JSON holds it; `Study` lists the keys

FORMAT_VERSION = 1  # of the JSON file
JSON_FILE = "compare.json"
CSV_FILE = "compare.csv"
CELL_SIZE_PLOT = "error_against_h.png"
COST_PLOT = "error_against_cost.png"

MILLISECONDS_PER_SECOND = 1000


class Column(NamedTuple):
    """How the printed table shows one key of the rows."""

    key: str
    heading: str
    format_spec: str
    factor: int = 1
    align_left: bool = False


COLUMNS = (
    Column("cells", "cells", "d"),
    Column("method", "method", "s", align_left=True),
    Column("extension", "extension", "g"),
    Column("diagonal_error", "diagonal", ".4f"),
    Column("probed_error", "probed", ".4f"),
    Column("monte_carlo_error", "Monte Carlo", ".4f"),
    Column("monte_carlo_std", "±", ".4f"),
    Column("unknowns", "unknowns", "d"),
    Column("setup_seconds", "set-up s", ".2f"),
    Column("seconds_per_sample", "ms/sample", ".3g", factor=MILLISECONDS_PER_SECOND),
    Column("peak_memory_mb", "peak MB", ".0f"),
)


@dataclass
class Study:
    """What `compare` measured. Printing it gives a table of the rows, and the verdict.

    Every rank holds the same study, and nothing here is collective. An error is the largest
    difference between the field's covariance and the model's, divided by σ². A row has these keys:

    - `method` and `extension`: what was measured. The extension is in the mesh's unit.
    - `cells` and `h`: for a box, the number and the size of the cells along its first axis. For any
      other mesh, the number of all its cells and their median size.
    - `diagonal_error`: exact, over all pairs of the dofs nearest the bounding box's diagonal.
    - `probed_error`: exact, over those pairs and the ones that `MeshField.check` probes.
    - `unknowns`: those of each solve, or the points of an embedding's grid.
    - `setup_seconds`, `seconds_per_sample` and `peak_memory_mb`: the cost for one ensemble.

    With `samples` above 0 it has three more:

    - `monte_carlo_error` and `monte_carlo_std`: an estimate of `diagonal_error` from the samples,
      and its standard error.
    - `monte_carlo_noise`: the standard error of one estimated covariance. `monte_carlo_error` is a
      maximum over many of those, so it stays above about three times this.

    Attributes:
        plan: The arguments that decide the rows, as JSON holds them.
        folder: Where the files are, or None if none are written.
        rows: A dict for each mesh, method and extension, in that order.
    """

    plan: dict[str, Any]
    folder: Path | None = None
    rows: list[Row] = field(default_factory=list)

    @classmethod
    def open(
        cls, plans: list[dict[str, Any]], output: str | os.PathLike[str] | None, overwrite: bool
    ) -> "Study":
        """Start a study, with the rows that its folder already holds for the same plan.

        Args:
            plans: The arguments that decide the rows, as they read back from JSON. A new study
                gets the first. A stored one may have any, and goes on with that.
            output: The folder, in whose name "{}" stands for a checksum of the plan, or None for
                no files. It is made if it is missing.
            overwrite: Take no rows from the folder, and allow its files to be replaced.

        Raises:
            ValueError: The folder cannot be written, or holds the files of another study.
        """
        if output is None:
            return cls(plans[0])
        folders = [_folder_for(output, plan) for plan in plans]
        folder = next((each for each in folders if (each / JSON_FILE).is_file()), folders[0])
        _make_folder(folder)
        resuming = (folder / JSON_FILE).is_file() and not overwrite
        plan, rows = _stored_study(folder, plans) if resuming else (plans[0], [])
        for name in (JSON_FILE, CSV_FILE, CELL_SIZE_PLOT, COST_PLOT):
            check_writable(folder / name, overwrite or resuming)
        return cls(plan, folder, rows)

    def add(self, row: Row, save: bool) -> None:
        """Append a row. With `save`, also update the JSON file, from which a study resumes."""
        self.rows.append(row)
        if save and self.folder:
            with atomic_write(self.folder / JSON_FILE) as draft:
                draft.write_text(json.dumps(self.record(), indent=1))

    def finish(self) -> None:
        """Write the CSV file and the two plots, if there is a folder. Call it on one rank."""
        if not self.folder:
            return
        from dnaspde.plots.convergence import plot_errors  # Matplotlib is slow to load

        with atomic_write(self.folder / CSV_FILE) as draft, draft.open("w", newline="") as file:
            writer = csv.DictWriter(file, fieldnames=list(self.rows[0]))
            writer.writeheader()
            writer.writerows(self.rows)
        curves: dict[str, list[Row]] = {}
        for row in self.rows:
            curves.setdefault(_label(row), []).append(row)
        plot_errors(self.folder / CELL_SIZE_PLOT, curves, "h", self.plan["tol"])
        plot_errors(self.folder / COST_PLOT, curves, "seconds_per_sample", self.plan["tol"])

    def record(self) -> dict[str, Any]:
        """Return the contents of compare.json: the versions, `plan`, `verdict` and `rows`."""
        return {
            "format_version": FORMAT_VERSION,
            "package_version": dnaspde.__version__,
            "plan": self.plan,
            "verdict": self.verdict,
            "rows": self.rows,
        }

    @property
    def verdict(self) -> str:
        """A sentence that names the cheapest method within `tol` on the finest mesh.

        It goes by `probed_error` and `seconds_per_sample`. It also names the cheapest solve on the
        mesh if an embedding wins, and says so if another solve beats DNA. If no method meets
        `tol`, it names the closest.
        """
        tol = self.plan["tol"]
        finest_cells = min(self.rows, key=lambda row: row["h"])["cells"]
        rows = [row for row in self.rows if row["cells"] == finest_cells]
        accurate = [row for row in rows if row["probed_error"] <= tol]
        accurate.sort(key=lambda row: row["seconds_per_sample"])

        opening = f"With {finest_cells} cells"
        if not accurate:
            closest = min(rows, key=lambda row: row["probed_error"])
            return f"{opening} no method meets tol={tol:g}; the closest is {_describe(closest)}."
        clauses = [f"{opening} the cheapest within tol={tol:g} is {_describe(accurate[0])}"]
        dna_was_measured = any(row["method"] == "dna" for row in rows)
        clauses += _clauses_on_solves(accurate, dna_was_measured)
        return "; ".join(clauses) + "."

    def __str__(self) -> str:
        shown = [column for column in COLUMNS if column.key in self.rows[0]]
        columns = [_format_column(column, self.rows) for column in shown]
        lines = ["  ".join(entries) for entries in zip(*columns)]
        return "\n".join([*lines, "", self.verdict])


def _folder_for(output: str | os.PathLike[str], plan: dict[str, Any]) -> Path:
    checksum = zlib.crc32(json.dumps(plan).encode())
    return Path(os.fspath(output).replace("{}", f"{checksum:08x}"))


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def _stored_study(folder: Path, plans: list[dict[str, Any]]) -> tuple[dict[str, Any], list[Row]]:
    try:
        stored = json.loads((folder / JSON_FILE).read_bytes())
        rows = stored["rows"] if stored["plan"] in plans else None
    except (ValueError, KeyError, TypeError):  # the file is damaged, or is no study's
        rows = None
    if rows is None:
        raise ValueError(f"{folder} holds another study. Choose another, or pass --overwrite.")
    return stored["plan"], rows or []


def _label(row: Row) -> str:
    if row["extension"]:
        return f"{row['method']} + {row['extension']:g}"
    return row["method"]


def _describe(row: Row) -> str:
    milliseconds = MILLISECONDS_PER_SECOND * row["seconds_per_sample"]
    return f"{_label(row)} (error {row['probed_error']:.2g}, {milliseconds:.3g} ms)"


def _clauses_on_solves(accurate: list[Row], dna_was_measured: bool) -> list[str]:
    """The verdict on the solves on the mesh, from the rows within tol, cheapest first."""
    solves = [row for row in accurate if solves_on_mesh(row["method"])]
    if not solves:
        return []
    cheapest_solve = solves[0]
    clauses = []
    if cheapest_solve is not accurate[0]:
        clauses.append(f"of the solves on the mesh it is {_describe(cheapest_solve)}")
    if dna_was_measured and cheapest_solve["method"] != "dna":
        dna_rows = [row for row in solves if row["method"] == "dna"]
        if dna_rows:
            clauses.append(f"that beats {_describe(dna_rows[0])}")
        else:
            clauses.append("dna does not meet it")
    return clauses


def _format_column(column: Column, rows: list[Row]) -> list[str]:
    """The heading and each row's entry, padded to one width."""
    entries = [column.heading]
    for row in rows:
        value = row[column.key]
        if column.factor != 1:
            value *= column.factor
        entries.append(format(value, column.format_spec))
    width = max(map(len, entries))
    pad = str.ljust if column.align_left else str.rjust
    return [pad(entry, width) for entry in entries]
