"""dnaspde sample."""

import time
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from dnaspde.cli.job import whole_job
from dnaspde.cli.problem import Problem, layout_of, print_summary, problem_options
from dnaspde.core.ensembles import Ensembles
from dnaspde.core.ranks import share, together
from dnaspde.core.sampler import fresh_seed
from dnaspde.files.layout import Layout
from dnaspde.files.output import Output

PLOTTED = 4


@click.command()
@problem_options
@click.option("-n", "--count", type=click.IntRange(1), default=1, help="Samples.  [default: 1]")
@click.option("--seed", type=click.IntRange(0), help="[default: drawn, and reported]")
@click.option("-o", "--output", type=Path, required=True, help="An .xdmf or .npz file.")
@click.option("--name", default="field", show_default=True, help="The field's name in the file.")
@click.option("--plot", type=Path, help=f"A picture of the first {PLOTTED} samples.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option("--ensembles", type=click.IntRange(1), help="Groups of ranks that draw on their own.")
def sample(
    count: int,
    seed: int | None,
    output: Path,
    name: str,
    plot: Path | None,
    overwrite: bool,
    ensembles: int | None,
    **flags: Any,
) -> None:
    """Draw fields on DOMAIN: a mesh file, a .geo file, box:64x64 (cells) or grid:65x65 (points).

    \b
    Example:
      dnaspde sample meshes/ship.geo --nu 1 --length 0.2 -n 100 -o ship.xdmf --plot ship.png
    """
    started = time.perf_counter()
    problem = Problem(**flags)
    job = Ensembles(whole_job(), ensembles or 1, alone=problem.place.kind == "grid")
    writer = None
    with together(job.world):
        if not name.strip() or not name.isprintable():
            raise ValueError(f"--name must be printable text, not {name!r}.")
        if job.world.rank == 0:
            writer = Output(output, overwrite)
            if plot:
                from dnaspde.files import pictures  # Matplotlib is slow to load

                pictures.check_picture(plot, overwrite)
    seed = fresh_seed(job.world) if seed is None else seed
    field = problem.field(job.comm)
    layout = layout_of(field)
    with together(job.world):
        if writer and layout:
            writer.start(
                layout, {**problem.record(field), "seed": seed, "count": count, "name": name}
            )

    ready = time.perf_counter()
    _draw(field, layout, job, writer, seed, range(count))
    seconds = time.perf_counter() - ready
    with together(job.world):
        if writer and layout:
            shown = {f"sample {i}": writer.store.read(i) for i in range(min(count, PLOTTED))}
            writer.finish()
            if plot:
                pictures.plot_fields(plot, layout, shown, f"{problem.model}, {field.method}")
    print_summary(
        {
            **problem.summary(field),
            "samples": f"{count} with seed {seed}, on {job}",
            "time": f"{ready - started:.2f} s to set up, {1e3 * seconds / count:.3g} ms a sample",
            "wrote": ", ".join(str(path) for path in (output, plot) if path),
        }
    )


def _draw(
    field: Any, layout: Layout | None, job: Ensembles, writer: Output | None, seed: int, left: range
) -> None:
    """In each round every ensemble draws a batch, and the job's first rank stores them all."""
    step = job.count * job.world.bcast(field.map.batch)
    bar = tqdm(total=left.stop, initial=left.start, unit="sample", disable=writer is None)
    with bar:
        for first in left[::step]:
            count = min(step, left.stop - first)
            mine = share(count, job.number, job.count)
            rows = field.samples(len(mine), seed, first + mine.start)
            # Row by row, so that the writing rank never holds a batch of the whole mesh.
            for row in range(-(-count // job.count)):
                found = []
                if row < len(mine):
                    parts = job.comm.gather(rows[row].ravel())
                    found = [(first + mine[row], layout.arrange(parts))] if layout else []
                gathered = job.leaders.gather(found) if layout else None
                if writer and gathered:
                    for index, values in (pair for pairs in gathered for pair in pairs):
                        writer.store.write(index, values)
            if writer:
                writer.commit(first + count)
            bar.update(count)
