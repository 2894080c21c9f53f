"""The Hartree-Fock start of ``pl-orm vqe --molecule``."""

import numpy as np
import pennylane as qml
import pytest
from scipy.optimize import minimize

import pl_orm
from pl_orm._cli.vqe_excitations import excitations
from pl_orm._cli.vqe_problem import from_molecule
from pl_orm._readers import read_xyz

pytestmark = pytest.mark.filterwarnings("error::pl_orm.AccuracyWarning")


def hydrogens(folder, *positions):
    path = folder / "molecule.xyz"
    path.write_text("".join(f"H {x} {y} {z}\n" for x, y, z in positions))
    return str(path)


def lowest_energy(system):
    """The least that the excitations reach from their start, with no noise."""
    ansatz = excitations(system)
    matrix = ansatz.hamiltonian.sparse_matrix(range(ansatz.num_qubits))

    def energy(params):
        state = ansatz.state(params)
        return np.vdot(state, matrix @ state).real

    return minimize(energy, ansatz.start).fun


@pytest.mark.parametrize("length", [7, 20])
def test_stretched_hydrogen_reaches_two_free_atoms(tmp_path, length):
    system = from_molecule(hydrogens(tmp_path, (0, 0, 0), (0, 0, length)), 0)
    assert system.exact == pytest.approx(-0.93316, abs=1e-5)
    assert lowest_energy(system) == pytest.approx(-0.93316, abs=1e-5)


def test_a_stretched_chain_starts_from_a_stationary_state(tmp_path):
    system = from_molecule(hydrogens(tmp_path, *[(0, 0, 3 * i) for i in range(4)]), 0)
    start = 0b11110000
    singles = [start ^ (128 >> a) ^ (128 >> b) for a, b in qml.qchem.excitations(4, 8)[0]]
    assert abs(system.matrix[start].toarray()[0, singles]).max() < 1e-6  # Brillouin's theorem
    assert system.matrix[start, start].real < -1.3  # PennyLane stops at -0.62.


@pytest.mark.parametrize("lengths", [(0, 0.74), (0, 4), (0, 0.9, 1.9, 2.8)])
def test_a_converged_molecule_keeps_every_digit(tmp_path, lengths):
    path = hydrogens(tmp_path, *[(0, 0, each) for each in lengths])
    molecule = qml.qchem.Molecule(["H"] * len(lengths), np.array(read_xyz(path).coordinates))
    expected = qml.qchem.molecular_hamiltonian(molecule)[0].pauli_rep
    assert list(from_molecule(path, 0).hamiltonian.pauli_rep.items()) == list(expected.items())


def test_a_saddle_point_warns_and_the_remedy_works(tmp_path):
    # On the diagonals, the degenerate orbitals of the square sit on opposite corners.
    others = (-1, 0, 0), (0, 1, 0), (0, -1, 0)
    with pytest.warns(pl_orm.AccuracyWarning, match="above its lowest.*move one atom"):
        from_molecule(hydrogens(tmp_path, (1, 0, 0), *others), 0)
    from_molecule(hydrogens(tmp_path, (1, 0.001, 0), *others), 0)
