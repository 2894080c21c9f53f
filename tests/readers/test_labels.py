"""A label before the first term never costs that term."""

import numpy as np
import pennylane as qml
import pytest
from readers.test_hamiltonian_files import EXPECTED, terms

from pl_orm._readers import read_hamiltonian

LABELS = [
    *["Qubit Hamiltonian: ", "The Hamiltonian is ", "op = ", "op=", "qubit_op = ", "H2 = "],
    *["Hamiltonian ", "Result ", "Out[3]: ", ">>> ", "Hamiltonian of H2 at 0.74 Å: "],
    *["INFO:root:", "INFO:chem.jw:The Hamiltonian is ", "[12:30:01] ", "2025-01-31 12:30:01 "],
    *["2025-01-31 12:30:01,123 - model - INFO - ", "2025-01-31T12:30:01.123 | INFO | "],
    *["Run #3: ", "Гамильтониан: ", "A title\nIsing model: "],
]
SUMS = [
    "(-0.5+0j) [] +\n(0.25+0j) [X0 Y2] +\n(-2-0j) [Z1]",
    "0.25 [X0 Y2] +\n-0.5 [] +\n-2 [Z1]",
    "-0.5 * I(0) + 0.25 * (X(0) @ Y(2)) + -2 * Z(1)",
    "-0.5 + 0.25*X0*Y2\n- 2*Z1",
    "-2 IZI\n+ 0.25 XIY\n- 0.5 III",
    "(\n    -0.5 * I(0)\n  + 0.25 * (X(0) @ Y(2))\n  + -2 * Z(1)\n)",
    '{"III": -0.5,\n"XIY": 0.25, "IZI": -2}',
    "SparsePauliOp(['III', 'YIX', 'IZI'],\n    coeffs=[-0.5 +0.j,  0.25+0.j, -2.  +0.j])",
]


@pytest.mark.parametrize("label", LABELS)
def test_the_ground_energy_keeps_its_constant(write, label):
    path = write(f"{label}(-0.8+0j) [] +\n(0.3+0j) [Z0] +\n(0.4+0j) [X0]\n")
    assert np.linalg.eigvalsh(qml.matrix(read_hamiltonian(path)))[0] == pytest.approx(-1.3)


@pytest.mark.parametrize("label", LABELS)
def test_any_label_goes_with_any_printed_form(write, label):
    for content in SUMS:
        assert terms(write(label + content)) == EXPECTED, content


@pytest.mark.parametrize(
    "content",
    [
        "Hamiltonian: -0.5 III\n0.25 XIY\n-2 IZI",
        "The Hamiltonian is - 0.5 III\n0.25 XIY\n-2 IZI",
        "Hamiltonian: III,-0.5\nXIY,0.25\nIZI,-2",
        "Hamiltonian: Z1 - 3 Z1\n-0.5 I\n0.25 X0 Y2",
        "H = -Z1 - Z1\n-0.5 I\n0.25 X0 Y2",
        "H =\n-0.5 III\n0.25 XIY\n-2 IZI",
        "4x4 lattice, Z2 gauge model\n-0.5 III\n0.25 XIY\n-2 IZI",
        "Hamiltonian: 3 qubits\n-0.5 III\n0.25 XIY\n-2 IZI",
        "Hamiltonian: H2+\n-0.5 III\n0.25 XIY\n-2 IZI",
        "X-Y model\n-0.5 III\n0.25 XIY\n-2 IZI",
    ],
)
def test_names_and_titles_above_plain_rows(write, content):
    assert terms(write(content)) == EXPECTED


@pytest.mark.parametrize(
    "first",
    [
        *["Hamiltonian - 0.5 Z0 +", "Step 3 - 0.5 Z0 +", "minus 0.5 Z0 +", "-H = 0.5 Z0 +"],
        *["2 * H = 0.5 Z0 +", "H = J Z0 Z1 + 0.5 X0 +", "H = pi 0.5 Z0 +", "H = 0.7 0.5 Z0 +"],
        *["Largest term: 0.5 Z0", "Ising model: 0.5 XQ", "Ising model Z0 Z1", "Ising model 0.5Z0"],
        *["Hamiltonian: -0.8", "The Hamiltonian is -0.8", "Hamiltonian: 2", "Hamiltonian: Z0"],
        *["Ising model (-0.8+0j)", "Ising model -0.8 +", "Hubbard model: 0.5 [0^ 1]", "H = J"],
        *["Ising model: Z0 + 0.5 X0 +", "Ising model [Z0] -0.5 X0 +", "Hamiltonian: mu -1 Z0 +"],
        *["Ising model: Z0", "PauliZ(0) ,", "INFO - 2 Z0 +", "Ising model: -3\n- 1 Z0"],
        *["Ising model -0.8\n+ 1 Z0", "Ising model: -Z0 - X1", "0.5 X0 model: 0.3 Z0 +"],
    ],
)
def test_part_of_a_sum_is_never_a_title(refusal, first):
    refusal(read_hamiltonian, f"{first}\n0.25 Z1\n", 1, "not a coefficient and a Pauli word")


@pytest.mark.parametrize(
    "content",
    [
        *["Hamiltonian: -ZZ\n- 0.5 XI", "Hamiltonian: ZZ\n+ 0.5 XI", "Hamiltonian: ZZ\n-0.5 XI"],
        *["Ising Hamiltonian: - ZZ\n0.5 XI", "Ising model: XX\n+ 0.5 ZI", "cost = 2\n+ 0.5 Z0"],
        *["H2 Hamiltonian (Ha): -0.5\n+0.25 XZ\n-0.3 ZZ", "Hamiltonian of H2: -0.5\n-0.25 XZ"],
        *["Hamiltonian on 2 qubits: 1\n+ 0.25 XZ", "Terms of the Hamiltonian: -0.5\n0.25 XZ"],
        *["Constant energy of the Hamiltonian: -0.5\n0.25 XZ", "ham = 2\n+ 0.25 X0 Z1"],
        *["H_mol = 2\n+ 0.25 X0 Z1", "qubit_ham = 2\n- 0.25 Z0", "Hamiltonian [Ha]: -0.5\n0.25 XZ"],
    ],
)
def test_a_lone_first_term_is_not_dropped(refusal, content):
    refusal(read_hamiltonian, content, 1, "not a coefficient and a Pauli word")


@pytest.mark.parametrize(
    "title",
    [
        *["Spin-1/2 XXZ chain", "Spin-1/2 XY model", "Spin-1 XXZ chain", "Hamiltonian: XY"],
        *["Number of terms in Hamiltonian: 3", "Number of Pauli terms in H: 15", "Qubits: 3"],
        *["Qubits in operator: 2", "Ground state energy of the Hamiltonian = -1.137"],
        *["H2 FCI energy: -1.137", "H2 bond length: 0.74", "Hamiltonian terms: 3", "H2/STO-3G:"],
    ],
)
@pytest.mark.parametrize(
    "body", ["-0.5 III\n0.25 XIY\n-2 IZI", "- 0.5 * III\n+ 0.25 * XIY\n- 2 * IZI"]
)
def test_a_description_of_the_operator_is_a_title(write, title, body):
    assert terms(write(f"{title}\n{body}")) == EXPECTED


@pytest.mark.parametrize("gap", [" ", "\n"])
@pytest.mark.parametrize(
    "left", ["H/2", "H / J", "H^2", "H**2", "H²", "2H", "2 * H", "ham*2", "H - E0", "exp(H)"]
)
def test_a_function_of_the_operator_is_not_the_operator(refusal, left, gap):
    content = f"{left} ={gap}0.5 Z0 + 0.2 X0"
    refusal(read_hamiltonian, content, 1, "not a coefficient and a Pauli word")
