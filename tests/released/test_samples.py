"""A seed gives the numbers that it gave when its method was released."""

import json

import numpy as np
import pytest

from dnaspde.core.random.streams import STREAM_NAME, NormalStreams
from tests.released.problems import PINNED, PROBLEMS, fingerprint

SAMPLES = json.loads(PINNED.read_text())


def test_every_problem_is_pinned_and_none_was_dropped():
    assert set(SAMPLES) == set(PROBLEMS)


def marks_of(name):
    is_serial = name.startswith(("grid", "points"))
    return [pytest.mark.parallel] * (not is_serial) + [pytest.mark.slow] * (name == "embed-fe, 3D")


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks_of(name)) for name in PROBLEMS])
def test_a_seed_keeps_its_samples(name):
    assert fingerprint(name) == pytest.approx(SAMPLES[name], rel=0, abs=1e-6)


@pytest.fixture(params=["C", "NumPy"])
def either_generator(request, monkeypatch):
    if request.param == "NumPy":
        monkeypatch.setattr("dnaspde.core.random.streams.load_kernel", lambda *_, **__: None)


@pytest.mark.usefixtures("either_generator")
@pytest.mark.parametrize(
    ("seed", "index", "stream", "start", "normals"),
    [
        (0, 0, 0, 0, ["0x1.2f737f15296c6p-1", "-0x1.7486eb9835b64p+0", "-0x1.f07dd663e30b3p-2"]),
        (
            7,
            3,
            2,
            16383,
            ["-0x1.422560897d7e5p-5", "0x1.f1bce8ed56b26p-1", "-0x1.75cde4db5d8fep+0"],
        ),
        (2**70 + 1, 2**40, 1, 10**6, ["-0x1.07f11b01508e3p+1", "-0x1.0b81961def543p+1"]),
    ],
)
def test_the_generator_keeps_its_first_normals_exactly(seed, index, stream, start, normals):
    positions = range(start, start + len(normals))
    found = NormalStreams(seed).rows(range(index, index + 1), [positions], stream)[0]
    assert found.tolist() == [float.fromhex(text) for text in normals]
    assert STREAM_NAME == "philox-sfc64-ziggurat-1"


@pytest.mark.usefixtures("either_generator")
def test_the_generator_keeps_its_rare_normals():
    """One in 700 comes from the table of the tails, through a logarithm that libraries round."""
    normals = NormalStreams(7).rows(range(1), [range(10**5)])[0]
    assert normals @ np.cos(np.arange(10**5)) == pytest.approx(-217.18881127250066, abs=1e-9)
    assert normals[75509] == pytest.approx(4.470877923117601, abs=1e-13)
