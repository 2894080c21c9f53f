"""The exact variance of shadow estimates of Tr(Oρ²), for a Pauli word O.

Each shot has its own random basis and gives a snapshot a. Every estimate is a mean of
h(a, b) = Tr(O (ab + ba)) / 2 over pairs, so its variance follows from two numbers: ``one``, the
covariance of two pairs that share a snapshot, and ``both``, the variance of h. They involve third
moments of the ensemble only, so they are the same for Haar and for Clifford unitaries.
"""

from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

PAULIS = dict(
    zip(
        "IXYZ",
        np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])]),
        strict=True,
    )
)
_PROJECTORS = np.array([(PAULIS["I"] + s * PAULIS[axis]) / 2 for axis in "XYZ" for s in (1, -1)])
_SNAPSHOTS = 3 * _PROJECTORS - PAULIS["I"]
_AT_ONCE = 7


class Covariances(NamedTuple):
    one: float
    both: float

    def pooled(self, copies):
        """The variance from all pairs of snapshots, which is what `pl_orm.Shadow` uses."""
        return (4 * (copies - 2) * self.one + 2 * self.both) / (copies * (copies - 1))

    def split(self, copies):
        """The variance from pairs across two halves of the snapshots, as in the paper."""
        half = copies / 2
        return (2 * (half - 1) * self.one + self.both) / half**2


def _dense(word):
    return np.real_if_close(reduce(np.kron, [PAULIS[letter] for letter in word])).copy()


def global_covariances(rho, word):
    """From E[a ⊗ a] = (αS − β) G, where S is the swap and G = I + ρ ⊗ I + I ⊗ ρ."""
    d, op = len(rho), _dense(word)
    alpha, beta = (d + 1) / (d + 2), 1 / (d + 2)
    product_ = op @ rho
    mean = np.vdot(rho, product_).real
    symmetric = (product_ + product_.conj().T) / 2
    centred = symmetric - np.trace(product_).real / d * np.eye(d)
    one = alpha * np.vdot(centred, centred + 2 * rho @ centred) - np.vdot(centred, rho) ** 2
    # E[h²] = (Tr[(O ⊗ O) M M] + Tr[(O ⊗ I) M (I ⊗ O) M]) / 2 for M = E[a ⊗ a]. Each trace is a
    # sum over two choices of a term of G, and over whether each M brings its swap.
    identity = np.eye(d)
    terms, square = [(identity, identity), (rho, identity), (identity, rho)], 0.0
    for (a, b), (c, e) in product(terms, repeat=2):
        oa, ob = op @ a, op @ b
        left, right = oa @ c, ob @ e
        square += (alpha**2 + beta**2) * np.trace(left) * np.trace(right)
        square -= 2 * alpha * beta * np.sum(left * right.T)
        square += beta**2 * np.trace(left) * np.sum(b * (op @ e).T)
        square += alpha**2 * np.sum((oa @ op) * c.T) * np.sum(b * e.T)
        square -= alpha * beta * (np.sum(left * (b @ op @ e).T) + np.sum((oa @ op @ c) * (b @ e).T))
    return Covariances(one.real, square.real / 2 - mean**2)


def _on_each_wire(matrices, tensor):
    """Contract one matrix with each axis in turn."""
    for matrix in matrices:
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T
    return tensor.ravel()


def _spectrum(matrix):
    """Tr(M P) for every Pauli word P."""
    n = len(matrix).bit_length() - 1
    paired = matrix.reshape((2,) * 2 * n).transpose(np.arange(2 * n).reshape(2, n).T.ravel())
    dual = np.array([pauli.T.ravel() for pauli in PAULIS.values()])
    return _on_each_wire([dual] * n, paired).real


def local_covariances(rho, word):
    """By a sum over all 6ⁿ outcomes of Pauli bases, whose weights factor over the wires."""
    n, product_ = len(word), _dense(word) @ rho
    mean, paulis = np.vdot(rho, product_).real, np.array(list(PAULIS.values()))
    chances = np.einsum("sij,pji->sp", _PROJECTORS, paulis).real / 6
    values = np.einsum("sij,pji->sp", _SNAPSHOTS, paulis).real / 2
    state, symmetric = _spectrum(rho), _spectrum((product_ + product_.conj().T) / 2)
    first, rest = 0.0, min(n, _AT_ONCE)
    for outcomes in product(range(6), repeat=n - rest):
        p, v = (
            _on_each_wire([table[[s]] for s in outcomes] + [table] * rest, spectrum)
            for table, spectrum in ((chances, state), (values, symmetric))
        )
        first += p @ v**2
    # h is the real part of z = Π Tr(o a b), and h² = (Re z² + |z|²) / 2.
    factors = [np.einsum("ij,sjk,tki->st", PAULIS[o], _SNAPSHOTS, _SNAPSHOTS) for o in word]
    second = sum(
        state @ _on_each_wire([chances.T @ square(z) @ chances for z in factors], state)
        for square in (np.square, lambda z: np.abs(z) ** 2)
    )
    return Covariances(first - mean**2, second.real / 2 - mean**2)
