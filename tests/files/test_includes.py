"""Files and items that name each other are read or refused, however often they do so."""

import pytest

from dnaspde import read_mesh
from tests.meshing import measure

DECKS = {
    "inp": ("*Node\n1,0,0\n2,2,0\n3,0,3\n*Element,type=CPS3\n1,1,2,3\n", "*Include, input={}\n"),
    "bdf": ("GRID,1\nGRID,2,,2.\nGRID,3,,0.,3.\nCTRIA3,1,1,1,2,3\n", "INCLUDE '{}'\n"),
}


def nested(folder, ending, depth, repeats):
    """The first file has the mesh, and each names the next so many times."""
    mesh, include = DECKS[ending]
    for level in range(depth):
        text = include.format(f"{level + 1}.{ending}") * repeats
        (folder / f"{level}.{ending}").write_text(text if level else mesh + text)
    (folder / f"{depth}.{ending}").write_text("\n")
    return folder / f"0.{ending}"


@pytest.mark.parametrize("ending", DECKS)
def test_includes_may_be_deep_or_repeated_but_not_without_bound(tmp_path, ending):
    assert measure(read_mesh(nested(tmp_path, ending, 30, 1))) == pytest.approx(3)
    assert measure(read_mesh(nested(tmp_path, ending, 3, 10))) == pytest.approx(3)
    with pytest.raises(ValueError, match="repeat each other"):
        read_mesh(nested(tmp_path, ending, 12, 10))
    with pytest.raises(ValueError, match="more than 100 deep"):
        read_mesh(nested(tmp_path, ending, 120, 1))


def test_selections_that_each_name_the_next_twice_are_read(tmp_path):
    """Start 0, stride 1 and count 3, selected from themselves, stay what they are."""
    items = '<DataItem Name="0" NumberType="Int" Dimensions="3">0 1 3</DataItem>'
    for level in range(60):
        earlier = f"""<DataItem Reference="/Xdmf/Domain/DataItem[@Name='{level}']"/>"""
        items += f'<DataItem Name="{level + 1}" ItemType="HyperSlab">{earlier * 2}</DataItem>'
    (tmp_path / "a.xdmf").write_text(
        f'<Xdmf><Domain>{items}<Grid><Topology Type="Triangle">{earlier}</Topology>'
        '<Geometry Type="XY"><DataItem Dimensions="4 2">0 0 2 0 9 9 0 3</DataItem></Geometry>'
        "</Grid></Domain></Xdmf>"
    )
    assert measure(read_mesh(tmp_path / "a.xdmf")) == pytest.approx(3)
