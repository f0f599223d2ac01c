import os
import re
import subprocess

import pytest

from tests.programs import ROOT, python

pytestmark = pytest.mark.slow


def printed(name, folder):
    done = python(ROOT / "examples" / f"{name}.py", ranks=2, cwd=folder)
    assert (folder / f"{name}.png").stat().st_size > 10000
    return [float(number) for number in re.findall(r"\d+\.\d+(?:e.\d+)?", done.out)]


def test_darcy_flow_has_an_outflow_between_its_bounds_and_small_level_differences(tmp_path):
    outflow, error, *variances = printed("darcy_multilevel", tmp_path)
    # By duality the outflows Q and 1/Q have one law, so E[Q] ≥ 1; and Q ≤ the mean of exp(u).
    assert 1 - 4 * error < outflow < 1.65 + 4 * error
    assert all(finer < coarser / 3 for coarser, finer in zip(variances, variances[1:]))  # noqa: RUF007


def test_the_inversion_moves_towards_the_truth(tmp_path):
    accepted, error = printed("pcn_inversion", tmp_path)
    assert 0.1 < accepted < 0.6
    assert error < 0.6  # the prior's mean has 1


def test_the_layers_pass_through_the_logs(tmp_path):
    (misfit,) = printed("layered_conditioning", tmp_path)
    assert misfit < 4 * 0.05


def test_the_river_has_the_models_variance_up_to_its_banks(tmp_path):
    assert printed("river_channel", tmp_path) == [1, 1]


def test_a_neumann_prior_overstates_the_uncertainty_on_the_boundary(tmp_path):
    error, deviation, _, neumann_deviation = printed("laplace_poisson", tmp_path)
    assert deviation < 0.5 < neumann_deviation  # the model's σ, which data can only lower
    assert 0.5 < error / deviation < 1.5  # the boundary holds about ten independent values


def test_sobol_points_agree_with_monte_carlo_and_beat_it(tmp_path):
    sobol, sobol_error, plain, plain_error = printed("darcy_sobol", tmp_path)
    assert abs(sobol - plain) < 4 * (sobol_error**2 + plain_error**2) ** 0.5
    assert sobol_error < plain_error / 2


@pytest.mark.parametrize(
    ("variables", "flags", "ranks", "ensembles"),
    [({}, [], 6, 6), ({"SLURM_NTASKS": "5"}, [], 5, 5), ({}, ["--ensembles", "2"], 6, 2)],
)
def test_the_slurm_job_counts_its_ranks(tmp_path, variables, flags, ranks, ensembles):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    job = {"SLURM_JOB_NUM_NODES": "2", "SLURM_NTASKS_PER_NODE": "3", **variables}
    line = subprocess.check_output(
        ["bash", ROOT / "examples/slurm.sh", "grid:3x3", *flags],
        env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", **job},
        text=True,
    )
    assert f"--ntasks={ranks} " in line
    assert re.findall(r"--ensembles (\d+)", line)[-1] == str(ensembles)  # the last one counts
