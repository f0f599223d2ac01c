import time
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx

from dnaspde import Grid, GridField, Matern, MeshField, lognormal, transform
from dnaspde.core.reporting import note_stage
from dnaspde.runs import progress

MODEL = Matern(nu=1, length=0.2)


def shown(thing):
    rows = ElementTree.fromstring(thing._repr_html_())
    return {row[0].text: row[-1].text for row in rows}


def test_a_notebook_shows_what_a_field_is():
    field = MeshField(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8), MODEL, mean=3)
    lines = shown(field)
    assert lines["domain"] == "128 triangle cells, 81 unknowns"
    assert (lines["model"], lines["method"], lines["mean"]) == (str(MODEL), "embed", "3")
    assert lines["why"] == field.reason
    assert f"{field.check().max_error:.2g}" in shown(field.check())["error"]

    kriged = field.condition([(0.5, 0.5), (0.25, 0)], [1, 2], trend="constant")
    assert shown(kriged)["data"] == "conditioned on 2 values, with a constant trend"
    assert shown(field.karhunen_loeve(modes=3))["kept"].startswith("3 modes, with ")
    assert shown(transform(lognormal(field), lambda u: u))["values"] == "<lambda>(lognormal(u))"


def test_a_field_prints_as_one_line():
    assert repr(GridField(Grid((9, 9)), MODEL)) == f"<GridField: 81 points; {MODEL}; dna>"


def test_only_a_slow_set_up_shows_its_stages(monkeypatch, capsys):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    for seconds, is_shown in [(1e6, False), (0, True)]:
        monkeypatch.setattr(progress, "QUIET_SECONDS", seconds)
        with progress.showing_stages(MPI.COMM_SELF):
            MeshField(mesh, MODEL, method="dna", tol=1)
        assert (" s: factorising a matrix of 81 unknowns\n" in capsys.readouterr().err) == is_shown
    note_stage("after the set-up")
    assert capsys.readouterr().err == ""


def test_a_stage_that_began_early_is_shown_once_it_is_slow(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.2)
    printed = ""
    with progress.showing_stages(MPI.COMM_SELF):
        note_stage("meshing")
        while "meshing" not in printed:  # the test's time-out ends a failure
            time.sleep(0.05)
            printed += capsys.readouterr().err
    assert printed.startswith("setting up, ")
