"""The command `dnaspde sample`."""

import dataclasses
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from dnaspde.cli.job import checked_world_comm
from dnaspde.cli.options import ProblemFlags, bundle_flags, problem_options
from dnaspde.cli.problem import Problem, output_layout, print_summary
from dnaspde.cli.sampling_loop import SamplingLoop, explain_write_errors, resume_advice
from dnaspde.core.field import Field
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.pointwise import log_moments, lognormal
from dnaspde.core.random.streams import STREAM_NAME
from dnaspde.core.sampler import fresh_seed
from dnaspde.files.writers.atomic import check_spared
from dnaspde.files.writers.hdf5 import store_path
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.output import Output

MAX_PLOTTED = 4  # samples in a picture, so that each panel stays legible
MAX_LOG_MEAN = 700  # exp overflows a float just below 710


@dataclass(frozen=True, kw_only=True)
class RunFlags:
    """The flags that say which samples are drawn, and where they go."""

    count: int
    seed: int | None
    output: Path
    name: str
    plot: Path | None
    overwrite: bool
    resume: bool
    ensembles: int | None


@click.command()
@problem_options
@click.option("--mean", type=float, help="The Gaussian field's mean.  [default: 0]")
@click.option("--lognormal", "is_lognormal", is_flag=True, help="Write exp of the field.")
@click.option("--std", type=float, help="With --lognormal: this and --mean are the result's own.")
@click.option("-n", "--count", type=click.IntRange(1), default=1, help="Samples.  [default: 1]")
@click.option("--seed", type=click.IntRange(0), help="[default: drawn, and reported]")
@click.option("-o", "--output", type=Path, required=True, help="An .xdmf, .npz or .vtu file.")
@click.option("--name", default="field", show_default=True, help="The field's name in the file.")
@click.option("--plot", type=Path, help=f"A picture of the first {MAX_PLOTTED} samples.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option("--resume", is_flag=True, help="Go on from the samples that the output has.")
@click.option("--ensembles", type=click.IntRange(1), help="Groups of ranks that draw on their own.")
@bundle_flags("run_flags", RunFlags)
def sample(
    problem_flags: ProblemFlags, run_flags: RunFlags, is_lognormal: bool, std: float | None
) -> None:
    """Draw fields on DOMAIN: a mesh file, a .geo file, box:64x64 (cells) or grid:65x65 (points).

    \b
    Example:
      dnaspde sample meshes/ship.geo --nu 1 --length 0.2 -n 100 -o ship.xdmf --plot ship.png
    """
    start_time = time.perf_counter()
    moments = _lognormal_moments(problem_flags, is_lognormal, std)
    if moments:  # --mean is then the result's, and not the Gaussian field's
        problem_flags = dataclasses.replace(problem_flags, mean=None)
    problem = Problem(problem_flags)
    job = Ensembles(checked_world_comm(), run_flags.ensembles or 1, alone=problem.on_grid)

    # The output is checked before the field is built, which may take long.
    writer = _check_output(problem, run_flags, job.world)
    seed, resumed = _agree_on_start(writer, run_flags, job.world)
    problem.follow(job.world.bcast(writer.earlier.meta if writer and writer.earlier else None))

    field = problem.build_field(job.comm)
    layout = output_layout(field)
    gaussian: Field[Any] = field
    sampler = lognormal(gaussian, **moments) if is_lognormal else gaussian
    loop = SamplingLoop(sampler, layout, job, seed)
    meta = _metadata(problem, run_flags, seed, problem.record(field))
    if is_lognormal:
        meta["options"]["lognormal"] = moments
    _start_output(writer, layout, meta, loop, resumed, job.world)

    ready_time = time.perf_counter()
    finished = _draw_and_write(loop, writer, range(resumed, run_flags.count))
    seconds_per_sample = (time.perf_counter() - ready_time) / max(finished - resumed, 1)

    title = f"{problem.model}, {field.method}"
    _finish_output(writer, layout, run_flags, finished, title, job.world)
    if finished < run_flags.count:
        raise InterruptedError(f"stopped by a signal. {resume_advice(run_flags.output, finished)}")
    lines = _run_summary(run_flags, job, seed, resumed, ready_time - start_time, seconds_per_sample)
    print_summary(problem.summary(field) | lines)


def _lognormal_moments(
    flags: ProblemFlags, is_lognormal: bool, std: float | None
) -> dict[str, float]:
    """The `mean` and `std` to pass to `lognormal`. Without --std there are none."""
    if std is None:
        if is_lognormal and flags.mean is not None and abs(flags.mean) > MAX_LOG_MEAN:
            raise ValueError("--mean is that of the logarithm. For the result's own, add --std.")
        return {}
    if not is_lognormal or flags.mean is None or flags.sigma != 1:
        raise ValueError("--std goes with --lognormal and --mean, in the place of --sigma.")
    log_moments(flags.mean, std)  # refuses bad values before the field is built
    return {"mean": flags.mean, "std": std}


def _metadata(
    problem: Problem, flags: RunFlags, seed: int | None, field_record: dict[str, Any]
) -> dict[str, Any]:
    """What the output says of the run. `field_record` is empty until the field is built."""
    return {
        "model": problem.model.record(),
        "count": flags.count,
        "name": flags.name,
        **field_record,
        "seed": seed,
        "random_stream": STREAM_NAME,
    }


def _requested_seed(writer: Output | None, flags: RunFlags) -> int | None:
    """That of --seed, or else that of the run that is resumed, if there is one."""
    if flags.seed is None and writer and writer.earlier:
        return writer.earlier.meta["seed"]
    return flags.seed


def _check_output(problem: Problem, flags: RunFlags, world: Comm) -> Output | None:
    """Check, without changing them, that the files may be written. Rank 0 gets the writer."""
    writer = None
    with collective_errors(world):
        if not flags.name.strip() or not flags.name.isprintable():
            raise ValueError(f"--name must be printable text, not {flags.name!r}.")
        if world.rank == 0:
            check_spared(Path(problem.domain.text), flags.output, store_path(flags.output))
            writer = Output(flags.output, flags.overwrite, flags.resume)
            if writer.earlier:
                seed = _requested_seed(writer, flags)
                writer.earlier.check_settings(_metadata(problem, flags, seed, field_record={}))
            if flags.plot:
                from dnaspde.plots.fields import check_picture  # Matplotlib is slow to load

                check_picture(flags.plot, flags.overwrite or writer.earlier is not None)
    return writer


def _agree_on_start(writer: Output | None, flags: RunFlags, world: Comm) -> tuple[int, int]:
    """Give all ranks the seed, and the number of samples that the output has already."""
    resumed = writer.earlier.finished if writer and writer.earlier else 0
    seed, resumed = world.bcast((_requested_seed(writer, flags), resumed))
    if seed is None:
        seed = fresh_seed(world)
    return seed, resumed


def _start_output(
    writer: Output | None,
    layout: Layout | None,
    meta: dict[str, Any],
    loop: SamplingLoop,
    resumed: int,
    world: Comm,
) -> None:
    """Open the output, unless it holds samples that this run would not have drawn."""
    last_sample = loop.draw_one(resumed - 1) if resumed else None
    with collective_errors(world):
        if writer and layout:
            if writer.earlier:
                writer.earlier.check_mesh(layout)
                writer.earlier.check_settings(meta)
                if last_sample is not None:
                    writer.earlier.check_sample(last_sample)
            writer.start(layout, meta)


def _draw_and_write(loop: SamplingLoop, writer: Output | None, indices: range) -> int:
    """Run the loop, and leave no empty output behind if it fails. Returns the samples stored."""
    try:
        return loop.run(writer, indices)
    except (ValueError, RuntimeError):
        if writer:
            writer.drop_if_empty()
        raise


def _finish_output(
    writer: Output | None,
    layout: Layout | None,
    flags: RunFlags,
    finished: int,
    plot_title: str,
    world: Comm,
) -> None:
    """Close the output, and plot the first samples if the run is complete."""
    with collective_errors(world):
        if writer and layout:
            # They are read first, since finishing closes the store and may delete it.
            plotted = range(min(finished, MAX_PLOTTED))
            first_samples = {f"sample {index}": writer.store.read(index) for index in plotted}
            with explain_write_errors(writer):
                writer.finish()
            if flags.plot and finished == flags.count:
                from dnaspde.plots.fields import plot_fields

                plot_fields(flags.plot, layout, first_samples, plot_title)


def _run_summary(
    flags: RunFlags,
    job: Ensembles,
    seed: int,
    resumed: int,
    setup_seconds: float,
    seconds_per_sample: float,
) -> dict[str, str]:
    samples = f"{flags.count} with seed {seed}, on {job}"
    if resumed:
        samples += f"; {resumed} were there"
    return {
        "samples": samples,
        "time": f"{setup_seconds:.2f} s to set up, {1e3 * seconds_per_sample:.3g} ms a sample",
        "wrote": ", ".join(str(path) for path in (flags.output, flags.plot) if path),
    }
