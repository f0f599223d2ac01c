"""Nastran decks: every way of writing a card gives the same mesh, and no element is passed over."""

import numpy as np
import pytest

from dnaspde import read_mesh
from tests.meshing import measure

CORNERS = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (2, 0), (2, 3), (0, 3))]
GRIDS = "".join(f"GRID,{k},,{x}.,{y}.,{z}.\n" for k, (x, y, z) in enumerate(CORNERS, 1))
BRICK = "CHEXA,1,7,1,2,3,4,5,6\n,7,8\n"


def fixed(first, *fields, width=8, mark=""):
    return f"{first:8}{''.join(f'{each:>{width}}' for each in fields):64}{mark}\n"


@pytest.fixture
def deck(tmp_path):
    def read(text, **options):
        (tmp_path / "a.bdf").write_text(text)
        return read_mesh(tmp_path / "a.bdf", **options)

    return read


@pytest.mark.parametrize(
    "brick",
    [
        BRICK,
        "chexa,1,7,1,2,3,4,5,6,+A $ a comment, with a comma\n+A,7,8\n",
        "CHEXA\t1\t7\t1\t2\t3\t4\t5\t6\n\t7\t8\n",
        fixed("CHEXA", 1, 7, *range(1, 7)) + fixed("", 7, 8),
        fixed("CHEXA", 1, 7, *range(1, 7), mark="+B") + fixed("+B", 7, 8),
        "".join(
            fixed(*line, width=16)
            for line in (("CHEXA*", 1, 7, 1, 2), ("*", 3, 4, 5, 6), ("*", 7, 8))
        ),
    ],
)
def test_every_way_of_writing_a_card_gives_the_same(deck, brick):
    skin = "CQUAD4,2,9,1,2,3,4,30.0\n"
    mesh = deck(f"SOL 101\nCEND\nBEGIN BULK\n{GRIDS}{skin}{brick}PSOLID,7,1\nENDDATA\n")
    assert measure(mesh) == pytest.approx(6)
    assert len(mesh.boundary_groups[9]) == 1


def test_numbers_in_nastrans_own_forms(deck):
    mesh = deck("GRID,1,,-1.5-3\nGRID*,2,,2.0D0,0.\n*,0.\nGRID,3,,.7+1\nCROD,1,1,1,2\nCONROD,2,2,3")
    assert np.sort(mesh.geometry.x[:, 0]).tolist() == [-0.0015, 2, 7]


@pytest.mark.parametrize(
    ("system", "coordinates", "expected"),
    [
        ("CORD2R", "1.,2.,3.", (8, 1, 3)),
        ("CORD2C", "2.,90.,3.", (8, 0, 3)),
        ("CORD2S", "2.,90.,180.", (10, -2, 0)),
    ],
)
def test_a_node_may_lie_in_a_system_that_lies_in_another(deck, system, coordinates, expected):
    shifted = "CORD2R,4,,10.,0.,0.,10.,0.,1.\n,11.,0.,0.\n"
    turned = f"{system},5,4,0.,0.,0.,0.,0.,1.\n,0.,1.,0.\n"
    nodes = f"GRDSET,,5\nGRID,1,0,0.,0.,0.\nGRID,2,,{coordinates}\n"
    mesh = deck(f"{nodes}{turned}{shifted}CBAR,1,1,1,2,0.,0.,1.\n")
    assert np.allclose(mesh.geometry.x.sum(axis=0), expected)


def test_a_file_may_be_included_and_springs_are_named(deck, tmp_path):
    (tmp_path / "grids.dat").write_text(GRIDS)
    with pytest.warns(UserWarning, match="CBUSH, CONM2 were left out"):
        mesh = deck(f"INCLUDE 'gri\n  ds.dat'\n{BRICK}CBUSH,2,1,1,2\nCONM2,3,1\n", region=7)
    assert measure(mesh) == pytest.approx(6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{GRIDS}{BRICK}=,*1,=,*1", "replication"),
        (f"{GRIDS}{BRICK}CHEX20,2,1,1,2", "'CHEX20' is not supported"),
        (f"{GRIDS}{BRICK}CWEDGE,2,1,1,2", "'CWEDGE' is not supported"),
        (f"{GRIDS}CHEXA,1,7,1,2,3,4,5,6", "CHEXA 1 lacks some of its nodes"),
        (f"{GRIDS}CHEXA,1,7,1,2,3,4,5,6,+A\n+B,7,8", r"continuation \+B does not follow"),
        (f"BEGIN BULK\n{GRIDS}{BRICK}", "cut short"),
        (f"BEGIN BULK\n{GRIDS}{BRICK}BEGIN SUPER=1\nENDDATA", "superelements"),
        (f"{GRIDS}{BRICK}GRID,9,5", "its system 5"),
        (f"{GRIDS}{BRICK}GRID,9,,one", "GRID,9,,ONE has a field that is no number"),
        ("INCLUDE 'a.bdf'", "in a circle"),
    ],
)
def test_what_is_not_followed_is_refused_by_name(deck, text, message):
    with pytest.raises(ValueError, match=message):
        deck(text)


def test_a_blank_property_has_its_elements_number(deck):
    text = f"{GRIDS}CTRIA3,4,5,1,2,3\nCTRIA3,5,,1,3,4\nCTRIA3,6,,1,2,5\nPSHELL,5,1\n"
    assert measure(deck(text, region=5)) == pytest.approx(6)
    assert measure(deck(text, region=0)) == pytest.approx(1)
