"""dnaspde sample."""

import time
from pathlib import Path
from typing import Any

import click

from dnaspde.cli.job import whole_job
from dnaspde.cli.options import Problem, layout_of, print_summary, problem_options
from dnaspde.cli.sampling_loop import SamplingLoop
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.pointwise import log_moments, lognormal
from dnaspde.core.random.streams import STREAM_NAME
from dnaspde.core.sampler import fresh_seed
from dnaspde.files.writers.atomic import check_spared
from dnaspde.files.writers.hdf5 import store_path
from dnaspde.files.writers.output import Output

PLOTTED = 4


@click.command()
@problem_options
@click.option("--mean", type=float, help="The Gaussian field's mean.  [default: 0]")
@click.option("--lognormal", "exponential", is_flag=True, help="Write exp of the field.")
@click.option("--std", type=float, help="With --lognormal: this and --mean are the result's own.")
@click.option("-n", "--count", type=click.IntRange(1), default=1, help="Samples.  [default: 1]")
@click.option("--seed", type=click.IntRange(0), help="[default: drawn, and reported]")
@click.option("-o", "--output", type=Path, required=True, help="An .xdmf, .npz or .vtu file.")
@click.option("--name", default="field", show_default=True, help="The field's name in the file.")
@click.option("--plot", type=Path, help=f"A picture of the first {PLOTTED} samples.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option("--resume", is_flag=True, help="Go on from the samples that the output has.")
@click.option("--ensembles", type=click.IntRange(1), help="Groups of ranks that draw on their own.")
def sample(
    exponential: bool,
    std: float | None,
    count: int,
    seed: int | None,
    output: Path,
    name: str,
    plot: Path | None,
    overwrite: bool,
    resume: bool,
    ensembles: int | None,
    **flags: Any,
) -> None:
    """Draw fields on DOMAIN: a mesh file, a .geo file, box:64x64 (cells) or grid:65x65 (points).

    \b
    Example:
      dnaspde sample meshes/ship.geo --nu 1 --length 0.2 -n 100 -o ship.xdmf --plot ship.png
    """
    started, statistics = time.perf_counter(), _statistics(exponential, std, flags)
    problem = Problem(**flags)
    job = Ensembles(whole_job(), ensembles or 1, alone=problem.place.kind == "grid")
    meta: dict[str, Any] = {"model": problem.model.record(), "count": count, "name": name}
    writer = earlier = None
    with collective_errors(job.world):
        if not name.strip() or not name.isprintable():
            raise ValueError(f"--name must be printable text, not {name!r}.")
        if job.world.rank == 0:
            check_spared(Path(problem.place.text), output, store_path(output))
            writer = Output(output, overwrite, resume)
            if earlier := writer.earlier:
                seed = earlier.meta["seed"] if seed is None else seed
                earlier.check_settings({**meta, "seed": seed, "random_stream": STREAM_NAME})
            if plot:
                from dnaspde.plots import fields as pictures  # Matplotlib is slow to load

                pictures.check_picture(plot, overwrite or bool(earlier))
    seed, done = job.world.bcast((seed, earlier.finished if earlier else 0))
    seed = fresh_seed(job.world) if seed is None else seed

    field = problem.field(job.comm)
    meta |= {**problem.record(field), "seed": seed, "random_stream": STREAM_NAME}
    meta["options"] |= {"lognormal": statistics} if exponential else {}
    layout = layout_of(field)
    drawing = SamplingLoop(
        lognormal(field, **statistics) if exponential else field, layout, job, seed
    )
    again = drawing.one(done - 1) if done else None
    with collective_errors(job.world):
        if writer and layout:
            if earlier:
                earlier.check_mesh(layout)
                earlier.check_settings(meta)
                if again is not None:
                    earlier.check_sample(again)
            writer.start(layout, meta)

    ready = time.perf_counter()
    try:
        finished = drawing.run(writer, range(done, count))
    except (ValueError, RuntimeError):
        if writer:
            writer.drop_if_empty()
        raise
    each = (time.perf_counter() - ready) / max(finished - done, 1)
    with collective_errors(job.world):
        if writer and layout:
            shown = {f"sample {i}": writer.store.read(i) for i in range(min(finished, PLOTTED))}
            with drawing.explaining(writer):
                writer.finish()
            if plot and finished == count:
                pictures.plot_fields(plot, layout, shown, f"{problem.model}, {field.method}")
    if finished < count:
        raise InterruptedError(f"stopped by a signal. {drawing.advice(output, finished)}")
    print_summary(
        {
            **problem.summary(field),
            "samples": f"{count} with seed {seed}, on {job}" + f"; {done} were there" * bool(done),
            "time": f"{ready - started:.2f} s to set up, {1e3 * each:.3g} ms a sample",
            "wrote": ", ".join(str(path) for path in (output, plot) if path),
        }
    )


def _statistics(exponential: bool, std: float | None, flags: dict[str, Any]) -> dict[str, float]:
    """The arguments of `lognormal`. With --std, --mean is no longer the Gaussian field's."""
    if std is None:
        if exponential and abs(flags["mean"] or 0) > 700:  # exp leaves the range of a float
            raise ValueError("--mean is that of the logarithm. For the result's own, add --std.")
        return {}
    if not exponential or flags["mean"] is None or flags["sigma"] != 1:
        raise ValueError("--std goes with --lognormal and --mean, in the place of --sigma.")
    log_moments(flags["mean"], std)
    return {"mean": flags.pop("mean"), "std": std}
