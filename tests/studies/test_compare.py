import csv
import json
import signal
import subprocess
import time

import numpy as np
import pytest

from dnaspde import Matern, compare
from tests.meshing import SELF, jiggled, l_shape
from tests.programs import MESHES, dnaspde, environment, python_command

OVERSAMPLING = {  # DNA, DNA + ℓ, Neumann, Neumann + ℓ, Neumann + 2ℓ
    8: (0.0347, 0.0260, 3.1387, 0.3094, 0.0368),
    16: (0.0280, 0.0100, 3.1119, 0.3196, 0.0251),
    32: (0.0150, 0.0040, 3.0600, 0.3253, 0.0214),
    64: (0.0067, 0.0014, 3.0267, 0.3279, 0.0220),
    128: (0.0037, 0.0005, 3.0109, 0.3288, 0.0229),
}
CASES = [("dna", 0), ("dna", 0.25), ("neumann", 0), ("neumann", 0.25), ("neumann", 0.5)]


def errors(rows, name="diagonal_error"):
    return {(row["cells"], row["method"], row["extension"]): row[name] for row in rows}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "cells"), [(1, "8,16,32"), pytest.param(2, "8,16,32,64", marks=pytest.mark.slow)]
)
def test_the_oversampling_table_has_its_reference_values(tmp_path, ranks, cells):
    done = dnaspde(
        f"compare --methods dna,neumann --cells {cells} --json", ranks=ranks, cwd=tmp_path
    )
    rows = json.loads(done.out)["rows"]
    for count in map(int, cells.split(",")):
        found = [errors(rows)[count, *case] for case in CASES]
        assert found == pytest.approx(OVERSAMPLING[count], abs=2e-4)
    (folder,) = tmp_path.iterdir()
    with (folder / "compare.csv").open() as file:
        assert [float(row["probed_error"]) for row in csv.DictReader(file)] == [
            row["probed_error"] for row in rows
        ]
    assert len(list(folder.glob("*.png"))) == 2
    assert min(min(row["peak_memory_mb"], row["seconds_per_sample"]) for row in rows) > 0


@pytest.mark.slow
def test_monte_carlo_agrees_with_the_exact_error_however_the_work_is_divided(tmp_path):
    line = "compare --cells 8 --extensions 0.25 --samples 20001 --batches 20 --json --overwrite"
    alone, divided = (
        json.loads(dnaspde(f"{line} --ensembles {groups}", ranks=ranks, cwd=tmp_path).out)["rows"]
        for ranks, groups in [(1, 1), (3, 2)]
    )
    for name in ("diagonal_error", "probed_error", "monte_carlo_error", "monte_carlo_std"):
        assert errors(divided, name) == pytest.approx(errors(alone, name), abs=1e-9)
    for row in alone:
        assert abs(row["monte_carlo_error"] - row["diagonal_error"]) < 4 * row["monte_carlo_noise"]
        assert 0.3 < row["monte_carlo_std"] / row["monte_carlo_noise"] < 2


@pytest.mark.slow
def test_the_verdict_names_a_rival_that_wins():
    study = compare(cells=[32], extensions=[0, 0.5], methods=["dna", "robin", "neumann"], tol=0.01)
    for row in study.rows:
        row["seconds_per_sample"] = row["unknowns"] * (4 if row["method"] == "dna" else 1)
    assert "cheapest within tol=0.01 is robin + 0.5" in study.verdict
    assert "that beats dna + 0.5" in study.verdict
    study.plan["tol"] = 1e-6
    assert "no method meets" in str(study).splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "options"),
    [
        (lambda: jiggled(l_shape(10, SELF)), {}),
        (lambda: MESHES / "hexagon.geo", {"cell_sizes": [0.1]}),
        (lambda: (1, 1, 0.5), {"cells": [4]}),
    ],
)
def test_other_domains_are_compared(domain, options):
    study = compare(domain(), Matern(nu=1.5, length=0.4), extensions=[0, 0.4], **options)
    found = {key[1:]: error for key, error in errors(study.rows, "probed_error").items()}
    assert found["embed", 0] <= 0.02 < 1 < found["neumann", 0]
    assert found["collar", 0] < found["robin", 0]
    assert found["neumann-graded", 0.8] < found["neumann", 0] / 5


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["study", "study-{}"])
def test_a_study_of_the_released_default_methods_goes_on_with_those(tmp_path, folder):
    options = {"cells": [4], "extensions": [0, 0.25], "output": tmp_path / folder}
    begun = compare(methods=["dna", "neumann", "robin", "neumann-graded", "embed"], **options)
    assert compare(**options).rows == begun.rows


@pytest.mark.slow
def test_an_interrupted_study_resumes_from_its_finished_rows(tmp_path):
    line, record = (
        "compare --cells 8,16,24 --methods dna,robin -o out",
        tmp_path / "out/compare.json",
    )
    command = python_command("-m", "dnaspde", *line.split())
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment(), stderr=subprocess.DEVNULL
    ) as job:
        while not record.exists() and job.poll() is None:
            time.sleep(0.01)
        job.send_signal(signal.SIGKILL)
    before = json.loads(record.read_text())["rows"]
    after = json.loads(dnaspde(f"{line} --json", ranks=2, cwd=tmp_path).out)["rows"]
    assert 0 < len(before) < len(after) == len(errors(after)) == 18
    assert after[: len(before)] == before
    assert "another study" in dnaspde(f"{line} --nu 2", cwd=tmp_path, code=2).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": [0]}, "cells must be"),
        ({"cells": 8}, "must be a list"),
        ({"methods": ["best"]}, "method must be one of"),
        ({"extensions": [np.nan]}, "extension must be"),
        ({"samples": 10}, "cannot fill 40 batches"),
        ({"domain": MESHES / "L.geo", "cells": [8]}, "cells are for a box"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        compare(**options)
