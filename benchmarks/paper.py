"""The experiments of Kutri and Scheichl; all but the last by the public interface.

    ./run mpirun -n 2 python benchmarks/paper.py [--full] [-o FOLDER] [NUMBER ...]
    ./run mpirun -n 8 python benchmarks/paper.py --memory METHOD [--check]

Each rank draws a share of the samples. --full takes the paper's sample counts, and hours.
--memory has the ranks share one solve, and prints the largest one's peak.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from dnaspde import (
    AccuracyWarning,
    Cauchy,
    Gaussian,
    Grid,
    GridField,
    Matern,
    MeshField,
    compare,
    read_mesh,
)
from dnaspde.core.machine import PeakMemory
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.structured import box_mesh
from dnaspde.fem.plans.averaging import AveragingPlan
from dnaspde.fem.plans.solves import NeumannPlan
from dnaspde.fields.checking import check_terms
from dnaspde.fields.terms import Term

WORLD = MPI.COMM_WORLD
MESHES = Path(__file__).parents[1] / "meshes"
PAPER_TABLE = {  # the paper's estimates, for ν = 0.5, 2 and 8, Gaussian and Cauchy
    0.025: (1.77e-2, 1.33e-2, 1.30e-2, 1.24e-2, 1.30e-2),
    0.05: (1.53e-2, 1.16e-2, 1.13e-2, 1.11e-2, 1.36e-2),
    0.1: (1.39e-2, 1.08e-2, 9.3e-3, 9.8e-3, 1.83e-2),
    0.2: (1.31e-2, 8.3e-3, 8.9e-3, 8.3e-3, 5.63e-2),
}
MEMORY_CELLS = (256, 256)
MEMORY_MODEL = Matern(nu=1, length=0.25)
MEMORY_EXTENSION = 0.57  # at which Neumann's error is DNA's
MEMORY_METHODS = {
    "dna": (AveragingPlan, {}),
    "neumann": (NeumannPlan, {"extension": MEMORY_EXTENSION}),
    "neumann-graded": (NeumannPlan, {"extension": MEMORY_EXTENSION, "growth": 1.3}),
}
MEMORY_PROBES = 12
Count = Callable[[int, int], int]  # from the short run's and the paper's sample count


def mean_of(field: Any, count: int, total: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`total` adds up a statistic over a block of samples."""
    first, last = (count * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1))
    blocks = (field.samples(min(500, last - at), 1, at) for at in range(first, last, 500))
    return WORLD.allreduce(sum(map(total, blocks))) / count


def covariance_of(field: Any, count: int) -> np.ndarray:
    return mean_of(field, count, lambda rows: rows.T @ rows)


def variance_of(field: Any, count: int) -> np.ndarray:
    return mean_of(field, count, lambda rows: (rows**2).sum(axis=0))


def periodisations(count: Count, folder: Path) -> Figure:
    model, grid = Matern(nu=2, length=0.4), Grid(201)
    figure = Figure((7, 3.8), layout="constrained")
    axes = figure.subplots()
    lags = np.linspace(0, 2, 401)
    axes.plot(lags, model.covariance(lags), "k", linewidth=4, alpha=0.25, label="model")
    for method, label in [("periodic", "naive, period 1"), ("dna", "DNA, period 2")]:
        column = GridField(grid, model, method=method).covariance(0)
        axes.plot(lags, np.r_[column, column[-2::-1]], label=label)
    column = GridField(grid, model, method="circulant").covariance(0)
    axes.plot(lags, np.r_[column, column[-2::-1]], "--", label="circulant, unpadded")
    axes.axvspan(1, 2, color="0.95", label="beyond the domain")
    axes.set(xlabel="lag δ", ylabel="covariance", title="ν = 2, ℓ = 0.4", xlim=(0, 2))
    figure.legend(loc="outside right center")
    return figure


def padding(count: Count, folder: Path) -> Figure:
    figure = Figure((7, 3.8), layout="constrained")
    axes = figure.subplots()
    lengths = np.geomspace(0.025, 2, 14)
    for nu in (0.5, 1, 1.5, 2, 4, 8):
        models = (Matern(nu=nu, length=length) for length in lengths)
        factors = [GridField(Grid(1500), model, method="circulant").padding for model in models]
        axes.loglog(lengths, factors, "o-", markersize=3, label=f"ν = {nu:g}")
    axes.set(
        xlabel="length ℓ", ylabel="period / that of DNA", title="Circulant embedding, 1500 points"
    )
    figure.legend(loc="outside right center")
    return figure


def conditions(count: Count, folder: Path) -> Figure:
    model, grid, samples = Matern(nu=2, length=0.15), Grid(150), count(100_000, 500_000)
    dna, x = GridField(grid, model, method="dna"), grid.axes[0]
    fields = {
        "periodic": GridField(grid, model, method="periodic"),
        "Dirichlet": dna.components()[1,],
        "Neumann": dna.components()[0,],
        "DNA": dna,
    }
    matrices = {"model": model.covariance(x[:, np.newaxis] - x)}
    matrices |= {name: covariance_of(field, samples) for name, field in fields.items()}
    figure = Figure((10, 6), layout="constrained")
    *maps, lines = figure.subplots(2, 3).ravel()
    for axes, (name, matrix) in zip(maps, matrices.items()):
        image = axes.imshow(matrix, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=2)
        axes.set(title=name, xlabel="x", ylabel="y")
        lines.plot(x, matrix.diagonal(), "k:" if name == "model" else "-", label=name)
    figure.colorbar(image, ax=maps[2], label="covariance of u(x) and u(y)")
    lines.set(xlabel="x", ylabel="variance")
    lines.legend(fontsize="small", ncols=2)
    figure.suptitle(f"ν = 2, ℓ = 0.15, from {samples:,} samples")
    return figure


def components(count: Count, folder: Path) -> Figure:
    dna = GridField(Grid((150, 150)), Matern(nu=1.5, length=0.2), method="dna")
    samples, names = count(4000, 10_000), ("Neumann", "Dirichlet")
    fields = {
        f"{names[i]} in x\n{names[j]} in y": part for (i, j), part in dna.components().items()
    }
    figure = Figure((11, 2.9), layout="constrained")
    panels = figure.subplots(1, 5, sharey=True)
    for axes, (name, field) in zip(panels, {**fields, "their average: DNA": dna}.items()):
        scale = {"norm": TwoSlopeNorm(1, 0, 4), "cmap": "RdBu_r"}
        image = axes.imshow(
            variance_of(field, samples).T, origin="lower", extent=(0, 1, 0, 1), **scale
        )
        axes.set(xlabel="x", xticks=(0, 0.5, 1))
        axes.set_title(name, size="medium")
    panels[0].set_ylabel("y")
    figure.colorbar(image, ax=panels, label="variance", shrink=0.8, ticks=(0, 0.5, 1, 2, 3, 4))
    figure.suptitle(f"ν = 1.5, ℓ = 0.2, 150 × 150 points, from {samples:,} samples")
    return figure


def errors(count: Count, folder: Path) -> Figure:
    grid, samples = Grid(1500), count(30_000, 1_600_000)
    lags, rows = grid.axes[0][:, np.newaxis] - grid.axes[0], []
    for length, printed in PAPER_TABLE.items():
        models = {f"ν = {nu:g}": Matern(nu=nu, length=length) for nu in (0.5, 2, 8)}
        models |= {"Gaussian": Gaussian(length=length), "Cauchy": Cauchy(length=length)}
        for (name, model), theirs in zip(models.items(), printed):
            cut, folded = (GridField(grid, model, method="dna", truncate=t) for t in (True, False))
            ours = np.abs(covariance_of(cut, samples) - model.covariance(lags)).max()
            rows.append((name, length, theirs, ours, cut.error, folded.error))
    if WORLD.rank == 0:
        lines = ["model,length,paper,monte_carlo,exact_truncated,exact_folded"]
        lines += [
            f"{name},{ell},{','.join(f'{e:.2e}' for e in found)}" for name, ell, *found in rows
        ]
        (folder / "errors.csv").write_text("\n".join(lines) + "\n")
    figure = Figure((11, 3.9), layout="constrained")
    panels = figure.subplots(1, 5, sharey=True)
    labels = (
        "the paper's estimate",
        f"our estimate, {samples:,} samples",
        "exact, truncated",
        "exact, folded",
    )
    for k, axes in enumerate(panels):
        lengths, *columns = np.array([row[1:] for row in rows[k::5]]).T
        for column, label, style in zip(columns, labels, ("s-", "x-", "o-", ".--")):
            axes.loglog(lengths, np.maximum(column, 1e-13), style, label=label)
        axes.set_xticks(lengths, map(str, lengths))
        axes.set_xticks([], minor=True)
        axes.set(title=rows[k][0], xlabel="length ℓ")
    panels[0].set_ylabel("covariance error, cut off at 1e-13")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def oversampling(count: Count, folder: Path) -> None:
    options = {"output": folder / "oversampling", "overwrite": True, "ensembles": WORLD.size}
    study = compare(samples=count(2000, 2_000_000), **options)
    if WORLD.rank == 0:
        print(study)


def shapes(count: Count, folder: Path) -> Figure:
    figure, samples = Figure((11, 4.4), layout="constrained"), count(20_000, 100_000)
    rows = figure.subplots(2, 4, sharey="row", height_ratios=(2, 1))
    methods = {
        "dirichlet": "Dirichlet",
        "neumann": "Neumann",
        "dna": "averaged",
        "embed": "embedded",
    }
    for row, name, size in zip(rows, ("disc", "ship"), (0.037, 0.027)):
        mesh = read_mesh(MESHES / f"{name}.geo", MPI.COMM_SELF, cell_size=size)
        for axes, (method, title) in zip(row, methods.items()):
            field = MeshField(mesh, Matern(nu=1, length=0.2), method=method)
            x, y, _ = field.space.tabulate_dof_coordinates().T
            scale = TwoSlopeNorm(1, 0, 3)
            image = axes.tricontourf(
                *(x, y, field.space.dofmap.list, variance_of(field, samples)),
                levels=scale.inverse(np.linspace(0, 1, 42)),
                norm=scale,
                cmap="RdBu_r",
                extend="max",
            )
            axes.set(aspect="equal", xlabel="x")
            axes.set_title(f"{title}: error {field.check().max_error:.2g}", size="medium")
        row[0].set_ylabel("y")
    figure.colorbar(image, ax=rows, label="variance", ticks=(0, 0.5, 1, 2, 3))
    figure.suptitle(f"ν = 1, ℓ = 0.2: variance from {samples:,} samples, and the exact error")
    return figure


def memory(method: str, check: bool) -> None:
    """One case a process, since freed memory would hide a part of the next one's.

    It sets up the method alone. A `MeshField` would add dozens of solves, to look for errors.
    """
    plan_class, options = MEMORY_METHODS[method]

    def draw_one(comm: MPI.Comm, cells: tuple[int, int]) -> Term:
        dofs = MeshDofs(box_mesh(comm, cells, (1.0, 1.0)))
        config = MeshConfig(dofs, MEMORY_MODEL, 0.02, solver="iterative", **options)
        plan = plan_class.set_up(config)
        plan.operator.draw(1, range(1))
        return Term(MEMORY_MODEL, plan)

    draw_one(MPI.COMM_SELF, (2, 2))  # loads the libraries and the forms, which are not counted
    meter = PeakMemory()
    term = draw_one(WORLD, MEMORY_CELLS)
    peak = max(WORLD.allgather(meter.peak()))
    error = f", error {check_terms([term], MEMORY_PROBES).max_error:.3g}" if check else ""
    if WORLD.rank == 0:
        print(f"{method}, {WORLD.size} rank(s): {peak / 1e6:.0f} MB{error}")
        print(f"    {term.plan.description}")


EXPERIMENTS = (periodisations, padding, conditions, components, errors, oversampling, shapes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("numbers", nargs="*", type=int, help="of the experiments, 1 to 7")
    parser.add_argument("--full", action="store_true", help="the paper's sample counts")
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-results"))
    parser.add_argument("--memory", choices=MEMORY_METHODS, help="experiment 8")
    parser.add_argument("--check", action="store_true", help="with --memory: measure the error")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", AccuracyWarning)  # showing the errors is the point
    if arguments.memory:
        memory(arguments.memory, arguments.check)
        return
    arguments.output.mkdir(parents=True, exist_ok=True)
    for number in arguments.numbers or range(1, 8):
        experiment, started = EXPERIMENTS[number - 1], time.perf_counter()
        figure = experiment(lambda *counts: counts[arguments.full], arguments.output)
        if WORLD.rank == 0:
            if figure:
                figure.savefig(arguments.output / f"{experiment.__name__}.png", dpi=110)
            print(
                f"{number}. {experiment.__name__}: {time.perf_counter() - started:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
