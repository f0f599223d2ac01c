"""Abaqus and CalculiX decks: every keyword that makes or moves nodes is honoured or refused."""

import numpy as np
import pytest

from dnaspde import Matern, MeshField, read_mesh
from dnaspde.fem.mesh.geometry import Domain
from tests.meshing import measure

NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n5, 2, 0\n6, 2, 1\n"
CELLS = "*Element, type=CPS4, elset=Soil\n1, 1, 2, 3, 4\n2, 2, 5, 6, 3\n"
SQUARES = NODES + CELLS
TRIANGLE = "*Element, type=CPS3\n1, 1, 2, 3\n"
LINE = "*Node\n1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 0, 5\n"


@pytest.fixture
def deck(tmp_path):
    def read(text, **options):
        (tmp_path / "a.inp").write_text(text, newline="")
        return read_mesh(tmp_path / "a.inp", **options)

    return read


@pytest.mark.parametrize(
    ("text", "size", "highest"),
    [
        (LINE + "*Element, type=B22\n1, 1, 2, 3\n", 2, [2]),
        (LINE + "*Element, type=T2D3\n1, 1, 2, 3\n", 2, [2]),
        (LINE + "*Element, type=B31\n1, 1, 3, 4\n", 2, [2]),
        (LINE + "*Element, type=B32\n1, 1, 2, 3, 4\n", 2, [2]),
        ("*Node, system=C\n1, 0, 0\n2, 2, 90\n3, 3, 180\n" + TRIANGLE, 3, [0, 2]),
        ("*System\n10, 5, 0\n" + SQUARES, 2, [12, 6]),
        ("*System\n1, 0, 0, 1, 1, 0\n" + SQUARES, 2, [1, 2]),
        ("*Node\n1,,\n2, 1.5D0,\n3,, 2.d0\n" + TRIANGLE, 1.5, [1.5, 2]),
        ("*Node\n1, 0, 0\n2, 3\n3, 0, 2, 0\n" + TRIANGLE, 3, [3, 2]),
        (
            f"*Part, name=P\n{SQUARES}*End Part\n*Instance, name=I, part=P\n,\n0,0,0,0,0,1,90\n",
            2,
            [0, 2],
        ),
        (SQUARES.replace("\n", "\r"), 2, [2, 1]),
        (NODES.replace("\n", "\r") + CELLS, 2, [2, 1]),
        (SQUARES.lower().replace(",", " , "), 2, [2, 1]),
    ],
)
def test_the_nodes_lie_where_the_deck_puts_them(deck, text, size, highest):
    mesh = deck(text)
    assert measure(mesh) == pytest.approx(size)
    assert Domain(mesh).bounds.high == pytest.approx(highest)


def test_includes_are_followed_but_not_in_a_circle(deck, tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES)
    assert measure(deck("*Include, input=nodes.txt\n" + CELLS)) == pytest.approx(2)
    with pytest.raises(ValueError, match="leads in a circle"):
        deck("*Include, input=a.inp\n" + SQUARES)


@pytest.mark.parametrize("keyword", ["Ngen", "Nfill", "Ncopy", "Nmap", "Elgen", "Elcopy"])
def test_a_keyword_that_generates_is_refused_by_name(deck, keyword):
    with pytest.raises(ValueError, match=f"{keyword.upper()} is not supported"):
        deck(f"{SQUARES}*{keyword}\n1, 2\n")


@pytest.mark.parametrize(
    ("cards", "count"),
    [
        ("*Surface, name=Top\nsoil, S3\n", 2),
        ("*Surface, type=node, name=Top\n4\n3\n", 1),
        ("*Nset, nset=A\n4, 3\n*Nset, nset=Top\na, 6\n", 2),
        ("*Nset, nset=Top, generate\n3, 4000000000000, 1\n", 3),
        ("*Element, type=T2D2, elset=Top\n9, 3, 4\n", 1),
        ("*Elset, elset=E\n2\n*Nset, nset=Top, elset=E\n", 3),
    ],
)
def test_sets_and_surfaces_become_groups(deck, cards, count):
    mesh = deck(SQUARES + cards)
    assert len(mesh.boundary_groups["Top"]) == count
    field = MeshField(mesh, Matern(nu=1, length=3), method="dna", groups=["TOP"], tol=100)
    assert "4 boundary conditions" in field.description


def test_a_set_of_an_instances_nodes_is_a_group(deck):
    instances = "".join(
        f"*Instance, name={name}, part=P\n{shift}, 0, 0\n*End Instance\n"
        for name, shift in (("A", 0), ("B", 5))
    )
    sets = "*Nset, nset=Left, instance=b\n1, 4\n"
    mesh = deck(f"*Part, name=P\n{SQUARES}*End Part\n*Assembly\n{instances}{sets}*End Assembly\n")
    domain = Domain(mesh)
    (facet,) = domain.boundary_points[np.isin(domain.boundary, mesh.boundary_groups["Left"])]
    assert facet[:, 0].tolist() == [5, 5]


def test_what_is_no_part_of_the_domain_is_left_out_with_a_notice(deck):
    extra = "*Element, type=CINPE4\n7, 5, 6, 3, 2\n*Element, type=SPRINGA\n8, 1, 6\n"
    with pytest.warns(UserWarning, match="CINPE4, SPRINGA were left out"):
        assert measure(deck(SQUARES + extra)) == pytest.approx(2)


def test_a_region_is_taken_alone(deck):
    text = SQUARES + "*Elset, elset=Clay\n2\n"
    assert Domain(deck(text, region="clay")).bounds.low.tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"no region 'sand'. It has: Soil, Clay"):
        deck(text, region="sand")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LINE + "*Element, type=B22\n1, 1, 2, 3\n2, 2, 3, 4\n", "a corner of one cell"),
        (NODES + TRIANGLE + "2, 1, 2, 4\n", "folded over its neighbour"),
        (
            NODES + "*Element, type=CPS4\n1, 1, 2, 3, 4\n2, 1, 5, 6, 4\n",
            "folded over its neighbour",
        ),
        (NODES + "7, 0, -1\n" + TRIANGLE + "2, 1, 2, 4\n3, 1, 2, 7\n", "three share a facet"),
    ],
)
def test_cells_that_dolfinx_must_not_see_are_refused(deck, text, cause):
    with pytest.raises(ValueError, match=cause):
        deck(text)


def test_instances_may_overlap(deck):
    instances = "".join(
        f"*Instance, name={name}, part=P\n{shift}, {shift}, 0\n*End Instance\n"
        for name, shift in (("Hub", 0), ("Shaft", 0.25))
    )
    with pytest.warns(UserWarning, match="two separate pieces lie in each other"):
        mesh = deck(f"*Part, name=P\n{SQUARES}*End Part\n{instances}")
    assert measure(mesh) == pytest.approx(4)


def test_a_keyword_line_may_go_on_after_a_comma(deck):
    text = NODES + CELLS.replace(", type", ",\n  type") + "*Nset, nset=S,\n generate\n1, 3, 1\n"
    assert len(deck(text).boundary_groups["S"]) == 1


def test_sets_of_one_name_stay_apart(deck):
    part = f"*Part, name=P\n{SQUARES}*Nset, nset=S\n1, 2, 5\n*End Part\n"
    assembly = "*Instance, name=I, part=P\n*End Instance\n*Nset, nset=S, instance=I\n1, 4\n"
    groups = deck(part + assembly).boundary_groups
    assert (len(groups["I.S"]), len(groups["S"])) == (2, 1)
    groups = deck(SQUARES + "*Nset, nset=S\n1, 2, 5\n*Surface, name=S\n1, S4\n").boundary_groups
    assert (len(groups["nodes.S"]), len(groups["S"])) == (2, 1)


def test_a_union_of_surfaces_is_a_group_and_a_rigid_tool_no_domain(deck):
    surfaces = "*Surface, name=A\n1, S1\n*Surface, name=B\n2, S2\n"
    union = "*Surface, name=U, combine=union\nA, B\n"
    tool = "*Node\n7, 0, 0, 1\n*Element, type=R3D3\n9, 1, 2, 7\n"
    with pytest.warns(UserWarning, match="R3D3 were left out"):
        mesh = deck(SQUARES + surfaces + union + tool)
    assert (measure(mesh), len(mesh.boundary_groups["U"])) == (pytest.approx(2), 2)


def test_keywords_parameters_and_values_may_be_cut_short(deck, tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES.replace("*Node", "*Nod, ns=All"))
    part = (
        "*Part, n=P\n*Sys\n10, 0, 0\n*Incl, inp=nodes.txt\n*Element, type=CPS4\n1, 1, 2, 3, 4\n"
        "*Elem, ty=CPS4, el set=Clay\n2, 2, 5, 6, 3\n*Els, els=Both,\n gen\n1, 3, 1\n"
        "*Surf, na=Top, ty=elem\nBoth, S3\n*Surf, na=Left, ty=no\n1\n4\n*End P\n"
    )
    instance = '*Inst, na="A b", pa=P\n0, 5, 0\n*End Inst\n*Ns, ns=Foot\n"A b".1, "A b".2\n*End\n'
    mesh = deck(part + instance)
    assert Domain(mesh).bounds.high.tolist() == [12, 6]
    counts = [len(mesh.boundary_groups[name]) for name in ("All", "Top", "Left", "Foot")]
    assert counts == [6, 2, 1, 1]
    assert measure(deck(part + instance, region="Both")) == pytest.approx(2)
    assert measure(deck(part + instance, region="Clay")) == pytest.approx(1)
    sector = "*Nodes, sys=C\n1, 0, 0\n2, 2, 90\n3, 3, 180\n*Node Print, nset=A\nU\n"
    assert measure(deck(sector + TRIANGLE)) == pytest.approx(3)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("*El, type=CPS3\n3, 1, 2, 3\n", r"\*EL is too short"),
        ("*Nset, nset=A, in=B\n1\n", "may be INSTANCE or INTERNAL"),
        ("*Elg\n1, 2\n", "ELGEN is not supported"),
        ("*Include, more.inp\n", "does not begin with INPUT"),
    ],
)
def test_a_word_that_cannot_be_followed_is_not_passed_over(deck, cards, message):
    with pytest.raises(ValueError, match=message):
        deck(SQUARES + cards)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "lines",
    [
        "1, 1, 2, 3, 4, 0, 0\n2, 2, 5, 6, 3, 0, 0, 0,\n",
        "1, 1, 2,\n3, 4\n2, 2, 5, 6,\n3, 0\n",
    ],
)
def test_an_element_may_go_on_over_lines_and_end_in_zeros(deck, lines):
    mesh = deck(f"{NODES}*Element, type=CPS4\n{lines}")
    assert (measure(mesh), list(mesh.source.cell_numbers)) == (pytest.approx(2), [1, 2])


def test_spare_numbers_are_no_further_element(deck):
    """The line's last four numbers would make a sound triangle."""
    with pytest.warns(UserWarning, match="CPS3 elements list more than their 3 nodes"):
        mesh = deck(f"{NODES}*Element, type=CPS3\n1, 1, 2, 3, 2, 1, 3, 4\n")
    assert measure(mesh) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("*Element, type=CPS4\n7, 1, 2, 3\n8, 4, 2, 5, 6, 3\n", "number 7 lacks nodes"),
        ("*Element, type=COH2D4, offset=2\n1, 1, 2\n2, 2, 5\n", "OFFSET is not supported"),
    ],
)
def test_an_element_takes_no_nodes_from_the_next(deck, cards, message):
    with pytest.raises(ValueError, match=message):
        deck(NODES + cards)


def test_each_cell_may_have_a_card_and_a_set_of_its_own(deck):
    count = 60
    nodes = "".join(f"{1 + k}, {k // 2}, {k % 2}\n" for k in range(2 * count + 2))
    cells = "".join(
        f"*Element, type=CPS4, elset=All\n{900 - k}, {2 * k + 1}, {2 * k + 3}, {2 * k + 4}, "
        f"{2 * k + 2}\n*Elset, elset=E{k}\n{900 - k}\n"
        for k in range(count)
    )
    text = f"*Node\n{nodes}{cells}*Elset, elset=Some, generate\n880, 2000, 7\n"
    assert measure(deck(text, region="All")) == pytest.approx(count)
    assert Domain(deck(text, region="E41")).bounds.low.tolist() == [41, 0]
    assert list(deck(text, region="Some").source.cell_numbers) == [894, 887, 880]


def test_sets_that_each_name_the_last_twice_do_not_multiply(deck):
    sets = "".join(f"*Elset, elset=E{k + 1}\nE{k}, E{k}\n" for k in range(60))
    assert measure(deck(f"{SQUARES}*Elset, elset=E0\n2\n{sets}", region="E60")) == pytest.approx(1)


def test_a_set_that_is_named_too_early_is_noticed(deck):
    with pytest.warns(UserWarning, match="before any card defines them: SOIL"):
        deck(f"{NODES}*Elset, elset=All\nSoil\n{CELLS}")


@pytest.mark.parametrize(("label", "heights"), [("E1", [0, 0]), ("S3", [0, 0]), ("S1", [])])
def test_a_shells_edges_have_abaquss_labels_or_calculixs(deck, label, heights):
    mesh = deck(f"{SQUARES.replace('CPS4', 'S4R')}*Surface, name=A\n1, {label}\n")
    domain = Domain(mesh)
    facets = domain.boundary_points[np.isin(domain.boundary, mesh.boundary_groups.get("A", []))]
    assert facets[..., 1].ravel().tolist() == heights


@pytest.mark.parametrize(
    ("cards", "word", "line"),
    [("*Node", "<w>", "7, <w>, 0"), ("*Element, type=CPS3", "1.5+", "3, 1, 1.5+, 2")],
)
def test_what_is_no_number_is_quoted_with_its_line(deck, cards, word, line):
    with pytest.raises(ValueError, match="not a number") as caught:
        deck(f"{SQUARES}{cards}\n8, 1.d0, 2, 3\n{line}\n")
    assert f"holds {word!r}" in str(caught.value)
    assert repr(line) in str(caught.value)
