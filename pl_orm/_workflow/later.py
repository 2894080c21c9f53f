"""The transforms that the user applied after `randomize`, which reach the suffixes too."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_orm._core.tracing import is_traced
from pl_orm._hardware import Backend
from pl_orm._workflow.experiment import Experiment
from pl_orm._workflow.gatewise import identical_length, transform_gatewise
from pl_orm._workflow.readout_keys import check_reach
from pl_orm._workflow.shifts import Shift, Shiftable, Shifter
from pl_orm._workflow.splitting import Split


class Later(NamedTuple):
    """Makes the tapes that ``backend`` really gets."""

    pipeline: qml.CompilePipeline
    backend: Backend

    @qml.QueuingManager.stop_recording()
    def added_error(self, pairs: Sequence[Sequence[Any]]) -> float:
        """The mean error that the later transforms add to a two-qubit gate on these wires."""
        if not self.pipeline or not pairs:
            return 0.0
        losses, measurement = [], qml.probs(wires=list(dict.fromkeys(chain(*pairs))))
        gates = [gate(list(pair)) for pair in pairs for gate in (qml.CZ, qml.CNOT)]
        for operations in [], gates:
            tapes, _ = self.pipeline([QuantumScript(operations, [measurement], shots=2)])
            losses.append(sum(1 - channel_fidelity(op) for op in tapes[0].operations))
        return max(0.0, losses[1] - losses[0]) / len(gates)

    @qml.QueuingManager.stop_recording()
    def bare(self, split: Split) -> list[Operator]:
        """The user's circuit after the later transforms, with plain parameters and no suffix."""
        measurement = qml.probs(wires=split.requests[0].moments[0].system)
        tapes, _ = self.pipeline([QuantumScript(split.tape.operations, [measurement], shots=2)])
        return Shifter(self.backend, lambda _: False).unwrap(tapes[0].operations)[0]

    def shiftables(
        self, experiment: Experiment, is_trainable: Callable[[Any], bool] = is_traced
    ) -> tuple[list[Shiftable], list[Any]]:
        """The experiment's final tapes with their shifts, and the trainable tensors."""
        shifter, tape = Shifter(self.backend, is_trainable), experiment.split.tape
        check_reach(tape, (c.wires for c in experiment.circuits), self.pipeline, self.backend)
        if not self.pipeline:
            operations, shifts = shifter.unwrap(tape.operations)
            pairs = zip(experiment.tapes(operations), experiment.circuits, strict=True)
            return [
                Shiftable(final, shifts if circuit.enters_gradient else [], len(circuit.suffix))
                for final, circuit in pairs
            ], shifter.inputs
        tapes = experiment.tapes(tape.operations)
        if not tapes:
            return [], []
        batch = [tapes[0].copy(operations=tape.operations), *tapes]
        if results := transform_gatewise(self.pipeline, batch, tape.operations):
            bare, *transformed = results
        else:
            transformed = list(self._transform(tapes))
            (bare, *_), _ = self.pipeline(batch[:1])
        prefix, shiftables = shifter.unwrap(bare.operations)[0], []
        starts: dict[int, tuple[list[Operator], list[Shift]]] = {}
        for final, circuit in zip(transformed, experiment.circuits, strict=True):
            cut = identical_length(final.operations, bare.operations)
            if cut not in starts:
                starts[cut] = shifter.unwrap(bare.operations[:cut])
            (start, shifts), (rest, own) = starts[cut], shifter.unwrap(final.operations[cut:])
            final = QuantumScript(start + rest, final.measurements, shots=final.shots)
            if circuit.preparation is None:
                own = [shift._replace(position=shift.position + len(start)) for shift in own]
                suffix_length = len(rest) - _shared_length(rest, prefix[len(start) :])
                shifts = shifts + own if own else shifts
                shiftables.append(
                    Shiftable(final, shifts if circuit.enters_gradient else [], suffix_length)
                )
            else:
                shiftables.append(Shiftable(final, [], len(final.operations)))
        return shiftables, shifter.inputs

    def _transform(self, tapes: list[QuantumScript]) -> Sequence[QuantumScript]:
        transformed, _ = self.pipeline(tapes)
        is_plain = len(transformed) == len(tapes) and all(
            [type(m) for m in new.measurements] == [ProbabilityMP]
            and len(new.measurements[0].wires) == len(old.measurements[0].wires)
            and new.shots == old.shots
            for old, new in zip(tapes, transformed, strict=True)
        )
        size = 1 << len(tapes[0].measurements[0].wires)
        if is_plain and size <= 1 << 16:
            marker = np.arange(1, size + 1) / (size * (size + 1) / 2)
            is_plain = np.array_equal(self.pipeline(tapes[:1])[1]((marker,))[0], marker)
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
