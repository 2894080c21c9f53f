"""Dense linear algebra that shares no code with the package, for tests to compare against."""

from functools import reduce

import numpy as np

PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def pauli(word):
    return reduce(np.kron, [PAULIS[letter] for letter in word])


def random_state(num_wires, seed, rank=2):
    """A mixed, complex state with no symmetry under wire swaps."""
    rng = np.random.default_rng(seed)
    shape = (2**num_wires, rank)
    factor = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 0.5 ** np.arange(rank)
    rho = factor @ factor.conj().T
    return rho / np.trace(rho).real


def random_hermitian(num_wires, seed):
    rng = np.random.default_rng(seed)
    shape = (2**num_wires,) * 2
    matrix = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return (matrix + matrix.conj().T) / 2


def moment(observable, rho, order=2):
    """Tr(Oρᵏ); at infinite order, the mean of O in the top eigenvector."""
    if order == np.inf:
        vector = np.linalg.eigh(rho)[1][:, -1]
        return np.vdot(vector, observable @ vector).real
    return np.trace(observable @ np.linalg.matrix_power(rho, order)).real
