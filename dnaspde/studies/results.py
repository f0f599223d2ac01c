"""A comparison's rows: as a table, a verdict and files."""

import csv
import json
import os
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dnaspde
from dnaspde.files.writers.atomic import atomic_write, check_writable

Row = dict[str, Any]

FORMAT_VERSION = 1
FILES = ("compare.json", "compare.csv", "error_against_h.png", "error_against_cost.png")
COLUMNS = {  # heading, format, factor
    "cells": ("cells", "d", 1),
    "method": ("method", "s", 1),
    "extension": ("extension", "g", 1),
    "diagonal_error": ("diagonal", ".4f", 1),
    "probed_error": ("probed", ".4f", 1),
    "monte_carlo_error": ("Monte Carlo", ".4f", 1),
    "monte_carlo_std": ("±", ".4f", 1),
    "unknowns": ("unknowns", "d", 1),
    "setup_seconds": ("set-up s", ".2f", 1),
    "seconds_per_sample": ("ms/sample", ".3g", 1000),
    "peak_memory_mb": ("peak MB", ".0f", 1),
}


def label(row: Row) -> str:
    return row["method"] + (f" + {row['extension']:g}" if row["extension"] else "")


@dataclass
class Study:
    """What `compare` measured. Printing it gives the table and the verdict.

    Attributes:
        rows: a dict for each method, extension and mesh.
        plan: the arguments that decide the rows.
        folder: where the files are, if there are any.
    """

    plan: dict[str, Any]
    folder: Path | None = None
    rows: list[Row] = field(default_factory=list)

    @classmethod
    def open(cls, plan: dict[str, Any], output: Any, overwrite: bool) -> "Study":
        """With the rows that the folder holds of the same plan."""
        if output is None:
            return cls(plan)
        code = f"{zlib.crc32(json.dumps(plan).encode()):08x}"
        folder, rows = Path(os.fspath(output).replace("{}", code)), None
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"Cannot make the folder {folder}: {error.strerror}.") from None
        if (folder / FILES[0]).is_file() and not overwrite:
            try:
                stored = json.loads((folder / FILES[0]).read_bytes())
                rows = stored["rows"] if stored["plan"] == plan else None
            except (ValueError, KeyError, TypeError):
                rows = None
            if rows is None:
                raise ValueError(
                    f"{folder} holds another study. Choose another, or pass --overwrite."
                )
        for name in FILES:
            check_writable(folder / name, overwrite or rows is not None)
        return cls(plan, folder, rows or [])

    def add(self, row: Row, save: bool) -> None:
        self.rows.append(row)
        if save and self.folder:
            with atomic_write(self.folder / FILES[0]) as draft:
                draft.write_text(json.dumps(self.record(), indent=1))

    def finish(self) -> None:
        if not self.folder:
            return
        from dnaspde.plots.convergence import plot_errors  # Matplotlib is slow to load

        with atomic_write(self.folder / FILES[1]) as draft, draft.open("w", newline="") as file:
            writer = csv.DictWriter(file, self.rows[0])
            writer.writeheader()
            writer.writerows(self.rows)
        lines: dict[str, list[Row]] = {}
        for row in self.rows:
            lines.setdefault(label(row), []).append(row)
        plot_errors(self.folder / FILES[2], lines, "h", self.plan["tol"])
        plot_errors(self.folder / FILES[3], lines, "seconds_per_sample", self.plan["tol"])

    def record(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "package_version": dnaspde.__version__,
            "plan": self.plan,
            "verdict": self.verdict,
            "rows": self.rows,
        }

    @property
    def verdict(self) -> str:
        """The cheapest row within tol on the finest mesh, and whether a rival beats DNA."""
        tol, finest = self.plan["tol"], min(self.rows, key=lambda row: row["h"])
        rows = [row for row in self.rows if row["cells"] == finest["cells"]]
        good = [row for row in rows if row["probed_error"] <= tol]
        good.sort(key=lambda row: row["seconds_per_sample"])

        def named(row: Row) -> str:
            milliseconds = 1e3 * row["seconds_per_sample"]
            return f"{label(row)} (error {row['probed_error']:.2g}, {milliseconds:.3g} ms)"

        start = f"With {finest['cells']} cells"
        if not good:
            closest = min(rows, key=lambda row: row["probed_error"])
            return f"{start} no method meets tol={tol:g}; the closest is {named(closest)}."
        parts = [f"{start} the cheapest within tol={tol:g} is {named(good[0])}"]
        solves = [row for row in good if not row["method"].startswith("embed")]
        if solves and solves[0] is not good[0]:
            parts.append(f"of the solves on the mesh it is {named(solves[0])}")
        if solves and solves[0]["method"] != "dna" and any(r["method"] == "dna" for r in rows):
            dna = next((row for row in good if row["method"] == "dna"), None)
            parts.append(f"that beats {named(dna)}" if dna else "dna does not meet it")
        return "; ".join(parts) + "."

    def __str__(self) -> str:
        columns = [
            [heading, *(format(factor * row[name], style) for row in self.rows)]
            for name, (heading, style, factor) in COLUMNS.items()
            if name in self.rows[0]
        ]
        padded = [
            [
                (str.ljust if texts[0] == "method" else str.rjust)(text, max(map(len, texts)))
                for text in texts
            ]
            for texts in columns
        ]
        return "\n".join([*map("  ".join, zip(*padded)), "", self.verdict])
