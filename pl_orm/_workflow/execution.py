"""Running an experiment, and later its shifted circuits, on a QNode's device."""

import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from tqdm import tqdm

from pl_orm._calibration import Readout
from pl_orm._counts import Counts, Histogram
from pl_orm._hardware import Backend, JobStore, circuit_fingerprint
from pl_orm._observables.components import component_name
from pl_orm._tracing import is_traced
from pl_orm._workflow.boundary import Array
from pl_orm._workflow.experiment import Experiment, Target
from pl_orm._workflow.options import Randomization
from pl_orm._workflow.results import Results, Slopes
from pl_orm._workflow.shifts import Shift, Shiftable, Shifter, rounds
from pl_orm._workflow.splitting import Split

HARDWARE_ENTANGLING_ERROR = 0.007
_TAPES_AT_ONCE = 20_000
_OUTCOMES_AT_ONCE = 10_000_000
_NO_SHOTS: Histogram = np.empty(0, dtype=np.uint64), np.empty(0, dtype=np.int64)


class Executor:
    """A device, and the transforms that the user applied after `randomize`."""

    def __init__(self, options: Randomization, device: Any, later: qml.CompilePipeline) -> None:
        self.options, self.later = options, later
        self.backend = Backend(
            device,
            coupling_map=options.coupling_map,
            circuits_per_job=options.circuits_per_job,
            shots_per_circuit=options.shots_per_circuit,
        )

    def target(self, split: Split) -> Target:
        backend, device_wires = self.backend, self.backend.device.wires
        needed = [wire for request in split.requests for wire in request.system]
        missing = [
            w
            for w in dict.fromkeys([*split.tape.wires, *needed])
            if device_wires and w not in device_wires
        ]
        if missing:
            raise qml.exceptions.WireError(
                f"The wires {missing} are not on the device, which has {device_wires.tolist()}. "
                "Open the device with them, or change the circuit and the observable."
            )
        error = (0.0 if backend.ideal_gates else HARDWARE_ENTANGLING_ERROR) + self._added_error(
            needed
        )
        return Target.of(
            self.options,
            backend.coupling_map,
            entangling_error=error,
            min_shots=backend.min_shots,
            equal_shots=backend.equal_shots,
            dynamic=backend.dynamic,
        )

    @qml.QueuingManager.stop_recording()
    def _added_error(self, wires: Sequence[Any]) -> float:
        """The error that the later transforms add to a two-qubit gate."""
        pair = list(dict.fromkeys(wires))[:2]
        if not self.later or len(pair) < 2:
            return 0.0
        losses = []
        for operations in [], [qml.CZ(pair), qml.CNOT(pair)]:
            tapes, _ = self.later([QuantumScript(operations, [qml.probs(wires=pair)], shots=2)])
            losses.append(sum(1 - channel_fidelity(op) for op in tapes[0].operations))
        return max(0.0, losses[1] - losses[0]) / 2

    @qml.QueuingManager.stop_recording()
    def bare(self, split: Split) -> list[Operator]:
        """The user's circuit after the later transforms, with plain parameters and no suffix."""
        measurement = qml.probs(wires=split.requests[0].system)
        tapes, _ = self.later([QuantumScript(split.tape.operations, [measurement], shots=2)])
        return Shifter(self.backend, lambda _: False).unwrap(tapes[0].operations)[0]

    def shiftables(
        self,
        experiment: Experiment,
        tape: QuantumScript,
        is_trainable: Callable[[Any], bool] = is_traced,
    ) -> tuple[list[Shiftable], list[Any]]:
        """The experiment's final tapes with their shifts, and the trainable tensors."""
        shifter = Shifter(self.backend, is_trainable)
        if not self.later:
            operations, shifts = shifter.unwrap(tape.operations)
            return [
                Shiftable(final, shifts if circuit.preparation is None else [], len(circuit.suffix))
                for final, circuit in zip(
                    experiment.tapes(operations), experiment.circuits, strict=True
                )
            ], shifter.inputs
        tapes = experiment.tapes(tape.operations)
        if not tapes:
            return [], []
        transformed = self._transform(tapes)
        (bare, *_), _ = self.later([tapes[0].copy(operations=tape.operations)])
        prefix, shiftables = shifter.unwrap(bare.operations)[0], []
        for final, circuit in zip(transformed, experiment.circuits, strict=True):
            operations, shifts = shifter.unwrap(final.operations)
            final = QuantumScript(operations, final.measurements, shots=final.shots)
            if circuit.preparation is None:
                suffix_length = len(operations) - _shared_length(operations, prefix)
                shiftables.append(Shiftable(final, shifts, suffix_length))
            else:
                shiftables.append(Shiftable(final, [], len(operations)))
        return shiftables, shifter.inputs

    def _transform(self, tapes: list[QuantumScript]) -> Sequence[QuantumScript]:
        transformed, _ = self.later(tapes)
        is_plain = len(transformed) == len(tapes) and all(
            [type(m) for m in new.measurements] == [ProbabilityMP]
            and len(new.measurements[0].wires) == len(old.measurements[0].wires)
            and new.shots == old.shots
            for old, new in zip(tapes, transformed, strict=True)
        )
        size = 1 << len(tapes[0].measurements[0].wires)
        if is_plain and size <= 1 << 16:
            marker = np.arange(1, size + 1) / (size * (size + 1) / 2)
            is_plain = np.array_equal(self.later(tapes[:1])[1]((marker,))[0], marker)
        if not is_plain:
            raise ValueError(
                "A transform applied after randomize splits circuits or changes their results, "
                "but the estimators need each circuit's raw counts. Apply it before randomize, "
                "which is below it as a decorator."
            )
        return transformed


def channel_fidelity(op: Any) -> float:
    """The chance that an operation, if it is a channel, applies no error."""
    if not isinstance(op, qml.operation.Channel):
        return 1.0
    kraus = [np.asarray(qml.math.unwrap([matrix])[0]) for matrix in op.kraus_matrices()]
    return float(sum(abs(np.trace(matrix) / len(matrix)) ** 2 for matrix in kraus))


def _shared_length(operations: Sequence[Any], prefix: Sequence[Any]) -> int:
    pairs = enumerate(zip(operations, prefix, strict=False))
    differs = (i for i, (a, b) in pairs if a is not b and (a.name, a.wires) != (b.name, b.wires))
    return next(differs, min(len(operations), len(prefix)))


class Evaluation:
    """One budget's worth of circuits. Making it checks everything and spends nothing."""

    def __init__(self, executor: Executor, split: Split, shots: int, first_index: int) -> None:
        self.executor, self.first_index = executor, first_index
        options = executor.options
        index, target = options.take_index(), executor.target(split)
        entropy, self.store = [*options.entropy, index], None
        if options.journal is not None:
            self.store = self._open(index, split, shots, target, entropy)
            entropy = self.store.state["entropy"]
        self.experiment = Experiment(split.requests, shots, options, target, entropy)
        self.circuits, self.inputs = executor.shiftables(self.experiment, split.tape)
        self._sums, self._rounds_done = np.zeros((len(self.inputs), len(split.requests))), 0

    def _open(
        self, index: int, split: Split, shots: int, target: Target, entropy: list[int]
    ) -> JobStore:
        """Open this evaluation's entry, under a fingerprint of all that decides its circuits."""
        executor, options = self.executor, self.executor.options
        assert options.journal is not None
        operations = executor.bare(split)
        requests = [
            [request.system, request.normalised, request.order, request.observable.weights.tolist()]
            + [component_name(component.key) for component in request.observable.components]
            for request in split.requests
        ]
        protocol = re.sub(r" at 0x\w+", "", repr(options.protocol))  # a custom sampler's address
        limits = options.max_circuits, options.max_entangling_gates, target.limits.entangling_error
        choices = protocol, options.calibrates_readout, options.gate_noise, limits, target.edges
        text = circuit_fingerprint(QuantumScript(operations, shots=shots)) + repr(
            (requests, choices)
        )
        fingerprint = hashlib.sha256(text.encode()).hexdigest()
        return options.journal.evaluation(index, fingerprint, {"entropy": entropy})

    def _run(
        self, tapes: Sequence[QuantumScript], suffixes: Sequence[int], bar: Any, unit: int | None
    ) -> list[Histogram]:
        options = self.executor.options
        try:
            progress = None if bar.disable else bar.update
            return self.executor.backend.run(
                tapes, suffix_lengths=suffixes, unit=unit, store=self.store, progress=progress
            )
        except BaseException:
            if self.store is not None:
                options.retry_index = self.first_index
            raise

    def run(self, interface: str) -> tuple[Results, list[Any]]:
        """Spend the budget, and return the values as tensors that can ask for a gradient."""
        tapes, suffixes = [c.tape for c in self.circuits], [c.suffix_length for c in self.circuits]
        with _bar("pl_orm value", len(tapes)) as bar:
            budget, calibration = self.experiment.budget, []
            if budget.readout_shots:  # first, so that a dead qubit costs no more than this
                calibration = self._run(tapes[-2:], suffixes[-2:], bar, None)
                Readout._measured(
                    Counts.from_histograms(calibration, len(budget.wires)), budget.wires
                )
                del tapes[-2:], suffixes[-2:]
            histograms = (
                self._run(tapes, suffixes, bar, self.experiment.unit) + calibration if tapes else []
            )
        results = Results(self.experiment, histograms)
        self.executor.options.known.update(results.distilled_terms())
        return results, results.tensors(self.inputs, lambda: self._jacobian(results), interface)

    def _jacobian(self, results: Results) -> Array:
        """Run the shifted circuits, a bounded number at a time, and keep only their mean scores.

        Finished rounds stay counted, so another attempt after a device error carries on from there.
        """
        slopes = Slopes(results)
        outcomes = sum(min(c.shots, 1 << len(c.wires)) for c in self.experiment.circuits)
        step = max(
            1,
            min(
                _TAPES_AT_ONCE // max(1, len(self.circuits)), _OUTCOMES_AT_ONCE // max(1, outcomes)
            ),
        )
        pending = list(rounds(self.circuits))[self._rounds_done :]
        with _bar("pl_orm gradient", sum(map(len, pending))) as bar:
            for first in range(0, len(pending), step):
                chunk = pending[first : first + step]
                tapes = [self.circuits[i].shifted(shift) for terms in chunk for i, shift in terms]
                suffixes = [self.circuits[i].suffix_length for terms in chunk for i, _ in terms]
                finished = iter(self._run(tapes, suffixes, bar, self.experiment.unit))
                for terms in chunk:
                    self._add_round(slopes, terms, [next(finished) for _ in terms])
        self.executor.options.retry_index = None
        return self._sums.T

    def _add_round(
        self, slopes: Slopes, terms: list[tuple[int, Shift]], counts: list[Histogram]
    ) -> None:
        indices, shifts = zip(*terms, strict=True)
        histograms = [_NO_SHOTS] * len(self.circuits)
        for index, histogram in zip(indices, counts, strict=True):
            histograms[index] = histogram
        means = slopes.means(histograms).T[list(indices)]
        scales = np.array([shift.coefficient for shift in shifts])
        np.add.at(self._sums, [shift.column for shift in shifts], scales[:, None] * means)
        self._rounds_done += 1


def _bar(description: str, total: int) -> Any:
    """A progress bar that shows only on a terminal, and only once the work proves long."""
    return tqdm(desc=description, total=total, unit="circuit", delay=2, leave=False, disable=None)
