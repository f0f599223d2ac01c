import json
from subprocess import PIPE, Popen

import numpy as np
import pytest
from matplotlib.image import imread

from tests.programs import MESHES, dnaspde, python_command


@pytest.mark.slow
def test_the_report_says_how_wrong_where_and_why(tmp_path):
    line = f"check {MESHES}/L.geo --cell-size 0.08 --nu 1 --length 0.3 --method dna"
    done = dnaspde(f"{line} --json --plot a.png", ranks=2, cwd=tmp_path)
    report = json.loads(done.out)
    assert report["max_error"] == pytest.approx(1, abs=0.1)  # π/θ - 1 in a right angle
    assert (report["cause"], report["meets_tol"]) == ("boundary", False)
    assert set(np.round(report["where"][0], 9)) <= {0, 0.8, 1.6}
    assert done.err.count("warning:") == 1
    assert (np.ptp(imread(tmp_path / "a.png")[..., :3], axis=2) > 0.2).mean() > 0.005


@pytest.mark.parametrize("domain", ["box:12x12 --space DG0", "grid:20x10"])
def test_auto_says_which_method_and_why(domain):
    out = dnaspde(f"check {domain} --nu 1 --length 0.3").out
    assert "\nwhy " in out
    assert "within tol" in out.split("\nerror ")[1].splitlines()[0]


def test_a_reader_that_has_gone_is_no_crash():
    command = python_command("-m", "dnaspde", "check", "box:8x8", "--nu=1", "--length=0.3")
    with Popen(command, stdout=PIPE, stderr=PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 1)
