"""The settings and outcomes of one evaluation."""

import math
import os
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike, NDArray
from pennylane.operation import Operator

from pl_orm._analysis.base import Unavailable
from pl_orm._analysis.evaluation import Data
from pl_orm._analysis.purity import PurityError
from pl_orm._analysis.quantity import Quantity
from pl_orm._analysis.shadows import GlobalAnalysis
from pl_orm._calibration import Readout
from pl_orm._measurements import MomentMP, distilled_expval, nonlinear_expval, purity
from pl_orm._observables import Observable
from pl_orm._protocols.design import Request
from pl_orm._protocols.global_layout import check_shadow_size
from pl_orm._protocols.options import Protocol
from pl_orm._records import importing, stored_records
from pl_orm._records.estimate import Estimate
from pl_orm._records.imported_rows import ImportedRows


class Record:
    """The settings and outcomes of one evaluation, which can be analysed again.

    Get one from ``estimate(qnode)(*args).record``, from `load`, or from one of the ``from_``
    methods. The estimators take the arguments of the measurements of the same names, where
    ``wires`` defaults to all measured wires. ``protocol`` picks another estimator than the one that
    the data were taken for; only its type and its ``reference`` matter. What the settings cannot
    give without bias is refused.
    """

    def __init__(
        self, data: Data, *, num_shots: int, num_circuits: int, _imported: bool = False
    ) -> None:
        self._data = data
        self._rows = ImportedRows(data) if _imported else None
        self.num_shots = num_shots
        """The shots that came back, those of calibrations included."""
        self.num_circuits = num_circuits
        """The distinct circuits that ran."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the record as an ``.npz`` file to exactly ``path``.

        If the process dies, ``path`` holds either its old content or all of the new.
        """
        imported = self._rows is not None
        contents = stored_records.Contents(self._data, self.num_shots, self.num_circuits, imported)
        stored_records.save(contents, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Record":
        """Read a file of `save`. A damaged, foreign, oversized or newer one is a `ValueError`."""
        data, num_shots, num_circuits, imported = stored_records.load(path)
        return cls(data, num_shots=num_shots, num_circuits=num_circuits, _imported=imported)

    @classmethod
    def from_local_unitaries(
        cls, unitaries: ArrayLike, bits: ArrayLike, *, wires: Any = None, readout: Any = None
    ) -> "Record":
        """Import shots that were taken after a random rotation of each wire.

        ``protocol=Shadow()``, the default, pairs shots of different settings, and ``ORM()`` pairs
        them within a setting, which gives purities only. The rotations must be independent draws
        from a 2-design, such as Haar-random ones or Pauli bases, or all the 3ⁿ Pauli bases.

        Args:
            unitaries: Shape ``(settings, wires, 2, 2)``. Each acts as U ρ U† before Z is measured.
            bits: Shape ``(settings, shots, wires)``, where 0 means Z = +1 and 1 means Z = −1.
            wires: The label of each column; ``range(wires)`` by default.
            readout: Readout errors to undo: a `Readout` or confusion matrices, as in `randomize`.

        >>> to_x, to_y = np.array([[1, 1], [1, -1]]), np.array([[1, -1j], [1, 1j]])
        >>> unitaries = [[to_x / np.sqrt(2)], [to_y / np.sqrt(2)], [np.eye(2)]]
        >>> bits = [[[0], [1]] * 500, [[0], [1]] * 500, [[0]] * 900 + [[1]] * 100]
        >>> print(f"{Record.from_local_unitaries(unitaries, bits).purity().value:.2f}")
        0.82
        """
        data = importing.local_unitaries(unitaries, bits, wires, readout)
        counts = data.counts[0][0]
        shots = int(counts.totals.sum())
        record = cls(data, num_shots=shots, num_circuits=len(counts), _imported=True)
        assert record._rows is not None
        record._rows.check_usable()
        return record

    @classmethod
    def from_classical_shadow(
        cls, shadow: Any, *, wires: Any = None, readout: Any = None
    ) -> "Record":
        """Import the result of ``qml.classical_shadow``.

        Args:
            shadow: A pair ``(bits, recipes)``, the two stacked, or a ``qml.ClassicalShadow``.
            wires: The label of each column. By default a ``ClassicalShadow``'s ``wire_map``, or
                ``range(wires)``.
            readout: As in `from_local_unitaries`.
        """
        if wires is None and isinstance(shadow, qml.ClassicalShadow):
            wires = shadow.wire_map
        unitaries, bits = importing.classical_shadow(shadow)
        return cls.from_local_unitaries(unitaries, bits, wires=wires, readout=readout)

    @classmethod
    def from_randommeas(
        cls, path: str | os.PathLike[str], *, wires: Any = None, readout: Any = None
    ) -> "Record":
        """Import an ``.npz`` file of RandomMeas.jl's ``export_MeasurementGroup``.

        As in that package, the outcome 1 means Z = +1, and 2 or 0 means Z = −1. Site 1 is wire 0
        unless ``wires`` gives other labels. ``readout`` is as in `from_local_unitaries`.
        """
        unitaries, bits = importing.randommeas(path)
        return cls.from_local_unitaries(unitaries, bits, wires=wires, readout=readout)

    @classmethod
    def from_counts(
        cls,
        folder: str | os.PathLike[str],
        counts: Mapping[str, Mapping[str, int]],
        *,
        bit_order: Literal["first_wire_left", "first_wire_right"],
    ) -> "Record":
        """Read back the results of the circuits that `Plan.export` wrote.

        Args:
            folder: The exported folder.
            counts: For the file name of every circuit, a mapping from bit strings to raw counts.
            bit_order: Where the classical bit ``c[0]`` stands in a bit string:
                ``"first_wire_left"`` as in PennyLane and Braket, or ``"first_wire_right"`` as in
                Qiskit.
        """
        from pl_orm._exchange import read_counts  # That package builds on this one.

        return read_counts(folder, counts, bit_order=bit_order)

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
        observable = measurement.observable
        support = tuple(dict.fromkeys(w for each in observable.components for w in each.wires))
        if not support:
            constant = Request(observable, self.wires, normalised=True)
            return self._estimate(self._quantity(constant), constant)
        systems = [wires for wires in self._data.repetitions if set(support) <= set(wires)]
        is_local = all(b.settings.is_local for d in self._data.designs for b in d.batches)
        system = systems[0] if systems and not is_local else support
        return self._measure(measurement, 1, protocol, system)

    def rho_squared(
        self, wires: Any = None, *, protocol: Protocol | None = None
    ) -> NDArray[np.complex128]:
        """The unbiased estimate of the matrix ρ², in the order of ``wires``, by Shadow or BRM."""
        system = self.wires if wires is None else tuple(qml.wires.Wires(wires))
        check_shadow_size(len(system), 2)
        request, protocol = Request(Observable(), system), _checked(protocol)
        analyses, _ = self._data_for(request, protocol).analyses(request, protocol)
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

    def _data_for(self, request: Request, protocol: Protocol | None) -> Data:
        return self._data if self._rows is None else self._rows.data_for(request, protocol)

    def _quantity(self, request: Request, protocol: Protocol | None = None) -> Quantity:
        data = self._data_for(request, protocol)
        try:
            quantity = data.quantity(request, protocol)
        except PurityError as error:
            error.record = self
            raise
        data.check_purity(request, protocol)
        return quantity

    def _estimate(
        self,
        quantity: Quantity,
        request: Request,
        protocol: Protocol | None = None,
        tensor: Any = None,
    ) -> Estimate:
        variance = self._data_for(request, protocol).variance(quantity, request, protocol)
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
