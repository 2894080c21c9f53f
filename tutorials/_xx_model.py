"""The paper's long-range XX chain, in units of the coupling J₀."""

from itertools import combinations

import numpy as np
import pennylane as qml

DECAY = 1.24
FIELD = 50.0
BETA_0 = 1 / 200


def hamiltonian(num_wires):
    """H = Σ 2 (XᵢXⱼ + YᵢYⱼ) / |i − j|^1.24 + 50 Σ Zᵢ."""
    hopping = [
        2 / (j - i) ** DECAY * (pauli(i) @ pauli(j))
        for i, j in combinations(range(num_wires), 2)
        for pauli in (qml.X, qml.Y)
    ]
    return qml.sum(*hopping, *(FIELD * qml.Z(wire) for wire in range(num_wires)))


def gibbs_state(num_wires, beta):
    """The density matrix exp(−βH) / Tr exp(−βH), with ``beta`` in units of β₀ = 1/200."""
    matrix = hamiltonian(num_wires).sparse_matrix(range(num_wires)).toarray().real
    energies, vectors = np.linalg.eigh(matrix)
    weights = np.exp(-beta * BETA_0 * (energies - energies[0]))
    return (vectors * weights / weights.sum()) @ vectors.T


def correlation(matrix):
    """Tr(Z₁Z₂ M), for the first two spins."""
    return float(np.diag(matrix).reshape(4, -1).sum(axis=1) @ [1, -1, -1, 1])
