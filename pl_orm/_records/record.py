"""The settings and outcomes of one evaluation."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator

from pl_orm._analysis.base import Unavailable
from pl_orm._analysis.evaluation import Data, PurityError, Quantity
from pl_orm._analysis.shadows import GlobalAnalysis
from pl_orm._calibration import Readout
from pl_orm._measurements import MomentMP, distilled_expval, nonlinear_expval, purity
from pl_orm._observables import Observable
from pl_orm._protocols.design import Request
from pl_orm._protocols.global_layout import check_shadow_size
from pl_orm._protocols.options import Protocol
from pl_orm._records.estimate import Estimate


class Record:
    """The settings and outcomes of one evaluation, which can be analysed again.

    Get one from ``estimate(qnode)(*args).record``. Its methods take the arguments of the
    measurements of the same names, where ``wires`` defaults to all measured wires. ``protocol``
    picks another estimator than the one that the data were taken for; only its type and its
    ``reference`` matter. What the settings cannot give without bias is refused.
    """

    def __init__(self, data: Data, *, num_shots: int, num_circuits: int) -> None:
        self._data = data
        self.num_shots = num_shots
        """The shots that came back, those of calibrations included."""
        self.num_circuits = num_circuits
        """The distinct circuits that ran."""

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The measured wires."""
        return tuple(dict.fromkeys(wire for design in self._data.designs for wire in design.wires))

    @property
    def protocol(self) -> Protocol | None:
        """The protocol that the largest system was measured with."""
        return self._data.designs[0].protocol if self._data.designs else None

    @property
    def readout(self) -> Readout | None:
        """The readout calibration that the estimates undo."""
        return self._data.readout

    def __repr__(self) -> str:
        return (
            f"Record(protocol={self.protocol!r}, wires={list(self.wires)}, "
            f"num_circuits={self.num_circuits}, num_shots={self.num_shots})"
        )

    @qml.QueuingManager.stop_recording()
    def nonlinear_expval(
        self, op: Operator, wires: Any = None, *, order: int = 2, protocol: Protocol | None = None
    ) -> Estimate:
        """Estimate Tr(O ρ²)."""
        return self._measure(nonlinear_expval(op, wires, order=order), order, protocol)

    @qml.QueuingManager.stop_recording()
    def distilled_expval(
        self, op: Operator, wires: Any = None, *, order: int = 2, protocol: Protocol | None = None
    ) -> Estimate:
        """Estimate Tr(O ρ²) / Tr(ρ²)."""
        return self._measure(distilled_expval(op, wires, order=order), order, protocol)

    @qml.QueuingManager.stop_recording()
    def purity(
        self, wires: Any = None, *, order: int = 2, protocol: Protocol | None = None
    ) -> Estimate:
        """Estimate Tr(ρ²)."""
        return self._measure(purity(wires, order=order), order, protocol)

    @qml.QueuingManager.stop_recording()
    def expval(self, op: Operator, *, protocol: Protocol | None = None) -> Estimate:
        """Estimate the ordinary Tr(O ρ) from the same shots, with any calibration applied."""
        measurement = nonlinear_expval(op)
        support = tuple(
            dict.fromkeys(w for c in measurement.observable.components for w in c.wires)
        )
        systems = [wires for wires in self._data.repetitions if set(support) <= set(wires)]
        is_local = all(b.settings.is_local for d in self._data.designs for b in d.batches)
        system = systems[0] if systems and not (is_local and support) else support
        return self._measure(measurement, 1, protocol, system)

    def rho_squared(
        self, wires: Any = None, *, protocol: Protocol | None = None
    ) -> NDArray[np.complex128]:
        """The unbiased estimate of the matrix ρ², in the order of ``wires``, by Shadow or BRM."""
        system = self.wires if wires is None else tuple(qml.wires.Wires(wires))
        check_shadow_size(len(system), 2)
        analyses, _ = self._data.analyses(Request(Observable(), system), _checked(protocol))
        squares = [each.power for each in analyses if isinstance(each, GlobalAnalysis)]
        if not squares:
            raise Unavailable("ORM gives no matrix. Use protocol=pl_orm.Shadow() or pl_orm.BRM().")
        return qml.math.expand_matrix(np.mean(squares, axis=0), analyses[0].system, system)

    def _measure(
        self,
        measurement: MomentMP,
        order: int,
        protocol: Protocol | None,
        system: tuple[Hashable, ...] = (),
    ) -> Estimate:
        touched = [wire for each in measurement.observable.components for wire in each.wires]
        system = system or tuple(measurement.system or dict.fromkeys([*self.wires, *touched]))
        request = Request(measurement.observable, system, measurement.normalised, order)
        protocol = _checked(protocol)
        return self._estimate(self._quantity(request, protocol), request, protocol)

    def _quantity(self, request: Request, protocol: Protocol | None = None) -> Quantity:
        try:
            quantity = self._data.quantity(request, protocol)
        except PurityError as error:
            error.record = self
            raise
        self._data.check_purity(request, protocol)
        return quantity

    def _estimate(
        self,
        quantity: Quantity,
        request: Request,
        protocol: Protocol | None = None,
        tensor: Any = None,
    ) -> Estimate:
        variance = self._data.variance(quantity, request, protocol)
        return Estimate(
            value=quantity.value,
            stderr=math.sqrt(variance.value),
            num_shots=self.num_shots,
            num_circuits=self.num_circuits,
            record=self,
            degrees_of_freedom=variance.freedom,
            tensor=quantity.value if tensor is None else tensor,
        )


def _checked(protocol: Any) -> Protocol | None:
    if protocol is None or isinstance(protocol, Protocol):
        return protocol
    if protocol == "auto":
        return None
    raise TypeError(
        f"protocol must be pl_orm.ORM(), pl_orm.BRM() or pl_orm.Shadow(), not {protocol!r}."
    )
