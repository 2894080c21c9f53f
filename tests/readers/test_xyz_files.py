import dataclasses
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pl_orm._readers import read_xyz
from pl_orm._readers.xyz import ELEMENTS

WATER = Path(__file__).parent / "samples" / "water.xyz"
BOHR = 0.529177210544  # in ångström, CODATA 2022
ATOMS = "Li 0.0 0.0 0.0\nH 0.5 -0.25 1.5\n"
POSITIONS = np.array([[0, 0, 0], [0.5, -0.25, 1.5]])


def test_the_sample_agrees_with_pennylane(tmp_path):
    symbols, coordinates = qml.qchem.read_structure(str(WATER), outpath=tmp_path)
    geometry = read_xyz(WATER)
    assert geometry.symbols == tuple(symbols)
    np.testing.assert_allclose(geometry.coordinates.ravel(), coordinates, rtol=1e-8)
    assert qml.qchem.Molecule(geometry.symbols, geometry.coordinates).n_electrons == 10


def test_a_geometry_is_a_frozen_value(write):
    geometry = read_xyz(WATER)
    assert len({geometry, read_xyz(WATER), read_xyz(write(ATOMS))}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        geometry.symbols = ()
    with pytest.raises(ValueError, match="read-only"):
        geometry.coordinates[0, 0] = 1


def test_atomic_numbers_agree_with_pennylane():
    numbers = {symbol: number for number, symbol in enumerate(ELEMENTS, start=1)}
    assert numbers == qml.qchem.basis_data.atomic_numbers


HEADS = [
    *["", "2\n", "2\n\n", "LiH at 1.6 Å\n", "A title\n\n2\nLiH\n", "2\n7\n", "2\n0 1\n"],
    *["2\n-7.8 0.1 0.2 0.3\n", "2\nE = -7.86 a.u.\n", '2\n5" of Au\n', "2 atoms\n# note\n"],
    *["2\nr = 3.0 bohr, units=angstrom\n", '2\nProperties=species:S:1:pos:R:3 pbc="F F F"\n'],
    *["2\nSaved at 3:15 pm\n", "2\nenergy units: a.u.; coordinates in Å\n"],
]
BODIES = [
    "3 0 0 0\n1 .5 -.25 1.5",
    "LI1\t0\t0 0\n\n  h2  5.0D-1\xa0−0.25 +1.5 # note",
    "Li 0,0 0,0 0,0\nH 0,5 -0,25 1,5",
    "2;;;\nLiH;;;\nLi;0;0;0\n;;;\nH;0,5;-0,25;1,5",
    '3,0.0,0.0,0.0\n"H", "0.5", -0.25, 1.5',
    "Li 0.0 0.0 0.0 0.4 ion\nH 0.5 -0.25 1.5 -0.4",
    "z,y,x (Å),Element\n0,0,0,Li\n1.5,-0.25,0.5,H",
    "element charge x y z\nLi 3.0 0 0 0\nH 1.0 0.5 -0.25 1.5",
]


@pytest.mark.parametrize("content", [head + ATOMS for head in HEADS] + BODIES)
def test_every_form_gives_the_same_geometry(write, content):
    geometry = read_xyz(write(content))
    assert geometry.symbols == ("Li", "H")
    np.testing.assert_allclose(geometry.coordinates, POSITIONS / BOHR, rtol=1e-8)


@pytest.mark.parametrize(
    "comment",
    [
        *["units=bohr", "Bohr", "# LiH, Units: a.u.", "LiH, coordinates in atomic units"],
        "atom x(bohr) y(bohr) z(bohr)",
    ],
)
def test_a_file_in_bohr_is_not_converted(write, comment):
    np.testing.assert_array_equal(read_xyz(write(f"2\n{comment}\n{ATOMS}")).coordinates, POSITIONS)


@pytest.mark.parametrize(
    "comment",
    [
        *["LiH at 3.0 bohr", "r=3bohr", "LiH (a.u.)", "LiH AU", "units=nm", "not in bohr"],
        *["units=bohr units=angstrom", "converted from coordinates in bohr to angstrom"],
    ],
)
def test_a_doubtful_unit_is_refused(refusal, comment):
    refusal(read_xyz, f"2\n{comment}\n{ATOMS}", 2, "units=angstrom or units=bohr")


@pytest.mark.parametrize(
    "first", ["O 0 O 3", "O 0 0", "O", "O O.O O.O ?", "0 0 3", "Q 0 0 3", "O 0.0.1 0 3", "O0,0,3"]
)
def test_a_damaged_first_atom_is_not_taken_for_a_title(refusal, first):
    refusal(read_xyz, f"{first}\n{ATOMS}", 1, "not an element")


BAD = [
    ("", None, "no atoms"),
    (f"3\nLiH\n{ATOMS}", 1, "count is 3, but 2"),
    (f"1\n{ATOMS}", 1, "count is 1, but 2"),
    (f"2\na\n{ATOMS}2\nb\n{ATOMS}", 5, "second frame"),
    (ATOMS + "H 0.5 -0.25 1.55", 3, "within 0.1 Å of the atom on line 2"),
    (ATOMS + "Xx 0 0 3", 3, "'Xx' is not an element"),
    (ATOMS + "119 0 0 3", 3, "'119' is not an element"),
    (ATOMS + "H 0 0", 3, "three coordinates"),
    (ATOMS + "H;0;;1;2", 3, "three coordinates"),
    (ATOMS + "H 0 0 nan", 3, "finite"),
    (ATOMS + "H 0 0 (3.5)", 3, "minus sign"),
    (ATOMS + "H 0 0 3j", 3, "complex"),
    (ATOMS + "H 0 0 1,234.5", 3, "thousands"),
    (ATOMS + "H 0 0 1 234.5", 3, "4 numbers"),
    (ATOMS + "H 0 0 3 H 0 0 4", 3, "one atom a line"),
    ("H 0 0 0\nH 0 0 1,234", 2, "thousands"),
    ("H,0,0,0,0,0,0\nH,0,5,0,0,0,74", 1, "unclear which numbers"),
    ("Li 3.0 0.0 0.0 0.0\nH 1.0 0.0 0.0 1.6", 1, "unclear which numbers"),
    ("Li 0 0.0 0.0 0.0\nH -1 0.0 0.0 1.6", 1, "unclear which numbers"),
    (f"2\nProperties=species:S:1:forces:R:3:pos:R:3\n{ATOMS}", 2, "species and pos"),
    (f"1001\n\n{ATOMS}", 1, "1,000 atoms"),
    ("H 0 0 0\n" * 2000, 1001, "1,000 atoms"),
]


@pytest.mark.parametrize(("content", "line", "cause"), BAD, ids=lambda value: str(value)[:40])
def test_a_bad_file_is_refused(refusal, content, line, cause):
    refusal(read_xyz, content, line, cause)


@given(
    atoms=st.lists(
        st.tuples(st.integers(1, 118), st.floats(-9, 9), st.floats(-9, 9)), min_size=1, max_size=6
    ),
    separator=st.sampled_from([" ", "\t", ";", "\xa0"]),
    mark=st.sampled_from(".,"),
    name=st.sampled_from([str, lambda number: ELEMENTS[number - 1].upper()]),
    counted=st.booleans(),
)
def test_round_trip(write, atoms, separator, mark, name, counted):
    positions = [(x, y, float(z)) for z, (_, x, y) in enumerate(atoms)]
    lines = [
        separator.join([name(number), *map(repr, position)]).replace(".", mark)
        for (number, _, _), position in zip(atoms, positions, strict=True)
    ]
    geometry = read_xyz(write(f"{len(atoms)}\n\n" * counted + "\n".join(lines)))
    assert geometry.symbols == tuple(ELEMENTS[number - 1] for number, _, _ in atoms)
    np.testing.assert_allclose(geometry.coordinates * BOHR, positions, rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize("symbol", ["Au", "AU", "au", "Pm", "PM"])
def test_an_element_is_not_taken_for_a_unit(write, symbol):
    geometry = read_xyz(write(f"{symbol} 0 0 1\n{symbol}2 0 0 3"))
    assert geometry.symbols == (symbol.capitalize(),) * 2
    assert geometry.coordinates[0, 2] == pytest.approx(1 / BOHR)
