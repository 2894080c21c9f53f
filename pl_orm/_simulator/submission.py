"""From tapes to results: deciding, for each tape, which path it takes."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_orm._simulator.dispatch import run_groups
from pl_orm._simulator.encoding import Code, Encoder, NotEncodable, is_concrete
from pl_orm._simulator.jobs import stream
from pl_orm._simulator.limits import check_width
from pl_orm._simulator.measurements import KnownSums, distribution_wires, encode_measurements
from pl_orm._simulator.reference import simulate_alone
from pl_orm._simulator.schedule import EncodedTape, Group, MeasurementGroup, group_circuits


class Submission:
    """The tapes of one call to the device."""

    def __init__(self, tapes: Sequence[QuantumScript]) -> None:
        self._encoder = Encoder()
        self._circuits: list[EncodedTape] = []
        self._measured: dict[Code, MeasurementGroup] = {}
        self._alone: dict[int, QuantumScript] = {}
        self._sums: KnownSums = {}
        self._size = 0
        self._parts = [self._add(tape) for tape in tapes]

    def run(self, *, entropy: int, executor: Executor | None) -> tuple[Any, ...]:
        """Return one result for each tape."""
        steps = self._encoder.steps
        groups: list[Group] = [*group_circuits(self._circuits, steps), *self._measured.values()]
        results = run_groups(groups, steps, entropy=entropy, executor=executor)
        for position, tape in self._alone.items():
            results[position] = simulate_alone(tape, rng=stream(entropy, position))
        return tuple(
            results[positions[0]] if join is None else join([results[p] for p in positions])
            for positions, join in self._parts
        )

    def _add(self, tape: QuantumScript) -> tuple[range, Any]:
        """Return the positions that the tape takes, and what joins them if it is broadcast."""
        start, join = self._size, None
        if not self._share(tape):
            parts = [tape]
            if tape.batch_size is not None and is_concrete(tape.get_parameters(False)):
                parts, join = qml.transforms.broadcast_expand(tape)
            for part in parts:
                if join is None or not self._share(part):
                    check_width(len(part.wires))
                    self._alone[self._size] = part
                    self._size += 1
        return range(start, self._size), join

    def _share(self, tape: QuantumScript) -> bool:
        """Give the tape the next position if it can share states with others."""
        try:
            code = self._encoder.encode(tape.operations)
            if (labels := distribution_wires(tape)) and not tape.shots.has_partitioned_shots:
                measured = self._encoder.wires(labels)
                shots = tape.shots.total_shots or 0
                self._circuits.append(EncodedTape(self._size, code, measured, shots))
            else:
                measurements = encode_measurements(tape, self._encoder, self._sums)
                group = self._measured.setdefault(code, MeasurementGroup(code, [], []))
                group.positions.append(self._size)
                group.measurements.append(measurements)
        except NotEncodable:
            return False
        self._size += 1
        return True
