"""The covariance errors on the shipped meshes, as Markdown tables; and the README's picture.

./run python benchmarks/accuracy.py [TABLE ... | PICTURE.png]

NORTH_SEA may name the file north_sea.msh of Thetis's examples, which is then measured too.
"""

import os
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from dnaspde import AccuracyWarning, Matern, MeshField, read_mesh
from dnaspde.fenics.versions import cell_nodes

MESHES = Path(__file__).parents[1] / "meshes"
FLAT = ("square", "disc", "hexagon", "L", "ship", "plate")


def shipped(name: str) -> dolfinx.mesh.Mesh:
    return read_mesh(MESHES / f"{name}.geo", MPI.COMM_SELF)


def print_row(*entries: object) -> None:
    texts = (f"{each:.3f}" if isinstance(each, float) else str(each) for each in entries)
    print(f"| {' | '.join(texts)} |", flush=True)


def print_heading(*names: str) -> None:
    print()
    print_row(*names)
    print("|---" * len(names) + "|")


def error(mesh: dolfinx.mesh.Mesh, nu: float, length: float, **options: object) -> float:
    return MeshField(mesh, Matern(nu=nu, length=length), **options).check().max_error


def methods() -> None:
    choices = {f"`{name}`": {"method": name} for name in ("neumann", "robin", "dna")}
    choices["`dna`, normalised"] = {"method": "dna", "normalise": True}
    choices["`collar`"] = {"method": "collar"}
    choices["`collar`, normalised"] = {"method": "collar", "normalise": True}
    choices |= {f"`{name}`": {"method": name} for name in ("embed-fe", "embed", "vecchia")}
    print_heading("Domain", *choices)
    for name, mesh in zip(FLAT, map(shipped, FLAT)):
        print_row(name, *(error(mesh, 1, 0.2, **options) for options in choices.values()))


def defaults() -> None:
    smoothness = (0.5, 1, 1.5, 2.5)
    print_heading("Domain", *(f"ν = {nu}" for nu in smoothness))
    for name in (*FLAT, "bracket"):
        mesh = shipped(name)
        lengths = np.linalg.norm(np.ptp(mesh.geometry.x, axis=0)) * np.array([0.05, 0.2, 1])
        worst = (max(error(mesh, nu, ell) for ell in lengths) for nu in smoothness)
        print_row(name, *worst)


def boxes() -> None:
    comm, cell, smoothness = MPI.COMM_SELF, dolfinx.mesh.CellType, (0.5, 1, 1.5, 2)
    square, cube = dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube
    print_heading("Cells", "ℓ", *(f"ν = {nu}" for nu in smoothness))
    for name, mesh, length in [
        ("128 intervals", dolfinx.mesh.create_unit_interval(comm, 128), 0.2),
        ("48² triangles", square(comm, 48, 48), 0.2),
        ("48² quadrilaterals", square(comm, 48, 48, cell.quadrilateral), 0.2),
        ("14³ tetrahedra", cube(comm, 14, 14, 14), 0.25),
        ("14³ hexahedra", cube(comm, 14, 14, 14, cell.hexahedron), 0.25),
    ]:
        errors = (f"{error(mesh, nu, length, method='dna'):.4f}" for nu in smoothness)
        print_row(name, f"{length:g}", *errors)


def all_pairs() -> None:
    """The error of "vecchia" over all pairs, and the share of it that its own probes found."""
    meshes = {"bracket": shipped("bracket")}
    if "NORTH_SEA" in os.environ:
        meshes["North Sea"] = read_mesh(os.environ["NORTH_SEA"], MPI.COMM_SELF)
    smoothness = (0.25, 0.5, 1, 1.5, 2.5)
    print_heading("Mesh", "ℓ", *(f"ν = {nu}" for nu in smoothness), "Least share probed")
    for name, mesh in meshes.items():
        points = mesh.geometry.x
        edges = points[cell_nodes(mesh)[:, 0]] - points[cell_nodes(mesh)[:, 1]]
        cell = np.median(np.linalg.norm(edges, axis=1))
        diagonal = np.linalg.norm(np.ptp(points, axis=0))
        for label, length in [("a cell", cell), ("a tenth", diagonal / 10), ("all", diagonal)]:
            fields = (
                MeshField(mesh, Matern(nu=nu, length=length), method="vecchia") for nu in smoothness
            )
            dense, probed = np.transpose([dense_and_probed_error(field) for field in fields])
            print_row(name, label, *dense, f"{min(probed / dense):.0%}")


def dense_and_probed_error(field: MeshField) -> tuple[float, float]:
    points = field.dofs.owned_points
    distances = np.concatenate([[0], np.geomspace(1e-7, 1, 20_000) * 2 * np.ptp(points)])
    model = field.model.covariance(distances)  # a table, since Bessel functions are slow
    worst = 0.0
    for rows in np.array_split(np.arange(len(points)), 16):
        columns = field.operator.covariance(1.0 * (rows[:, None] == np.arange(len(points))))
        expected = np.interp(cdist(points[rows], points), distances, model)
        worst = max(worst, np.abs(columns - expected).max())
    return worst, field.terms[0].plan.factor.error


def picture(path: str) -> None:
    figure, scale = Figure((9, 5.2), layout="constrained"), TwoSlopeNorm(1, 0, 4)
    titles = {"neumann": "Neumann: the usual sampler", "dna": "DNA", "embed": "Embedding"}
    for row, name in zip(figure.subplots(2, 3), ("square", "L")):
        mesh = shipped(name)
        for axes, (method, title) in zip(row, titles.items()):
            field = MeshField(mesh, Matern(nu=1, length=0.2), method=method)
            x, y, _ = field.space.tabulate_dof_coordinates().T
            variance, cells = field.variance().x.array, field.space.dofmap.list
            levels = scale.inverse(np.linspace(0, 1, 62))
            image = axes.tricontourf(
                x, y, cells, np.minimum(variance, 4), levels, norm=scale, cmap="RdBu_r"
            )
            axes.triplot(x, y, cells, color="k", linewidth=0.15, alpha=0.3)
            axes.set(aspect="equal", xticks=(), yticks=(), frame_on=False)
            axes.set_xlabel(f"{variance.min():.2f} to {variance.max():.2f}")
            axes.set_title(title if name == "square" else "")
    label = "variance; it should be 1"
    figure.colorbar(image, ax=figure.axes, label=label, ticks=(0, 0.5, 1, 2, 3, 4), shrink=0.9)
    figure.savefig(path, dpi=100, bbox_inches="tight")


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)  # showing the errors is the point
    tables = {table.__name__: table for table in (methods, defaults, boxes, all_pairs)}
    for argument in sys.argv[1:] or tables:
        if argument in tables:
            tables[argument]()
        else:
            picture(argument)
