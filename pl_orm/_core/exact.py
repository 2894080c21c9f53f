"""Exact moments of a known state, differentiable by backpropagation in any framework."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from scipy.sparse.linalg import eigsh

from pl_orm._core.errors import PurityError
from pl_orm._core.observables.components import like
from pl_orm._core.quantity import Moment
from pl_orm._core.tracing import interface_of, is_abstract, to_numpy

_ROUNDING = 1e-9
_MOST_DENSE_ROWS = 512


def split_state(state: Any, wire_order: Sequence[Hashable], system: Sequence[Hashable]) -> Any:
    """Reshape a state vector into the matrix A for which the system's state is A A†."""
    own = [wire_order.index(wire) for wire in system]
    order = own + [axis for axis in range(len(wire_order)) if axis not in own]
    tensor = qml.math.transpose(qml.math.reshape(state, (2,) * len(wire_order)), order)
    return qml.math.reshape(tensor, (1 << len(system), -1))


def traces_of_factor(factor: Any, moment: Moment) -> Any:
    """Tr(ρᵏ) and each Tr(C ρᵏ) for ρ = A A†, with no matrix larger than A."""
    rows, columns = qml.math.shape(factor)
    if columns > rows:
        return traces_of_matrix(factor @ _adjoint(factor), moment)
    if moment.sector is not None:
        factor = moment.sector._project(factor, moment.system)
    gram, right = _adjoint(factor) @ factor, factor
    _check_weight(gram, moment)
    if moment.order == math.inf:
        right = factor = factor @ _dominant(gram)
    else:
        for _ in range(moment.order - 1):
            right = right @ gram
    return _overlaps(factor, right, moment)


def traces_of_matrix(rho: Any, moment: Moment) -> Any:
    """Tr(ρᵏ) and each Tr(C ρᵏ) for a density matrix. At infinite order only their ratios count."""
    if moment.sector is not None:
        rho = moment.sector._project(
            _adjoint(moment.sector._project(rho, moment.system)), moment.system
        )
    _check_weight(rho, moment)
    if moment.order == math.inf:
        vector = _dominant(rho)
        return _overlaps(vector, vector, moment)
    if moment.order == 1:
        return _overlaps(like(np.eye(qml.math.shape(rho)[0]), rho), rho, moment)
    right = rho
    for _ in range(moment.order - 2):
        right = right @ rho
    return _overlaps(rho, right, moment)


def _adjoint(matrix: Any) -> Any:
    return qml.math.conj(qml.math.transpose(matrix))


def _check_weight(rho: Any, moment: Moment) -> None:
    if moment.sector is None or is_abstract(rho):
        return
    weight = to_numpy(rho).trace().real
    if moment.normalised and weight < _ROUNDING:
        raise PurityError(
            "The state has no weight in the sector, so there is nothing to distil. Take the "
            "sector's values from the state that the ansatz starts in."
        )
    moment.sector._check_weight(weight)


def _dominant(rho: Any) -> Any:
    """The top eigenvector as a column, with derivatives of every order.

    The derivative of a full eigendecomposition is infinite where any two eigenvalues are equal. So
    the vector is found outside autodiff, and power iteration then gives it its derivatives.
    """
    if is_abstract(rho):
        raise ValueError(
            "Under jax.jit or jax.vmap, order=math.inf cannot check that the top eigenvalue of ρ "
            "stands alone. Use jax.grad without them, or a whole order."
        )
    numbers = to_numpy(rho)
    first, vector = _top(numbers, seed=0)
    ratio = max(_top(numbers - first * vector @ vector.conj().T, seed=1)[0] / first, _ROUNDING)
    if ratio > 1 - max(_ROUNDING, 100 * np.finfo(numbers.dtype).eps):
        raise PurityError(
            f"The two largest eigenvalues of ρ are both {first:.6g}, so it has no dominant "
            "eigenvector. Use a whole order, or a sector that holds only one of them."
        )
    rho, vector = rho / first, like(vector, rho)
    while ratio > 1 / 2:
        rho, ratio = rho @ rho, ratio**2
    for _ in range(math.ceil(2 * math.log(_ROUNDING) / math.log(ratio)) + 1):
        vector = rho @ vector
    return vector


def _top(matrix: NDArray[np.complex128], seed: int) -> tuple[float, NDArray[np.complex128]]:
    if len(matrix) <= _MOST_DENSE_ROWS:
        values, vectors = np.linalg.eigh(matrix)
    else:  # Each search needs its own start, or the second would miss an equal eigenvalue.
        start = np.random.default_rng(seed).normal(size=len(matrix))
        values, vectors = eigsh(matrix + np.eye(len(matrix)), k=1, which="LA", v0=start)
        values = values - 1
    return float(values[-1]), vectors[:, -1:]


def _overlaps(left: Any, right: Any, moment: Moment) -> Any:
    left = qml.math.conj(left)
    overlaps = [qml.math.sum(left * right)]
    for component in moment.observable.components:
        overlaps.append(qml.math.sum(left * component.apply(right, moment.system)))
    return qml.math.real(qml.math.stack(overlaps))


def traces_in_vector(moment: Moment, state: Any, wire_order: Sequence[Hashable]) -> Any:
    """A moment's traces, from a complex state vector on ``wire_order``."""
    factor = split_state(state, wire_order, moment.system)
    return traces_of_factor(factor, moment)


def traces_in_density_matrix(moment: Moment, rho: Any, wire_order: Sequence[Hashable]) -> Any:
    """A moment's traces, from a complex density matrix on ``wire_order``."""
    system = [wire for wire in wire_order if wire in moment.system]
    if len(system) < len(wire_order):
        rho = qml.math.reduce_dm(rho, [wire_order.index(wire) for wire in system])
    return traces_of_matrix(rho, replace(moment, system=tuple(system)))


def value_of(moment: Moment, traces: Any) -> Any:
    """Combine traces with the observable's differentiable coefficients."""
    coefficients = moment.observable.stacked()
    traces = traces / traces[0] if moment.normalised else traces
    # NumPy arrays mix freely with autograd's, but torch and JAX want their own type on both sides.
    if interface_of(coefficients) == "numpy" and interface_of(traces) in ("torch", "jax"):
        coefficients = qml.math.convert_like(coefficients, traces)
    elif interface_of(traces) == "numpy" and interface_of(coefficients) in ("torch", "jax"):
        traces = qml.math.convert_like(traces, coefficients)
    return qml.math.sum(coefficients * traces)
