"""dnaspde beside its peers, and against its speed targets. It prints Markdown tables.

    ./run pip install -e '.[benchmark]'
    ./run python benchmarks/speed.py [PART ...]

Each sampler gets the same model and nodes, one thread, and a process of its own.
"""

import os
import time
from pathlib import Path

import numpy as np
from measuring import SCRATCH, faster, measure, run_parts, seconds_of, target, targets

SQUARE, LARGE_2D, LARGE_3D = "box:256x256", "square.geo@0.00215", "cube.geo@0.023"
L_SHAPE, GRID_2D, GRID_3D = "L.geo@0.00583", "grid:1025x1025 1.5 0.1", "grid:129x129x129 1.5 0.05"
FINE_BRACKET = "bracket.geo@0.016 0.5 0.1"
MAX_DENSE_NODES = 20_000
MAX_PEER_ERROR = 0.05  # a peer whose measured error is larger does not count as the best
REPEATS = 4  # in turns, of two that are close; each one's best counts


def dna() -> None:
    for work, problem in [("2D", f"{LARGE_2D} 1 0.2"), ("3D", f"{LARGE_3D} 0.5 0.2")]:
        ours = f"ours {problem} method=dna"
        faster(f"`dna` over the plain recipe, unstructured {work}", f"plain {problem}", ours, 5)
    rough, smooth = (measure(f"ours {SQUARE} {nu} 0.2 method=dna") for nu in (1, 1.5))
    target("`dna`, cost of ν = 1.5 over ν = 1", smooth["sample"] / rough["sample"], 5, False)


def released() -> None:
    """Beside version 0.1 and the recipes that it was measured against, in turns."""
    for work, problem, bound, peer, peer_bound in [
        ("1025²", GRID_2D, 1.4, "gaussianfft", 7),
        ("129³", GRID_3D, 1.4, "gaussianfft", 7),
        ("`dna`, 257²", f"{SQUARE} 1 0.2 method=dna", 1.3, "plain", 10),
    ]:
        lines = (f"ours {problem}", f"0.1 {problem}", f"{peer} {problem.split(' method')[0]}")
        turns = [
            [measure(f"{line} seconds=1.5", repeat=k) for line in lines] for k in range(REPEATS)
        ]
        times = np.min([[each["sample"] for each in turn] for turn in turns], axis=0)
        target(f"{work}, over version 0.1", times[1] / times[0], bound, True)
        target(f"{work}, over {peer}", times[2] / times[0], peer_bound, True)
    ours, _, plain = turns[0]
    target("`dna`'s memory over the plain recipe's", ours["memory"] / plain["memory"], 1, False)


def threads() -> None:
    for work, problem in [
        ("a grid of 1025²", GRID_2D),
        ("a grid of 129³", GRID_3D),
        ("`embed`", f"{L_SHAPE} 1 0.2 method=embed"),
        ("`vecchia`", f"{L_SHAPE} 0.5 0.2 method=vecchia"),
    ]:
        turns = [
            [measure(f"ours {problem} seconds=1.5", 1, count, k)["sample"] for count in (1, 2)]
            for k in range(REPEATS)
        ]
        alone, shared = np.min(turns, axis=0)
        target(f"Two threads, {work}", alone / shared, 1.6, True)


def job() -> None:
    """1,000 samples to .xdmf, beside a program that only draws them, and one that only writes."""
    drawing = (
        "from mpi4py import MPI; import dolfinx, dnaspde as d;"
        "mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 256, 256);"
        "field = d.MeshField(mesh, d.Matern(nu=1, length=0.2), method='{}');"
        "[len(batch) for batch in field.batches(1000, 1)]"
    )
    for method in ("dna", "embed"):
        line = f"sample {SQUARE} --nu 1 --length 0.2 --method {method} -n 1000"
        turns = [
            (seconds_of_job(line), seconds_of("-c", drawing.format(method)), seconds_of_writing())
            for _ in range(REPEATS)
        ]
        whole, sampling, writing = np.min(turns, axis=0)
        work = (
            f"A job by `{method}` over its sampling ({sampling:.1f} s) or writing ({writing:.1f} s)"
        )
        target(work, whole / max(sampling, writing), 1.3, False)
    line = f"sample {SQUARE} --nu 1 --length 0.2 -n 1000"
    unsynced = "import os; os.fsync = abs; from dnaspde.cli import main; main()"
    turns = [(seconds_of_job(line), seconds_of_job(line, program=unsynced)) for _ in range(5)]
    synced, plain = np.min(turns, axis=0)
    target(f"That job ({synced:.1f} s) over one that never syncs", synced / plain, 1.05, False)


def seconds_of_writing() -> float:
    values = np.random.default_rng(0).random(257**2)
    path = Path(SCRATCH.name) / "bare"
    started = time.perf_counter()
    with path.open("wb") as file:
        for _ in range(1000):
            file.write(values.data)
        os.fsync(file.fileno())
    seconds = time.perf_counter() - started
    path.unlink()
    return seconds


def peers() -> None:
    """The defaults beside every peer's samplers, on smooth and rough fields."""
    anywhere = ["gstools", "gstlearn_bands", "gstlearn_chebyshev", "gstlearn_cholesky"]
    on_grids = ["gaussianfft", "geone", "gstlearn_fft", *anywhere[1:]]
    for name, domain, smooth, length, all_others in [
        ("Grid, 257²", "grid:257x257", 1.5, 0.1, on_grids),
        ("Grid, 65³", "grid:65x65x65", 1.5, 0.1, on_grids[:-2]),
        ("Even L", L_SHAPE, 1, 0.2, anywhere),
        ("Graded well", "well.geo@0", 2, 20, anywhere),
        ("Bracket", "bracket.geo@0", 1.5, 0.1, [*anywhere[:-1], "dense"]),
        ("Fine bracket", "bracket.geo@0.016", 1.5, 0.1, anywhere[:-1]),
    ]:
        for nu in (smooth, 0.5):
            # gstlearn's SPDE has the right covariance only where ν + d/2 is whole.
            is_whole = (nu + (1.5 if "racket" in name else 1)) % 1 == 0
            others = [each for each in all_others if is_whole or "_ch" not in each]
            problem = f"{domain} {nu} {length} check=1 seconds=1"
            ours = measure(f"ours {problem}")
            found = {other: measure(f"{other} {problem}") for other in others}
            for count in (1, 1000):
                times = {
                    other: each["first"] + (count - 1) * each["sample"]
                    for other, each in found.items()
                    if each["sample"] > 0 and (each["error"] or 0) <= MAX_PEER_ERROR
                }
                best = min(times, key=times.__getitem__)
                ratio = times[best] / (ours["first"] + (count - 1) * ours["sample"])
                targets.append(f"| {name}, ν = {nu}, to sample {count}: {best} | | {ratio:.3g} |")


def loops() -> None:
    for method in ("dna", "embed"):
        line = f"ours {SQUARE} 1 0.2 method={method} count=100 how="
        ratio = measure(line + "loop")["sample"] / measure(line + "samples")["sample"]
        target(f"A loop of `sample()` over `samples()`, `{method}`", ratio, 1.5, False)


def rough() -> None:
    """The exponential covariance on graded meshes and a 3D part."""
    problems = {
        "bracket": "bracket.geo@0 0.5 0.1",
        "well": "well.geo@0 0.5 20",
        "fine bracket": FINE_BRACKET,
    }
    if "NORTH_SEA" in os.environ:  # Thetis's examples/north_sea/north_sea.msh
        problems["North Sea"] = f"{os.environ['NORTH_SEA']} 0.5 30000"
    for name, problem in problems.items():
        line = f"ours {problem} check=1"
        ours, theirs = measure(line), measure(f"gstools {problem}")
        target(f"Error, {name}", ours["error"], 0.02, False)
        target(f"Least increment, {name}", ours["increments"][0], 0.85, True)
        target(f"Greatest increment, {name}", ours["increments"][1], 1.15, False)
        faster(f"Defaults over GSTools, {name}", f"gstools {problem}", line, 500)
        target(f"Set-up in GSTools' samples, {name}", ours["setup"] / theirs["sample"], 5, False)
        if ours["nodes"] < MAX_DENSE_NODES:
            faster(f"Defaults over a dense factor, {name}", f"dense {problem}", line, 4)
    alone, shared = measure(f"ours {FINE_BRACKET} check=1"), measure(f"ours {FINE_BRACKET}", 2)
    for name, bound in (("setup", 1.6), ("sample", 1.3)):
        target(f"Two ranks, fine bracket, {name}", alone[name] / shared[name], bound, True)


def rough_growth() -> None:
    rest = "0.5 0.1 method=vecchia"
    for work, small, large in [("2D", "223x223", "706x706"), ("3D", "45x45x45", "99x99x99")]:
        first, second = (measure(f"ours box:{cells} {rest}") for cells in (small, large))
        for name, bound in (("setup", 13), ("sample", 13), ("memory", 11)):
            ratio = second[name] / first[name] * 10 * first["nodes"] / second["nodes"]
            target(f"Ten times the nodes, `vecchia`, {work}: {name}", ratio, bound, False)
    target("GB for 10⁶ nodes in 3D, `vecchia`", second["memory"] / 1e9, 2, False)


def collar() -> None:
    """The solves on any domain: the collar's cost, the exact variance, and factors on ranks."""
    for nu in (1, 0.5):
        robin, ours = (
            measure(f"ours L.geo@0.0061 {nu} 0.2 method={name}") for name in ("robin", "collar")
        )
        for name in ("setup", "sample"):
            target(f"`collar` over `robin`, ν = {nu}: {name}", ours[name] / robin[name], 1.5, False)
    for name, nu in [("collar", 1), ("collar", 0.5), ("dna", 1), ("robin", 2)]:
        found = measure(f"ours box:299x299 {nu} 0.2 method={name} variance=1 seconds=0.1")
        ratio = found["variance"] / found["setup"]
        target(f"Exact variance over the set-up, `{name}`, ν = {nu}", ratio, 5, False)
    job = "sample box:28x28x28 --nu 0.5 --length 0.2 --method dna --solver direct -n 200"
    alone, shared = (seconds_of_job(job, count) for count in (1, 2))
    target(f"Two ranks, a whole job of {alone:.0f} s by direct `dna`", alone / shared, 1.5, True)


def seconds_of_job(line: str, ranks: int = 1, program: str | None = None) -> float:
    output = Path(SCRATCH.name) / "job.xdmf"
    start = ["-c", program] if program else ["-m", "dnaspde"]
    seconds = seconds_of(*start, *line.split(), "-o", output, ranks=ranks)
    for path in (output, output.with_suffix(".h5")):
        path.unlink()
    return seconds


def grids() -> None:
    for size, problem in (("1025²", GRID_2D), ("129³", GRID_3D)):
        ours = measure(f"ours {problem} check=1")
        measure(f"parafields {problem}")
        floor, period = measure(f"floor {problem}")["sample"], 8
        for count in ours["period"]:
            period *= count
        target(f"Grid's time over the floor, {size}", ours["sample"] / floor, 1.2, False)
        target(f"Grid's set-up in samples, {size}", ours["setup"] / ours["sample"], 5, False)
        target(f"Grid's memory over the period's, {size}", ours["memory"] / period, 4, False)
    faster("Grid over parafields, 129³", f"parafields {GRID_3D}", f"ours {GRID_3D} check=1", 8)


def ranks() -> None:
    for work, line, more, bound in [
        ("as ensembles, `dna`", f"ours {SQUARE} 1 0.2 method=dna", " ensembles=1", 1.8),
        ("as ensembles, `embed`", f"ours {SQUARE} 1 0.2 method=embed", " ensembles=1", 1.8),
        ("sharing a 3D mesh, direct", "ours box:32x32x32 0.5 0.2 method=dna", "", 1.4),
        (
            "sharing a 3D mesh, iterative",
            "ours box:32x32x32 0.5 0.2 method=dna solver=iterative count=2",
            "",
            1.4,
        ),
        ("sharing a 3D mesh, `embed`", "ours box:64x64x64 1.5 0.2 method=embed", "", 1.4),
    ]:
        target(
            f"Two ranks {work}",
            measure(line)["sample"] / measure(line + more, 2)["sample"],
            bound,
            True,
        )


def growth() -> None:
    iterative = "method=dna solver=iterative count=1"
    for work, small, large, rest in [
        ("iterative, 2D", "box:223x223", "box:706x706", f"1 0.2 {iterative}"),
        ("iterative, 3D", "box:31x31x31", "box:68x68x68", f"0.5 0.2 {iterative}"),
        ("embedded", "L.geo@0.0078", "L.geo@0.00245", "1 0.2 method=embed"),
    ]:
        first, second = (measure(f"ours {domain} {rest}") for domain in (small, large))
        for name, bound in (("sample", 14), ("memory", 12)):
            ratio = second[name] / first[name] * 10 * first["nodes"] / second["nodes"]
            target(
                f"Ten times the unknowns, {work}: {name.replace('sample', 'time')}",
                ratio,
                bound,
                False,
            )


def start() -> None:
    first = "sample box:64x64 --nu 1 --length 0.2"
    turns = [
        (seconds_of("-c", "import mpi4py.MPI, dolfinx"), seconds_of_job(first)) for _ in range(8)
    ]
    best = np.min(turns, axis=0)
    target(f"First sample ({best[1]:.2f} s) over `import dolfinx`", best[1] / best[0], 2, False)


def crossover() -> None:
    for domain in (
        "box:256x256 1",
        "box:700x700 1",
        *(f"box:{n}x{n}x{n} 0.5" for n in (24, 40, 56)),
    ):
        measure(f"ours {domain} 0.2 method=neumann solver=direct")
        measure(f"ours {domain} 0.2 method=neumann solver=iterative count=2")


def large() -> None:
    measure("ours box:999x999 1 0.2 method=dna")
    measure("ours box:99x99x99 0.5 0.2 method=dna count=1")
    measure("ours box:99x99x99 0.5 0.2 method=collar count=1")
    measure("ours grid:513x513x513 1.5 0.05")


def shares() -> None:
    """Memory and iterations. Beyond the machine's cores the times mean nothing."""
    for count in (1, 2, 4, 8):
        measure(
            "ours box:63x63x63 0.5 0.2 method=neumann solver=iterative count=1 seconds=0.1", count
        )


if __name__ == "__main__":
    run_parts(
        __doc__,
        peers,
        released,
        threads,
        job,
        dna,
        loops,
        rough,
        rough_growth,
        collar,
        grids,
        ranks,
        growth,
        start,
        crossover,
        large,
        shares,
    )
