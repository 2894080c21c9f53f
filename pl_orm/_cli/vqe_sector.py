"""The sector of ``pl-orm vqe --sector``: the problem's symmetries, at the start's values."""

import warnings

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_orm._cli.vqe_ansatz import Ansatz
from pl_orm._cli.vqe_problem import System, lowest_eigenvalue
from pl_orm._core.sector import Sector


def sector_of(system: System, ansatz: Ansatz, *, words_only: bool) -> Sector:
    """The Pauli symmetries and, unless ``words_only``, a molecule's electrons and spin."""
    words: list[Operator] = []
    for word in qml.symmetry_generators(ansatz.hamiltonian):
        (letters,) = word.pauli_rep
        is_diagonal = set(letters.values()) == {"Z"}
        is_kept = all(len(set(flips) & set(letters)) % 2 == 0 for flips in ansatz.flips)
        commutes = all(qml.is_commuting(letters.operation(), other) for other in words)
        if letters and commutes and is_kept and (is_diagonal or not ansatz.charges):
            words.append(letters.operation())
    sums = [] if words_only else list(ansatz.charges)
    if not words and not sums:
        raise ValueError(f"{system.name} has no Pauli symmetry. Leave --sector out.")
    wires, state = list(range(ansatz.num_qubits)), ansatz.state(ansatz.start)
    # The start is near one basis state. A word with no value there is taken to be +1.
    likeliest = np.abs(state).argmax()
    values = [each.sparse_matrix(wires)[likeliest, likeliest].real for each in [*words, *sums]]
    sector = Sector([*words, *sums], [v or float(i < len(words)) for i, v in enumerate(values)])
    if not ansatz.flips:
        _check_holds_ground(system, sector)
    return sector


def _check_holds_ground(system: System, sector: Sector) -> None:
    """Raise every state outside the sector above the ground state, and see whether that moves."""
    wires, matrix = list(range(system.num_qubits)), system.matrix
    penalty = float(abs(matrix).sum(axis=1).max())
    for symmetry, value in zip(sector.symmetries, sector.values, strict=True):
        offset = (symmetry - value * qml.I(wires[0])).sparse_matrix(wires)
        matrix = matrix + 2 * penalty * offset @ offset
    if lowest_eigenvalue(matrix) > system.exact + 1e-6 * penalty:
        warnings.warn(
            f"The ground state is not in {sector!r}, whose values come from the starting state. "
            "Leave --sector out, or give pl_orm.vqe the sector that you mean.",
            stacklevel=2,
        )
