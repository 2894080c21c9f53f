"""Checks on the dense states that users hand in."""

from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

from pl_orm._core.observables.parsing import MAX_MATRIX_WIRES
from pl_orm._core.tracing import to_numpy

_TOLERANCE = 1e-6


def density_matrix(name: str, state: Any) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """A density matrix or a state vector as a matrix, with its ascending eigenvalues."""
    array = to_numpy(state)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(state).__name__}.")
    size = len(array) if array.ndim else 0
    if array.shape not in ((size,), (size, size)) or size < 2 or size.bit_count() != 1:
        raise ValueError(
            f"{name} has the shape {array.shape}. Give a density matrix of shape (2**n, 2**n)."
        )
    if size > 1 << MAX_MATRIX_WIRES:
        raise ValueError(
            f"{name} may span at most {MAX_MATRIX_WIRES} wires, not {size.bit_length() - 1}. Give "
            "the state of a subsystem."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite entries. Give finite numbers.")
    matrix = (array if array.ndim == 2 else np.outer(array, array.conj())).astype(complex)
    if np.abs(matrix - matrix.conj().T).max() > _TOLERANCE:
        raise ValueError(f"{name} is not Hermitian. Give a density matrix.")
    if abs((trace := np.trace(matrix).real) - 1) > _TOLERANCE:
        raise ValueError(f"{name} has the trace {trace:.7g}, not 1. Normalise it.")
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] < -_TOLERANCE:
        raise ValueError(
            f"{name} has the negative eigenvalue {eigenvalues[0]:.3g}. Give a density matrix."
        )
    return matrix, eigenvalues


def wires_of(name: str, dimension: int, wires: Any) -> qml.wires.Wires:
    """The wires of a state, which must be as many as its dimension says."""
    system, num_wires = qml.wires.Wires(wires), dimension.bit_length() - 1
    if len(system) != num_wires:
        raise ValueError(
            f"{name} is a state of {num_wires} wires, but the system is {system.tolist()}. Name "
            f"its {num_wires} wires with wires=, in the order of its tensor factors."
        )
    return system
