"""What operators do, as plain arrays that name no wire.

The Pauli letters of a wire are numbered ``2x + z``: I, Z, X, Y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_LETTERS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_ROUNDING = 1e-13  # PennyLane pads the probabilities in its channels by 1e-14


class CliffordRule(NamedTuple):
    """The mean of two-wire Pauli word ``a`` after a gate, from the means before it.

    It is that of ``source[a]``, negated where ``negative[a]``, times ``damping[a]``. A one-wire
    gate leaves the second letter alone. ``damping`` is ``None`` for a gate without noise.
    """

    source: NDArray[np.uint8]
    negative: NDArray[np.bool_]
    damping: NDArray[np.float64] | None


@dataclass(eq=False)
class Action:
    """A gate or a channel, as a stack of Kraus matrices.

    With ``prepares``, the one matrix is instead the state that replaces that of the wires: a
    density matrix, or a column vector. ``adjustable`` marks a gate that has parameters.
    ``generator`` is the Pauli letter that a rotation of one wire turns about, and otherwise 0.
    """

    matrices: NDArray[np.complex128]
    adjustable: bool = False
    prepares: bool = False
    generator: int = 0

    @property
    def is_gate(self) -> bool:
        """Whether this is one matrix acting on both sides of the state."""
        return len(self.matrices) == 1 and not self.prepares

    @cached_property
    def clifford_rule(self) -> CliffordRule | None:
        """The rule of a Clifford gate or a Pauli channel on one or two wires, else ``None``."""
        if self.prepares or self.matrices.shape[1] > 4:
            return None
        matrix = transfer_matrix(self)[0]
        if len(matrix) == 4:
            matrix = np.kron(matrix, np.eye(4))
        rounded = np.rint(matrix)
        if self.is_gate and np.abs(matrix - rounded).max() < _ROUNDING:
            if (np.abs(rounded).sum(axis=1) != 1).any():
                return None
            source = np.abs(rounded).argmax(axis=1).astype(np.uint8)
            return CliffordRule(source, rounded.sum(axis=1) < 0, None)
        damping = matrix.diagonal().copy()
        if np.abs(matrix - np.diag(damping)).max() < _ROUNDING:
            return CliffordRule(np.arange(16, dtype=np.uint8), np.zeros(16, dtype=bool), damping)
        return None


class CircuitStep(NamedTuple):
    """An action on numbered wires."""

    action: Action
    wires: tuple[int, ...]


@cache
def _pauli_basis(dimension: int) -> NDArray[np.complex128]:
    """Every Pauli word on a space of this dimension, one flattened matrix a row."""
    words = _LETTERS
    while words.shape[-1] < dimension:
        words = np.kron(words, _LETTERS)
    return words.reshape(dimension**2, dimension**2)


def _transfer(kraus: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Turn Kraus matrices, indexed ``[channel, term, row, column]``, into transfer matrices."""
    dimension = kraus.shape[-1]
    basis = _pauli_basis(dimension)
    product = np.einsum("ctij,ctkl->cikjl", kraus, kraus.conj()).reshape(-1, *basis.shape)
    return (basis.conj() @ product @ basis.T).real / dimension


@lru_cache(maxsize=256)
def transfer_matrix(action: Action) -> NDArray[np.float64]:
    """Return the real matrix by which an action maps Pauli means, as a stack of one."""
    return _transfer(action.matrices[None])


def transfer_matrices(actions: Sequence[Action]) -> NDArray[np.float64]:
    """Stack the transfer matrices of equally wide actions; only one if they are all the same."""
    if len(set(actions)) == 1:
        return transfer_matrix(actions[0])
    if all(action.is_gate for action in actions):
        return _transfer(np.array([action.matrices for action in actions]))
    return np.concatenate([transfer_matrix(action) for action in actions])
