"""From a PennyLane operator to a list of coefficients and components."""

import itertools
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_orm._core.observables.components import Component, Matrix, Stabilizer, Word
from pl_orm._core.observables.projector import StabilizerProjector
from pl_orm._core.tracing import is_traced, to_numpy

MAX_MATRIX_WIRES = 12
MAX_TRAINABLE_MATRIX_WIRES = 5

Term = tuple[Any, Component | None]
"""A coefficient, still in its autodiff framework, and a component; ``None`` is the identity."""


def terms_of(op: Operator) -> Iterator[Term]:
    """Walk an operator's arithmetic.

    The cached ``pauli_rep`` is trusted only where there are no parameters: it goes stale when an
    optimiser updates a coefficient in place.
    """
    if isinstance(op, qml.ops.LinearCombination):
        for coefficient, operand in zip(op.coeffs, op.ops, strict=True):
            yield from _scaled(coefficient, operand)
    elif isinstance(op, qml.ops.Sum):
        for operand in op.operands:
            yield from terms_of(operand)
    elif isinstance(op, qml.ops.SProd):
        yield from _scaled(op.scalar, op.base)
    elif isinstance(op, StabilizerProjector):
        yield 1.0, Stabilizer(tuple(op.wires), op.hyperparameters["generators"])
    elif op.pauli_rep is not None:
        for word, coefficient in _sentence(op).items():
            yield coefficient, Word(tuple(word), "".join(word.values())) if word else None
    else:
        yield from _dense_terms(op)


def _scaled(scalar: Any, op: Operator) -> Iterator[Term]:
    if qml.math.ndim(scalar):
        raise ValueError(
            f"The observable has a coefficient of shape {qml.math.shape(scalar)}. Coefficients "
            "cannot be broadcast: return one measurement for each value."
        )
    for coefficient, component in terms_of(op):
        yield scalar * coefficient, component


def _sentence(op: Operator) -> qml.pauli.PauliSentence:
    if not (isinstance(op, qml.ops.Prod) and op.data):
        return op.pauli_rep
    factors = []
    for operand in op.operands:
        factor = qml.pauli.PauliSentence()
        for coefficient, component in terms_of(operand):
            word = qml.pauli.PauliWord(dict(component.key[1]) if component else {})
            factor[word] = factor[word] + coefficient
        factors.append(factor)
    return reduce(lambda left, right: left @ right, factors)


def _dense_terms(op: Operator) -> Iterator[Term]:
    wires = tuple(op.wires)
    is_projector = isinstance(op, qml.Projector)
    is_basis_state = is_projector and len(op.data[0]) == len(wires)
    if any(is_traced(value) for value in op.data) and not is_basis_state:
        yield from _trainable_terms(op)
    elif is_basis_state and len(wires) > 6:
        generators = [
            "+-"[int(bit)] + "I" * index + "Z" + "I" * (len(wires) - index - 1)
            for index, bit in enumerate(op.data[0])
        ]
        yield 1.0, Stabilizer(wires, tuple(generators))
    elif is_projector and not is_basis_state:
        vector = _finite(to_numpy(op.data[0]), op)
        norm = float(np.linalg.norm(vector))
        yield norm**2, Matrix(wires, vector / norm) if norm else None
    else:
        _check_size(op, MAX_MATRIX_WIRES, "A dense observable")
        matrix = _finite(to_numpy(_matrix(op)), op)
        if np.abs(matrix - matrix.conj().T).max() > 1e-7 * np.abs(matrix).max():
            raise not_hermitian(f"the matrix of {op.name} differs from its conjugate transpose")
        yield 1.0, Matrix(wires, (matrix + matrix.conj().T) / 2)


def _trainable_terms(op: Operator) -> Iterator[Term]:
    """Expand a trainable matrix in every Pauli word, since each has a derivative."""
    _check_size(op, MAX_TRAINABLE_MATRIX_WIRES, "A trainable matrix")
    wires, matrix = tuple(op.wires), _matrix(op) * (1 + 0j)
    identity = np.eye(1 << len(wires), dtype=complex)
    for letters in itertools.product("IXYZ", repeat=len(wires)):
        support = tuple(wire for wire, letter in zip(wires, letters, strict=True) if letter != "I")
        word = Word(support, "".join(letters).replace("I", ""))
        dual = word.apply(identity, wires).T.copy()
        if qml.math.get_interface(matrix) == "torch":
            dual = qml.math.convert_like(dual, matrix)
        yield qml.math.sum(dual * matrix) / len(identity), word if support else None


def _matrix(op: Operator) -> Any:
    try:
        matrix = qml.matrix(op, wire_order=op.wires)
    except qml.operation.MatrixUndefinedError:
        raise not_hermitian(f"{op.name} has no matrix") from None
    if qml.math.ndim(matrix) != 2:
        raise ValueError("An observable cannot be broadcast. Return one measurement for each.")
    return matrix


def _finite(array: np.ndarray, op: Operator) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError(f"{op.name} holds NaN or infinite entries. Give finite numbers.")
    return array.astype(complex)


def _check_size(op: Operator, limit: int, what: str) -> None:
    if len(op.wires) > limit:
        raise ValueError(
            f"{what} may act on at most {limit} wires, but {op.name} acts on {len(op.wires)}. "
            "Write it as a sum of Pauli words or of smaller matrices."
        )


def not_hermitian(cause: str) -> ValueError:
    """The error for an operator that is no observable."""
    return ValueError(
        f"The observable is not Hermitian: {cause}. Measure (O + O†)/2 and (O − O†)/2i separately."
    )
