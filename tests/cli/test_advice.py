"""A message offers only what the command can do."""

import errno
import os

import pytest

from dnaspde.cli.commands import commands
from dnaspde.files.writers.formats import Format

PROBLEM = "grid:3x3 --nu 1 --length 2 --observations t.csv"


@pytest.fixture(autouse=True)
def with_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("x,y,value\n0.2,0.3,1\n0.7,0.6,1.5\n")


def error_of(line):
    with pytest.raises((ValueError, OSError)) as caught:
        commands.main(line.split(), standalone_mode=False)
    return str(caught.value)


@pytest.mark.parametrize(
    ("command", "name", "flags"),
    [
        ("krige", "a.npz", "--overwrite"),
        ("sample", "a.csv", "--overwrite"),
        ("sample", "a.npz", "--overwrite or --resume"),
    ],
)
def test_a_file_that_exists_is_offered_for_resuming_only_if_it_can_be(
    tmp_path, command, name, flags
):
    (tmp_path / name).write_text("old")
    assert error_of(f"{command} {PROBLEM} -o {name}").endswith(f"pass {flags}.")


def test_only_samples_are_offered_for_resuming_after_a_failure(monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space")

    monkeypatch.setattr(Format, "export", fail)
    assert error_of(f"krige {PROBLEM} -o a.csv") == "Cannot write a.csv: No space."
    assert error_of(f"sample {PROBLEM} -o b.csv").endswith("with --resume.")
    assert error_of(f"sample {PROBLEM} -o b.csv").endswith("--overwrite or --resume.")


def test_krige_writes_no_overflow():
    assert "not finite" in error_of(f"krige {PROBLEM} --lognormal --sigma 1000 -o a.csv")
    assert os.listdir() == ["t.csv"]
