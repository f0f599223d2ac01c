"""The command `dnaspde compare`."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click

import dnaspde
from dnaspde.cli.job import advising_strangers, are_strangers, as_mpi, checked_world_comm
from dnaspde.cli.parsing import DomainArgument, parse_numbers
from dnaspde.files.writers.claim import Claim

# The default of `dnaspde.compare`, repeated here since importing that needs DOLFINx.
METHODS = "dna,neumann,robin,neumann-graded,collar,embed"
UNIT_SQUARE = "box:1x1"  # stands in for a missing DOMAIN; its counts are not used
# Open MPI 5 passes output on in pieces of 4 kB. If a line for standard error arrives between two
# of them, the end of the first piece goes there too. This long is enough for it to pass on all.
FORWARDING_SECONDS = 0.5


@click.command()
@click.argument("domain", required=False)
@click.option("--nu", default=1.0, show_default=True, help="Smoothness ν.")
@click.option("--length", default="0.25", show_default=True, help="Length ℓ, in the mesh's unit.")
@click.option("--extent", metavar="2x1", help="Sides of box:…  [default: 1 each]")
@click.option("--cells", metavar="8,16", help="Cells along a box.  [default: 8,16,32,64,128]")
@click.option("--cell-size", metavar="0.1,0.05", help="Cell sizes for a .geo file.")
@click.option("--extensions", metavar="0,0.25", help="Distances on every side.  [default: 0,ℓ,2ℓ]")
@click.option(
    "--methods", default=METHODS, show_default=True, help="Also vecchia, dirichlet, embed-fe."
)
@click.option("--tol", default=0.02, show_default=True, help="The verdict's error over σ².")
@click.option("--samples", default=0, help="Add a Monte Carlo estimate from this many.")
@click.option("--batches", default=40, show_default=True, help="For its error bars.")
@click.option("--seed", default=0, show_default=True)
@click.option("--ensembles", default=1, help="Groups of ranks that share the samples.")
@click.option("-o", "--output", default="compare-{}", help="A folder.  [default: compare-CODE]")
@click.option("--overwrite/--resume", help="Start again, or keep the folder's rows (the default).")
@click.option("--json", "as_json", is_flag=True, help="Print the rows as JSON.")
def compare(
    domain: str | None,
    nu: float,
    length: str,
    extent: str | None,
    cells: str | None,
    cell_size: str | None,
    extensions: str | None,
    methods: str,
    tol: float,
    samples: int,
    batches: int,
    seed: int,
    ensembles: int,
    output: str,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Measure the error and cost of DNA, of oversampling and of their rivals on DOMAIN.

    DOMAIN is a mesh file, a .geo file or box:8x8x8. Without it this is the paper's study, on the
    unit square. A study that was interrupted goes on from its finished rows.

    \b
    Example:
      dnaspde compare meshes/ship.geo --length 0.2 --cell-size 0.05,0.025 -o ship
    """
    comm = checked_world_comm()
    parsed = DomainArgument.parse(domain or UNIT_SQUARE, extent)
    if parsed.kind in ("grid", "points") or (extent and parsed.kind != "box"):
        raise ValueError("compare takes a mesh file, or box:… with its --extent.")
    with _claimed_by_one_stranger(output):
        study = dnaspde.compare(
            parsed.sides if parsed.kind == "box" else parsed.text,
            dnaspde.Matern(nu=nu, length=parse_numbers("--length", length, float)),
            cells=_box_cells(cells, parsed if domain else None),
            cell_sizes=None
            if cell_size is None
            else parse_numbers("--cell-size", cell_size, float),
            extensions=None
            if extensions is None
            else parse_numbers("--extensions", extensions, float),
            methods=[name.strip() for name in methods.split(",")],
            tol=tol,
            samples=samples,
            batches=batches,
            seed=seed,
            output=output,
            overwrite=overwrite,
            ensembles=ensembles,
            comm=as_mpi(comm),
            progress=True,
        )
    click.echo(json.dumps(study.record(), indent=1) if as_json else study)
    if comm.size > 1:
        time.sleep(FORWARDING_SECONDS)
    if comm.rank == 0:
        click.echo(f"wrote the tables and plots to {study.folder}", err=True)


@contextmanager
def _claimed_by_one_stranger(output: str) -> Iterator[None]:
    """Tasks of srun that know nothing of each other must each have a folder of their own."""
    if not are_strangers():
        yield
        return
    folder = Path(output).absolute()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with advising_strangers():
        claim = Claim(folder, shown_as=Path(output))
    try:
        yield
    finally:
        claim.release()


def _box_cells(
    cells: str | None, domain: DomainArgument | None
) -> Sequence[int | tuple[int, ...]] | None:
    """The meshes of a box: those of --cells, or else the one that DOMAIN names, if it does."""
    if cells is not None:
        return parse_numbers("--cells", cells, int)
    if domain is not None and domain.kind == "box":
        return [domain.counts]
    return None
