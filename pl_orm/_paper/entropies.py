"""Entropies that are the logarithm of one nonlinear measurement."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from pl_orm._core.errors import PurityError, PurityWarning, warn
from pl_orm._core.observables import Wires, in_order
from pl_orm._core.quantity import NonlinearExpval, Quantity, Request
from pl_orm._core.tracing import interface_of, is_abstract, is_traced, to_numpy
from pl_orm._estimators.variance import SIGNIFICANCE
from pl_orm._paper.states import density_matrix, wires_of
from pl_orm._records.record import Record
from pl_orm._workflow.estimating import estimate
from pl_orm._workflow.measurements import QuantityMP


class PetzRenyi2(NonlinearExpval):
    """The logarithm of one moment (Eq. 43 of the paper)."""

    name, argument, sign = "petz_renyi2", "Tr(ρ²σ⁻¹)", 1

    def request(self, system: Wires) -> Request:
        return super().request(system)._replace(combine=self._bits)

    def _bits(self, moments: Any) -> Any:
        if not is_abstract(moments) and not (value := to_numpy(moments)[0]) > 0:
            raise PurityError(
                f"The estimate of {self.argument} is {value:.3g}, which has no logarithm. Use more "
                "shots, or fewer wires."
            )
        return self.sign * qml.math.log(moments[0]) / math.log(2)


class Renyi2Entropy(PetzRenyi2):
    name, argument, sign = "renyi2_entropy", "Tr(ρ²)", -1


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
    ...     return qml.state()
    >>> print(f"{renyi2_entropy(bell, wires=[0])().value:.3f}")
    1.000
    """
    if isinstance(source, Record):
        return source._measure(Renyi2Entropy(None, wires))
    return _measuring(source, wires, lambda system: Renyi2Entropy(None, system))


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
    ...     return qml.state()
    >>> print(f"{petz_renyi2(circuit, np.diag([0.8, 0.2]))().value:.3f}")  # log₂(25/16)
    0.644
    """
    inverse = _inverse(sigma)

    @qml.QueuingManager.stop_recording()
    def quantity(system: Any) -> Quantity:
        # An optimiser may have changed a tensor in place since the last call.
        matrix = inverse if interface_of(sigma) == "numpy" else _inverse(sigma)
        return PetzRenyi2(qml.Hermitian(matrix, wires_of("sigma", len(matrix), system)), system)

    if isinstance(source, Record):
        system = list(in_order(source.wires)) if wires is None else wires
        return _doubted(source._measure(quantity(system)))
    run = _measuring(source, wires, quantity)
    return lambda *args, **kwargs: _doubted(run(*args, **kwargs))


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


def _system(tape: qml.tape.QuantumScript) -> list[Any]:
    """The system that a circuit's measurements name, or all of its wires."""
    named = {
        frozenset(each.wires): each.wires.tolist()
        for each in tape.measurements
        if (isinstance(each, QuantityMP) and each.system is not None)
        or isinstance(each, qml.measurements.DensityMatrixMP | qml.measurements.PurityMP)
    }
    if len(named) > 1:
        raise ValueError(
            f"The QNode measures the systems {list(named.values())}. Choose one with wires=."
        )
    return next(iter(named.values()), list(in_order(tape.wires)))


def _measuring(qnode: Any, wires: Any, quantity: Callable[[Any], Quantity]) -> Callable[..., Any]:
    """`estimate` for a copy of the QNode that measures ``quantity(system)``."""
    if not isinstance(qnode, qml.QNode):
        raise TypeError(
            f"Expected a QNode or a Record, not {type(qnode).__name__}. Pass the QNode without "
            "calling it, or an Estimate's record."
        )

    @functools.wraps(qnode.func)
    def circuit(*args: Any, **kwargs: Any) -> QuantityMP:
        tape = qml.tape.make_qscript(qnode.func)(*args, **kwargs)
        for op in tape.operations:
            qml.apply(op)
        return QuantityMP(quantity(_system(tape) if wires is None else wires))

    changed = copy.copy(qnode)
    changed.func = circuit
    return estimate(changed)


def _doubted(result: Any) -> Any:
    """Warn of a logarithm whose argument is near zero, as the measurement does for the purity."""
    for each in result if isinstance(result, tuple) else [result]:
        if np.any(SIGNIFICANCE * math.log(2) * each.stderr >= 1):
            warn(
                "The estimate of Tr(ρ²σ⁻¹) cannot be told from zero, so D₂ and its error bar are "
                "unreliable. Use more shots, or a σ with a smaller condition number.",
                PurityWarning,
            )
    return result
