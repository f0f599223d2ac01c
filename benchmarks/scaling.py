"""How a job grows with its ranks, by peak memory and counted work. It prints Markdown tables.

    ./run python benchmarks/scaling.py [PART ...]

Only `first` takes times, and needs two free cores. Each figure is the largest of any rank.
"""

import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
from measuring import HERE, SCRATCH, domain_of, environment_for, measure, run_parts, target

ROUGH = "--nu 0.5 --length 0.1 --seed 1"
PROBLEMS = {"3D": ("bracket.geo@0.016", 0.1), "2D": ("L.geo@0.00583", 0.2)}
NODES_PER_RANK = 100_000
REPEATS = 5  # in turns; each one's best counts


def count(line: str, ranks: int) -> dict[str, float]:
    """Run counting.py on a line."""
    command = ["mpirun", "-n", str(ranks), sys.executable, HERE / "counting.py", *line.split()]
    printed = subprocess.check_output(command, env=environment_for(ranks), text=True)
    found = json.loads(printed.splitlines()[-1])
    figures = ", ".join(f"{name} {value:.4g}" for name, value in found.items())
    print(f"{line.replace(SCRATCH.name, '')} on {ranks}: {figures}", flush=True)
    return found


@cache
def cube_file(cells: int, grading: float) -> Path:
    path = Path(SCRATCH.name) / f"cube{cells}_{grading}.xdmf"
    count(f"mesh {path} {cells} {grading}", ranks=1 if cells < 100 else 4)
    return path


def file_to_file(cells: int, grading: float, flags: str, ranks: int) -> dict[str, float]:
    files = cube_file(cells, grading), cube_file(6, grading), Path(SCRATCH.name) / "out.xdmf"
    return count(f"command {' '.join(map(str, files))} {ROUGH} {flags}", ranks)


def files() -> None:
    """From XDMF to XDMF on 185,000 nodes."""
    for name, flags in [
        ("`vecchia`", "--method vecchia -n 32"),
        ("iterative `dna`", "--method dna --solver iterative -n 2"),
    ]:
        alone, shared = (file_to_file(56, 1, flags, ranks)["memory"] for ranks in (1, 8))
        work = f"Peak on 8 ranks over that on 1 ({alone / 1e6:.0f} MB), {name}"
        target(work, shared / alone, 0.25, at_least=False)


def large() -> None:
    """The defaults, on a graded cube of 2·10⁶ nodes."""
    found = file_to_file(125, 8, "-n 32", ranks=8)
    target("GB on a rank, 2·10⁶ nodes on 8 ranks", found["resident"] / 1e9, 2, at_least=False)


def weak() -> None:
    """`vecchia` with as many nodes on each rank."""
    for dimension in (2, 3):
        peaks = []
        for ranks in (2, 4, 8, 16):
            cells = round((ranks * NODES_PER_RANK) ** (1 / dimension)) - 1
            found = count(f"solve box:{'x'.join([str(cells)] * dimension)} 0.1 32", ranks)
            peaks.append(found["memory"] * ranks * NODES_PER_RANK / found["nodes"])
        work = f"Peak on 16 ranks over that on 2 ({peaks[0] / 1e6:.0f} MB), {dimension}D"
        target(work, peaks[-1] / peaks[0], 1.15, at_least=False)


def path() -> None:
    """The work that 256 samples would take if each rank had a core, and messages cost nothing."""
    for name, (domain, length) in PROBLEMS.items():
        line = f"solve {domain_of(domain)} {length} 256"
        ratio = count(line, ranks=1)["path"] / count(line, ranks=8)["path"]
        target(f"The longest path on 1 rank over that on 8, {name}", ratio, 5, at_least=True)


def first() -> None:
    """The time to the first sample of a rough field, beside version 0.2 on one thread."""
    for name, (domain, length) in PROBLEMS.items():
        problem = f"{domain} 0.5 {length} seconds=0.01"
        runs = [("0.2", 1), ("ours", 1), ("ours", 2)]
        turns = [
            [measure(f"{sampler} {problem}", 1, threads, k)["first"] for sampler, threads in runs]
            for k in range(REPEATS)
        ]
        released, *ours = np.min(turns, axis=0)
        for threads, seconds in enumerate(ours, 1):
            work = f"First sample on {threads} thread(s) ({seconds:.2f} s), over 0.2's, {name}"
            target(work, released / seconds, 1 + threads, at_least=True)


if __name__ == "__main__":
    run_parts(__doc__, first, path, files, weak, large)
