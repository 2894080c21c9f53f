"""Entropies that are the logarithm of one nonlinear measurement."""

import copy
import functools
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pl_orm._analysis.purity import PurityError, PurityWarning
from pl_orm._measurements import MomentMP, nonlinear_expval, purity
from pl_orm._paper.states import density_matrix, wires_of
from pl_orm._records import Estimate, Record
from pl_orm._tracing import interface_of, is_traced, to_numpy
from pl_orm._workflow.estimating import estimate

_SIGNIFICANCE = 3


def renyi2_entropy(source: qml.QNode | Record, wires: Any = None) -> Any:
    """Estimate the Rényi-2 entropy −log₂ Tr(ρ²), in bits.

    Args:
        source: A QNode, whose measurements are replaced while its shots and `randomize` options
            stay, or a `Record`.
        wires: The system that ρ lives on. By default it is the one that the QNode's measurements
            name, as ``purity(wires)`` does, and failing that every wire.

    Returns:
        For a `Record`, an `Estimate`. For a QNode, a function of its arguments that gives one,
        whose ``tensor`` is differentiable. The logarithm of an unbiased estimate has a bias of
        about ``0.35 * stderr**2``. If that estimate is not positive, `PurityError` is raised.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def bell():
    ...     qml.Hadamard(0)
    ...     qml.CNOT([0, 1])
    ...     return purity()
    >>> print(f"{renyi2_entropy(bell, wires=[0])().value:.3f}")
    1.000
    """
    if isinstance(source, Record):
        return _bits(source.purity(wires), -1, "Tr(ρ²)")
    run = _measuring(source, wires, purity)
    return lambda *args, **kwargs: _bits(run(*args, **kwargs), -1, "Tr(ρ²)")


def petz_renyi2(source: qml.QNode | Record, sigma: Any, wires: Any = None) -> Any:
    """Estimate the Petz–Rényi relative entropy D₂(ρ‖σ) = log₂ Tr(ρ²σ⁻¹), in bits.

    The shots needed grow as the square of σ's condition number. The other arguments and the result
    are those of `renyi2_entropy`.

    Args:
        source: A QNode or a `Record`, which gives ρ.
        sigma: A density matrix of full rank, on at most 12 wires. On up to 5 it may be trainable.
        wires: The system, in the order of σ's tensor factors. If it is every wire, they are sorted.

    >>> @qml.qnode(qml.device("default.mixed"))
    ... def circuit():
    ...     qml.BitFlip(0.5, wires=0)
    ...     return purity()
    >>> print(f"{petz_renyi2(circuit, np.diag([0.8, 0.2]))().value:.3f}")  # log₂(25/16)
    0.644
    """
    inverse, quantity = _inverse(sigma), "Tr(ρ²σ⁻¹)"

    def observable(system: Any) -> qml.Hermitian:
        # An optimiser may have changed a tensor in place since the last call.
        matrix = inverse if interface_of(sigma) == "numpy" else _inverse(sigma)
        return qml.Hermitian(matrix, wires_of("sigma", len(matrix), system))

    if isinstance(source, Record):
        with qml.QueuingManager.stop_recording():
            op = observable(_sorted(source.wires) if wires is None else wires)
        return _doubted(_bits(source.nonlinear_expval(op, op.wires), 1, quantity))
    run = _measuring(source, wires, lambda system: nonlinear_expval(observable(system), system))
    return lambda *args, **kwargs: _doubted(_bits(run(*args, **kwargs), 1, quantity))


def _inverse(sigma: Any) -> Any:
    """σ⁻¹, which stays in σ's framework if a derivative may be asked for."""
    matrix, eigenvalues = density_matrix("sigma", sigma)
    # Rounding leaves a singular matrix with eigenvalues of about this size.
    rounding = np.finfo(np.result_type(to_numpy(sigma).dtype, np.float32)).eps
    if eigenvalues[0] <= 4 * len(matrix) * rounding * eigenvalues[-1]:
        raise ValueError(
            f"sigma is singular: its least eigenvalue is {eigenvalues[0]:.3g}, so D₂(ρ‖σ) is "
            "infinite for almost every ρ. Give a state of full rank, such as (1 − p) σ + p I/d."
        )
    inverse = qml.math.linalg.inv(sigma if is_traced(sigma) else matrix)
    return (inverse + qml.math.conj(qml.math.transpose(inverse))) / 2


def _sorted(wires: Any) -> list[Any]:
    with suppress(TypeError):
        return sorted(wires)
    return list(wires)


def _system(tape: qml.tape.QuantumScript) -> list[Any]:
    """The system that a circuit's measurements name, or all of its wires."""
    named = {
        frozenset(each.wires): each.wires.tolist()
        for each in tape.measurements
        if (isinstance(each, MomentMP) and each.system is not None)
        or isinstance(each, qml.measurements.DensityMatrixMP | qml.measurements.PurityMP)
    }
    if len(named) > 1:
        raise ValueError(
            f"The QNode measures the systems {list(named.values())}. Choose one with wires=."
        )
    return next(iter(named.values()), _sorted(tape.wires))


def _measuring(qnode: Any, wires: Any, measure: Callable[[Any], MomentMP]) -> Callable[..., Any]:
    """`estimate` for a copy of the QNode that returns ``measure(system)``."""
    if not isinstance(qnode, qml.QNode):
        raise TypeError(
            f"Expected a QNode or a Record, not {type(qnode).__name__}. Pass the QNode without "
            "calling it, or an Estimate's record."
        )

    @functools.wraps(qnode.func)
    def circuit(*args: Any, **kwargs: Any) -> MomentMP:
        tape = qml.tape.make_qscript(qnode.func)(*args, **kwargs)
        for op in tape.operations:
            qml.apply(op)
        return measure(_system(tape) if wires is None else wires)

    changed = copy.copy(qnode)
    changed.func = circuit
    return estimate(changed)


def _bits(moment: Any, sign: int, quantity: str) -> Any:
    """``sign * log₂`` of an estimate, or of each in a shot vector, with the first-order error."""
    if not isinstance(moment, Estimate):
        return tuple(_bits(each, sign, quantity) for each in moment)
    if not np.all(moment.value > 0):
        error = PurityError(
            f"The estimate of {quantity} is {np.min(moment.value):.3g}, which has no logarithm. "
            "Use more shots, or fewer wires."
        )
        error.record = moment.record
        raise error
    return replace(
        moment,
        value=sign * np.log2(moment.value),
        stderr=moment.stderr / (moment.value * math.log(2)),
        tensor=sign * qml.math.log(moment.tensor) / math.log(2),
    )


def _doubted(result: Any) -> Any:
    """Warn of a logarithm whose argument is near zero, as the measurement does for the purity."""
    for each in result if isinstance(result, tuple) else [result]:
        if np.any(_SIGNIFICANCE * math.log(2) * each.stderr >= 1):
            warnings.warn(
                "The estimate of Tr(ρ²σ⁻¹) cannot be told from zero, so D₂ and its error bar are "
                "unreliable. Use more shots, or a σ with a smaller condition number.",
                PurityWarning,
                stacklevel=3,
            )
    return result
