"""Running contenders.py, and collecting the tables that a benchmark prints."""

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
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
CROWDED = {  # MPICH's waiting ranks then give way to those that work
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}
SCRATCH = tempfile.TemporaryDirectory()
RELEASED = {"0.1": "9884d63", "0.2": "224b2c8"}  # the commits of these versions
TIME_LIMIT = 1200  # seconds for one sampler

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
def released_package(version: str) -> str:
    """A folder with the package as it was released."""
    folder = tempfile.mkdtemp(dir=SCRATCH.name)
    archive = ["git", "-C", HERE.parent, "archive", RELEASED[version], "dnaspde"]
    files = subprocess.run(archive, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
    return folder


def environment_for(ranks: int) -> dict[str, str]:
    return ENVIRONMENT | (CROWDED if ranks > (os.cpu_count() or 1) else {})


@cache
def measure(line: str, ranks: int = 1, threads: int = 1, repeat: int = 0) -> dict[str, Any]:
    """Run contenders.py on a line. Another `repeat` measures it again."""
    name, domain, *rest = line.split()
    environment = environment_for(ranks) | {"OMP_NUM_THREADS": str(threads)}
    if name in RELEASED:
        environment["PYTHONPATH"] = released_package(name)
        name = "ours"
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / "contenders.py", name, domain_of(domain), *rest]
    done = subprocess.run(
        ["timeout", str(TIME_LIMIT), *command], env=environment, capture_output=True, text=True
    )
    start = f"| {line.replace(' check=1', '')} | {ranks}{f', {threads} threads' * (threads > 1)} |"
    if done.returncode:
        cause = (done.stderr.strip() or f"exit code {done.returncode}").splitlines()[-1]
        rows.append(f"{start} fails: {cause} | | | | | | |")
        found = dict.fromkeys(("sample", "setup", "first", "memory"), float("nan"))
    else:
        found = json.JSONDecoder().raw_decode(done.stdout[done.stdout.index('{"nodes') :])[0]
        error = "" if found["error"] is None else f"{found['error']:.2g}"
        notes = [found.get("method"), found.get("solver")]
        notes.append("iterations" in found and f"{found['iterations']} iterations")
        rows.append(
            f"{start} {found['nodes']:,} | {found['setup']:.2f} | {found['first']:.3g} | "
            f"{1e3 * found['sample']:.4g} | "
            f"{found['memory'] / 1e6:.0f} | {error} | {', '.join(filter(None, notes))} |"
        )
    print(rows[-1], file=sys.stderr, flush=True)
    return found


def target(work: str, value: float, bound: float, at_least: bool) -> None:
    met = value >= bound if at_least else value <= bound
    wanted = f"{'≥' if at_least else '≤'} {bound:g}"
    targets.append(f"| {work} | {wanted} | {value:.3g}{'' if met else ' (missed)'} |")
    print(targets[-1], file=sys.stderr, flush=True)


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - started, result


def note(text: str, value: float) -> None:
    targets.append(f"| {text} | | {value:.4g} |")


def faster(work: str, theirs: str, ours: str, bound: float) -> None:
    target(work, measure(theirs)["sample"] / measure(ours)["sample"], bound, at_least=True)


def seconds_of(*arguments: object, ranks: int = 1) -> float:
    """Time a whole Python program."""
    command = ["mpirun", "-n", str(ranks), sys.executable, *map(str, arguments)]
    started = time.perf_counter()
    subprocess.run(command, env=ENVIRONMENT, capture_output=True, check=True)
    return time.perf_counter() - started


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, and print their tables."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    for name in parser.parse_args().parts or by_name:
        by_name[name]()
    if rows:
        columns = "Ranks | Nodes | Set-up s | First s | ms a sample | MB a rank | Error | |"
        print(f"| Sampler, domain, ν, ℓ | {columns}", "|---" * 9 + "|", *rows, "", sep="\n")
    print("| Ratio | Target | Measured |", "|---" * 3 + "|", *targets, sep="\n")
