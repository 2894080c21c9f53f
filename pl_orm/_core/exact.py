"""Exact moments of a known state, differentiable by backpropagation in any framework."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_orm._core.observables import Observable
from pl_orm._core.observables.components import like
from pl_orm._core.quantity import Moment
from pl_orm._core.tracing import interface_of


def split_state(state: Any, wire_order: Sequence[Hashable], system: Sequence[Hashable]) -> Any:
    """Reshape a state vector into the matrix A for which the system's state is A A†."""
    own = [wire_order.index(wire) for wire in system]
    order = own + [axis for axis in range(len(wire_order)) if axis not in own]
    tensor = qml.math.transpose(qml.math.reshape(state, (2,) * len(wire_order)), order)
    return qml.math.reshape(tensor, (1 << len(system), -1))


def traces_of_factor(
    factor: Any, observable: Observable, system: Sequence[Hashable], order: int
) -> Any:
    """Tr(ρᵏ) and each Tr(C ρᵏ) for ρ = A A†, with no matrix larger than A."""
    adjoint = qml.math.conj(qml.math.transpose(factor))
    rows, columns = qml.math.shape(factor)
    if columns > rows:
        return traces_of_matrix(factor @ adjoint, observable, system, order)
    gram, right = adjoint @ factor, factor
    for _ in range(order - 1):
        right = right @ gram
    return _overlaps(factor, right, observable, system)


def traces_of_matrix(
    rho: Any, observable: Observable, system: Sequence[Hashable], order: int
) -> Any:
    """Tr(ρᵏ) and each Tr(C ρᵏ) for a density matrix."""
    if order == 1:
        return _overlaps(like(np.eye(qml.math.shape(rho)[0]), rho), rho, observable, system)
    right = rho
    for _ in range(order - 2):
        right = right @ rho
    return _overlaps(rho, right, observable, system)


def _overlaps(left: Any, right: Any, observable: Observable, system: Sequence[Hashable]) -> Any:
    left = qml.math.conj(left)
    overlaps = [qml.math.sum(left * right)]
    overlaps += [qml.math.sum(left * each.apply(right, system)) for each in observable.components]
    return qml.math.real(qml.math.stack(overlaps))


def traces_in_vector(moment: Moment, state: Any, wire_order: Sequence[Hashable]) -> Any:
    """A moment's traces, from a complex state vector on ``wire_order``."""
    factor = split_state(state, wire_order, moment.system)
    return traces_of_factor(factor, moment.observable, moment.system, moment.order)


def traces_in_density_matrix(moment: Moment, rho: Any, wire_order: Sequence[Hashable]) -> Any:
    """A moment's traces, from a complex density matrix on ``wire_order``."""
    system = [wire for wire in wire_order if wire in moment.system]
    if len(system) < len(wire_order):
        rho = qml.math.reduce_dm(rho, [wire_order.index(wire) for wire in system])
    return traces_of_matrix(rho, moment.observable, system, moment.order)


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
