"""The three measurement processes."""

import hashlib
import inspect
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.measurements import SampleMeasurement, StateMeasurement
from pennylane.operation import Operator
from pennylane.wires import Wires

from pl_orm import _exact, _misuse
from pl_orm._checks import check_choice
from pl_orm._observables import Observable
from pl_orm._observables.components import component_name
from pl_orm._tracing import is_abstract, is_traced, to_numpy


class MomentMP(StateMeasurement, SampleMeasurement):
    """A measurement of Tr(Oρᵏ), perhaps divided by Tr(ρᵏ).

    The operator is kept in ``operator`` and ``obs`` is ``None``: PennyLane would otherwise rotate
    the state into the operator's eigenbasis, and compare measurements by their operators alone.
    """

    function_name: ClassVar[str]
    normalised: ClassVar[bool] = False

    def __init__(self, operator: Operator | None = None, wires: Any = None, order: int = 2) -> None:
        check_choice("order", order, (2, 3))
        self.order = order
        self.operator = operator
        self.observable = Observable() if operator is None else Observable.parse(operator)
        self._trainable = bool(self.observable.trainable.any())
        self.system = None if wires is None else _checked_system(wires, operator)
        if operator is not None:
            qml.QueuingManager.remove(operator)
        super().__init__()

    @property
    def obs(self) -> None:
        frame = inspect.currentframe()
        if frame is not None and frame.f_back is not None:
            _misuse.check_reader(
                frame.f_back,
                self.function_name,
                trainable=self._trainable,
                has_system=bool(self.system),
            )

    @obs.setter
    def obs(self, value: None) -> None:
        """Ignore the ``None`` that PennyLane's constructor stores."""

    @property
    def wires(self) -> Wires:
        if self.system is not None:
            return self.system
        return Wires([]) if self.operator is None else self.operator.wires

    @property
    def numeric_type(self) -> type:
        return float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return ()

    def _flatten(self) -> tuple[tuple[Operator | None], tuple[Wires | None, int]]:
        return (self.operator,), (self.system, self.order)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> "MomentMP":
        return cls(data[0], *metadata)

    @qml.QueuingManager.stop_recording()
    def map_wires(self, wire_map: dict[Hashable, Hashable]) -> "MomentMP":
        operator = None if self.operator is None else self.operator.map_wires(wire_map)
        system = None if self.system is None else [wire_map.get(w, w) for w in self.system]
        return type(self)(operator, system, self.order)

    def __copy__(self) -> "MomentMP":
        copied = object.__new__(type(self))
        copied.__dict__.update(vars(self))
        return copied

    def eigvals(self) -> NDArray[np.float64] | None:
        """A numeric signature, since ``qml.equal`` compares nothing else besides the wires."""
        if np.isnan(self.observable.weights).any():
            return None
        names = [component_name(component.key) for component in self.observable.components]
        signature = _digest(repr((self.order, self.system is None, sorted(names))))
        weighted = zip(self.observable.weights, ["identity", *names], strict=True)
        return np.concatenate([signature, sum(w * _digest(name) for w, name in weighted)])

    @property
    def hash(self) -> int:
        operator = None if self.operator is None else self.operator.hash
        return hash((self.function_name, operator, self.system, self.order))

    def __repr__(self) -> str:
        arguments = [] if self.operator is None else [" ".join(repr(self.operator).split())]
        if self.system is not None:
            arguments.append(f"wires={self.system.tolist()}")
        if self.order != 2:
            arguments.append(f"order={self.order}")
        return f"{self.function_name}({', '.join(arguments)})"

    def __str__(self) -> str:
        """The label in circuit drawings."""
        power = "ρ²" if self.order == 2 else "ρ³"
        label = "" if self.operator is None else self.operator.label().replace("\n", "") + " "
        return f"Tr({label}{power})" + (f"/Tr({power})" if self.normalised else "")

    def process_samples(self, samples: Any, wire_order: Wires, *args: Any, **kwargs: Any) -> Any:
        raise _misuse.needs_shots_transform(self.function_name)

    def process_counts(self, counts: Any, wire_order: Wires) -> Any:
        raise _misuse.needs_shots_transform(self.function_name)

    def process_state(self, state: Any, wire_order: Wires) -> Any:
        if qml.math.ndim(state) > 1:
            return qml.math.stack([self.process_state(one, wire_order) for one in state])
        if not is_abstract(state) and abs(np.linalg.norm(to_numpy(state)) - 1) > 1e-4:
            raise ValueError(
                f"The device gave {self.function_name} no normalised state vector. Give the QNode "
                "shots and decorate it with @pl_orm.randomize."
            )
        system = list(self.system or wire_order)
        factor = _exact.split_state(_complex(state), list(wire_order), system)
        return self._value(_exact.moments_of_factor(factor, self.observable, system, self.order))

    def process_density_matrix(self, density_matrix: Any, wire_order: Wires) -> Any:
        if qml.math.ndim(density_matrix) > 2:
            values = [self.process_density_matrix(one, wire_order) for one in density_matrix]
            return qml.math.stack(values)
        rho, system = _complex(density_matrix), list(wire_order)
        if self.system is not None and len(self.system) < len(wire_order):
            system = [wire for wire in wire_order if wire in self.system]
            rho = qml.math.reduce_dm(rho, [wire_order.index(wire) for wire in system])
        return self._value(_exact.moments_of_matrix(rho, self.observable, system, self.order))

    def _value(self, moments: Any) -> Any:
        if self._trainable:
            _misuse.check_backpropagation(self.function_name)
        if self.normalised:
            moments = moments / moments[0]
        return _exact.weighted_sum(self.observable, moments)


class NonlinearExpectationMP(MomentMP):
    """The process behind `nonlinear_expval`."""

    function_name = "nonlinear_expval"


class DistilledExpectationMP(MomentMP):
    """The process behind `distilled_expval`."""

    function_name = "distilled_expval"
    normalised = True


class RandomizedPurityMP(MomentMP):
    """The process behind `purity`."""

    function_name = "purity"


def _digest(text: str) -> NDArray[np.float64]:
    return np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], dtype=np.int8) / 64


def _complex(tensor: Any) -> Any:
    is_complex = "complex" in qml.math.get_dtype_name(tensor)
    return tensor if is_complex else (tensor + 0j if is_traced(tensor) else tensor * (1 + 0j))


def _checked_system(wires: Any, operator: Operator | None) -> Wires:
    system = Wires(wires)
    if not system:
        raise ValueError("wires is empty. Name the wires of ρ, or leave it out for all of them.")
    outside = [] if operator is None else [wire for wire in operator.wires if wire not in system]
    if outside:
        raise ValueError(
            f"The observable acts on the wires {outside}, outside the system {system.tolist()}. "
            "Add them to wires, or leave wires out for the whole circuit."
        )
    return system


def _required(op: Operator) -> Operator:
    if op is None:
        raise TypeError("The observable is None. Give an operator, or use pl_orm.purity().")
    return op


def nonlinear_expval(op: Operator, wires: Any = None, *, order: int = 2) -> MomentMP:
    """Measure Tr(O ρ²).

    With shots the QNode needs `randomize`, and the value and its gradient are unbiased. With no
    shots a simulator gives the exact value.

    Args:
        op: A Hermitian operator: a sum of Pauli words, ``qml.Hermitian``, ``qml.Projector``,
            ``qml.SparseHamiltonian`` or `StabilizerProjector` terms.
        wires: The system that ρ lives on. By default it is every wire that the circuit or ``op``
            touches. A subset means the reduced state, which is a different quantity.
        order: 3 measures Tr(O ρ³) instead, with `Shadow`.

    >>> @qml.qnode(qml.device("default.mixed"))
    ... def circuit():
    ...     qml.BitFlip(0.1, wires=0)
    ...     return nonlinear_expval(qml.Z(0))
    >>> print(round(circuit(), 6))  # 0.9² - 0.1²
    0.8
    """
    return NonlinearExpectationMP(_required(op), wires, order)


def distilled_expval(op: Operator, wires: Any = None, *, order: int = 2) -> MomentMP:
    """Measure Tr(O ρ²) / Tr(ρ²), the virtually distilled expectation value.

    The arguments are those of `nonlinear_expval`. The estimate is a ratio of unbiased ones. It
    raises `PurityError` if the purity estimate is not positive, and gives a `PurityWarning` if
    that is within three standard errors of zero.

    >>> @qml.qnode(qml.device("default.mixed"))
    ... def circuit():
    ...     qml.BitFlip(0.1, wires=0)
    ...     return qml.expval(qml.Z(0)), distilled_expval(qml.Z(0))
    >>> print(np.round(circuit(), 3))
    [0.8   0.976]
    """
    return DistilledExpectationMP(_required(op), wires, order)


def purity(wires: Any = None, *, order: int = 2) -> MomentMP:
    """Measure Tr(ρ²) of ``wires``, by default of every wire that the circuit touches.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def bell():
    ...     qml.Hadamard(0)
    ...     qml.CNOT([0, 1])
    ...     return purity(), purity(wires=[0])
    >>> print(np.round(bell(), 6))
    [1.  0.5]
    """
    return RandomizedPurityMP(None, wires, order)
