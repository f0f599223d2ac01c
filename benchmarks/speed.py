"""dnaspde beside its peers, and against its speed targets. It prints Markdown tables.

    ./run pip install -e '.[benchmark]'
    ./run python benchmarks/speed.py [PART ...]

Each sampler gets the same model and nodes, one thread, and a process of its own.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from dnaspde.files.readers.libraries.process import run_reader

HERE = Path(__file__).parent
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
CROWDED = {  # MPICH's waiting ranks then give way to those that work
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}
SCRATCH = tempfile.TemporaryDirectory()
SQUARE, LARGE_2D, LARGE_3D = "box:256x256", "square.geo@0.00215", "cube.geo@0.023"
L_SHAPE, GRID_2D, GRID_3D = "L.geo@0.00583", "grid:1025x1025 1.5 0.1", "grid:129x129x129 1.5 0.05"
FINE_BRACKET = "bracket.geo@0.016 0.5 0.1"
MAX_DENSE_NODES = 20_000

rows: list[str] = []
targets: list[str] = []


@cache
def domain_of(text: str) -> str:
    """NAME.geo@SIZE is meshed once."""
    name, meshed, size = text.partition("@")
    if not meshed:
        return text
    folder = Path(tempfile.mkdtemp(dir=SCRATCH.name))
    return str(
        run_reader("gmsh", HERE / "../meshes" / name, folder, math.inf, cell_size=float(size))
    )


@cache
def measure(line: str, ranks: int = 1) -> dict[str, Any]:
    name, domain, *rest = line.split()
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / "contenders.py", name, domain_of(domain), *rest]
    environment = ENVIRONMENT | (CROWDED if ranks > (os.cpu_count() or 1) else {})
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    start = f"| {line.replace(' check=1', '')} | {ranks} |"
    if done.returncode:
        rows.append(f"{start} fails: {done.stderr.strip().splitlines()[-1]} | | | | | |")
        found = dict.fromkeys(("sample", "setup", "memory"), float("nan"))
    else:
        found = json.JSONDecoder().raw_decode(done.stdout[done.stdout.index('{"nodes') :])[0]
        error = "" if found["error"] is None else f"{found['error']:.2g}"
        notes = [found.get("method"), found.get("solver")]
        notes.append("iterations" in found and f"{found['iterations']} iterations")
        rows.append(
            f"{start} {found['nodes']:,} | {found['setup']:.2f} | {1e3 * found['sample']:.4g} | "
            f"{found['memory'] / 1e6:.0f} | {error} | {', '.join(filter(None, notes))} |"
        )
    print(rows[-1], file=sys.stderr, flush=True)
    return found


def target(work: str, value: float, bound: float, at_least: bool) -> None:
    met = value >= bound if at_least else value <= bound
    wanted = f"{'≥' if at_least else '≤'} {bound:g}"
    targets.append(f"| {work} | {wanted} | {value:.3g}{'' if met else ' (missed)'} |")


def faster(work: str, theirs: str, ours: str, bound: float) -> None:
    target(work, measure(theirs)["sample"] / measure(ours)["sample"], bound, at_least=True)


def dna() -> None:
    for work, problem, bound in [
        ("257² nodes", f"{SQUARE} 1 0.2", 6),
        ("unstructured 2D", f"{LARGE_2D} 1 0.2", 5),
        ("unstructured 3D", f"{LARGE_3D} 0.5 0.2", 5),
    ]:
        ours = f"ours {problem} method=dna check=1"
        faster(f"`dna` over the plain recipe, {work}", f"plain {problem}", ours, bound)
    rough, smooth = (measure(f"ours {SQUARE} {nu} 0.2 method=dna check=1") for nu in (1, 1.5))
    target("`dna`, cost of ν = 1.5 over ν = 1", smooth["sample"] / rough["sample"], 5, False)


def defaults() -> None:
    theirs = "gstlearn grid:257x257 1 0.2 check=1"
    faster("Defaults over gstlearn, 257² nodes", theirs, f"ours {SQUARE} 1 0.2 check=1", 5)
    problem = f"{L_SHAPE} 1 0.2"
    faster("Defaults over GSTools, L", f"gstools {problem}", f"ours {problem} check=1", 200)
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


def seconds_of_job(line: str, ranks: int = 1) -> float:
    output = ["-o", f"{SCRATCH.name}/job.xdmf", "--overwrite"]
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "dnaspde", *line.split(), *output]
    started = time.perf_counter()
    subprocess.run(command, env=ENVIRONMENT, capture_output=True, check=True)
    return time.perf_counter() - started


def grids() -> None:
    for size, problem in (("1025²", GRID_2D), ("129³", GRID_3D)):
        ours = measure(line := f"ours {problem} check=1")
        faster(f"Grid over gaussianfft, {size}", f"gaussianfft {problem}", line, 5)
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
    first = f"-m dnaspde sample box:64x64 --nu 1 --length 0.2 --overwrite -o {SCRATCH.name}/a.npz"
    commands, best = (["-c", "import mpi4py.MPI, dolfinx"], first.split()), [1e9, 1e9]
    for _ in range(8):
        for k, command in enumerate(commands):
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *command], env=ENVIRONMENT, capture_output=True, check=True
            )
            best[k] = min(best[k], time.perf_counter() - started)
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
    measure("ours grid:513x513x513 1.5 0.05")


def shares() -> None:
    """Memory and iterations. Beyond the machine's cores the times mean nothing."""
    for count in (1, 2, 4, 8):
        measure(
            "ours box:63x63x63 0.5 0.2 method=neumann solver=iterative count=1 seconds=0.1", count
        )


PARTS: dict[str, Callable[[], None]] = {
    part.__name__: part
    for part in (
        dna,
        defaults,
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
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()
    heading = (
        "| Sampler, domain, ν, ℓ | Ranks | Nodes | Set-up s | ms a sample | MB a rank | Error | |"
    )
    print(heading, "|---" * 8 + "|", *rows, "", sep="\n")
    print("| Ratio | Target | Measured |", "|---" * 3 + "|", *targets, sep="\n")
