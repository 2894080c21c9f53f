"""One evaluation: the designs and calibrations that a budget buys, as distinct circuits."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_orm._core.gates import Gate, OperatorBuilder, dense_gate_cost
from pl_orm._core.observables import Wires
from pl_orm._data import gate_noise
from pl_orm._data.readout import Readout
from pl_orm._hardware import JobStore, route
from pl_orm._protocols.base import Design
from pl_orm._protocols.limits import Limits
from pl_orm._records.ledger import Ledger
from pl_orm._workflow.spending import Spending
from pl_orm._workflow.splitting import Split
from pl_orm._workflow.stream import Randomization

_RUNS_PER_CIRCUIT = 1.4  # on average; more would follow the allocation better and cost circuits


class Circuit(NamedTuple):
    """A suffix and its measured wires. A calibration has a preparation in place of the user's."""

    suffix: list[Operator]
    wires: Wires
    shots: int
    entangling: int
    preparation: list[Operator] | None = None
    weighs_sector: bool = False  # and does nothing else

    @property
    def enters_gradient(self) -> bool:
        return self.preparation is None and not self.weighs_sector


class Experiment:
    """Everything that one evaluation will run, drawn but not yet executed.

    Equal circuits are merged, since PennyLane's cache and some seeded devices would give them the
    very same samples. Their shots are dealt out again afterwards.

    Attributes:
        circuits: Those on the user's state come first, and calibrations after them.
        members: For each design and batch, the circuit of each setting.
        unit: If set, the shots of each run of a circuit, apart from the readout calibration's.
        runs: How often each circuit runs.
        ledger: What turns the circuits' counts into a record.
        store: Where its finished jobs are saved, if anywhere.
    """

    def __init__(
        self,
        split: Split,
        shots: int,
        randomization: Randomization,
        limits: Limits,
        entropy: Sequence[int],
        store: JobStore | None,
    ) -> None:
        rng, options = np.random.default_rng(entropy), randomization.options
        self.split, self.limits, self.store, self.readout = split, limits, store, None
        self.spending = Spending(split.moments, shots, limits, randomization)
        if options.readout is not None and not options.calibrates_readout and self.spending.wires:
            self.readout = Readout._given(options.readout, self.spending.wires)
        self.layouts = self.spending.layouts(rng)
        self.circuits: list[Circuit] = []
        self.members: list[list[NDArray[np.int64]]] = []
        self._index: dict[object, int] = {}
        self.designs = tuple(self._add(share.draw(each, rng)) for share, each in self.layouts)
        self.num_prepared = len(self.circuits)
        rerun = self._add_gate_calibration() if self.spending.gate_circuits else []
        self.unit = self._equalise() if limits.equal_shots else None
        self.runs = [circuit.shots // (self.unit or circuit.shots) for circuit in self.circuits]
        self._add_readout_calibration()
        self.runs += [1] * (len(self.circuits) - len(self.runs))
        self.seed = int(rng.integers(2**62))
        self.ledger = Ledger(
            designs=self.designs,
            members=self.members,
            seed=self.seed,
            readout=self.readout,
            rerun=rerun,
            calibrated=self.spending.wires if self.spending.readout_shots else (),
        )

    def _add(self, design: Design) -> Design:
        edges, labels = self.limits.edges, design.wires
        if edges is not None:
            labels = tuple(dict.fromkeys([*labels, *(wire for edge in edges for wire in edge)]))
            pairs = [(labels.index(first), labels.index(second)) for first, second in edges]
        build, members, batches = OperatorBuilder(labels), [], []
        for batch in design.batches:
            wires, indices = tuple(design.wires[position] for position in batch.positions), []
            suffixes = design.protocol._suffixes(batch)
            weighs = batch is not design.batches[0] and batch.probe is None
            for gates, shots in zip(suffixes, batch.shots.tolist(), strict=True):
                is_fixed = all(gate.matrix is None for gate in gates)
                key = (design.wires, wires, *gates) if is_fixed else object()
                index = self._index.setdefault(key, len(self.circuits))
                if index < len(self.circuits):
                    twin = self.circuits[index]
                    self.circuits[index] = twin._replace(
                        shots=twin.shots + shots, weighs_sector=weighs and twin.weighs_sector
                    )
                else:
                    routed = gates if edges is None else route(gates, pairs)
                    circuit = Circuit(build(routed), wires, shots, self._entangling(routed))
                    self.circuits.append(circuit._replace(weighs_sector=weighs))
                indices.append(index)
            members.append(np.array(indices))
            if self.spending.gate_circuits:
                entangling = np.array([self.circuits[index].entangling for index in indices])
                batch = replace(batch, entangling=entangling)
            batches.append(batch)
        self.members.append(members)
        return replace(design, batches=tuple(batches))

    def _entangling(self, gates: Iterable[Gate]) -> int:
        count = sum(
            len(gate.wires) - 1 if gate.matrix is None else dense_gate_cost(len(gate.wires))
            for gate in gates
        )
        limit = self.limits.max_entangling_gates
        if limit is not None and count > limit:
            raise ValueError(
                f"A suffix has {count} two-qubit gates, but max_entangling_gates is {limit}. "
                "Raise it, or use a shallower ensemble."
            )
        return count

    @qml.QueuingManager.stop_recording()
    def _add_gate_calibration(self) -> list[int]:
        """Repeat some circuits on the known state, and return which."""
        spending = self.spending
        added = (op for circuit in self.circuits for op in circuit.suffix)
        is_dynamic = any(isinstance(op, qml.ops.Conditional) for op in added)
        widest = max(len(design.wires) for design in self.designs)
        if is_dynamic or widest > gate_noise.MAX_CALIBRATED_WIRES:
            raise ValueError(
                f"gate_noise='calibrate' simulates the settings on a known state, for up to "
                f"{gate_noise.MAX_CALIBRATED_WIRES} wires and no mid-circuit measurement. "
                "Leave it out."
            )
        # The circuits are picked evenly by length, and share all the shots set aside.
        by_length = np.argsort([circuit.entangling for circuit in self.circuits], kind="stable")
        count = min(spending.gate_circuits, len(by_length))
        rerun = by_length[np.linspace(0, len(by_length) - 1, count).round().astype(int)].tolist()
        shots = spending.gate_circuits * spending.gate_shots // count
        for circuit in [self.circuits[index] for index in rerun]:
            turns = [qml.RY(gate_noise.POLAR_ANGLE, [wire]) for wire in circuit.wires]
            turns += [qml.RZ(gate_noise.AZIMUTH, [wire]) for wire in circuit.wires]
            self.circuits.append(circuit._replace(shots=shots, preparation=turns))
        return rerun

    def _equalise(self) -> int | None:
        """Round the circuits' shots to multiples of one unit, so that they fit in one job.

        Where that would starve a setting or exceed the limit on circuits, each distinct number of
        shots stays a job of its own.
        """
        shots, limits = np.array([circuit.shots for circuit in self.circuits]), self.limits
        if len(set(shots)) < 2:
            return None
        runs = np.maximum(1, np.round(shots * (_RUNS_PER_CIRCUIT / shots.mean()))).astype(int)
        runs //= np.gcd.reduce(runs)
        unit = int(shots.sum() // runs.sum())
        fewest = min(batch.shots.min() for design in self.designs for batch in design.batches)
        is_starved = fewest * (runs * unit / shots).min() < 4 or unit < limits.min_shots
        num_circuits = runs.sum() + 2 * bool(self.spending.readout_shots)
        if is_starved or num_circuits > (limits.max_circuits or math.inf):
            return None
        pairs = zip(self.circuits, runs.tolist(), strict=True)
        self.circuits = [circuit._replace(shots=count * unit) for circuit, count in pairs]
        return unit

    @qml.QueuingManager.stop_recording()
    def _add_readout_calibration(self) -> None:
        wires, shots = self.spending.wires, self.spending.readout_shots
        if shots:
            for preparation in [], [qml.X([wire]) for wire in wires]:
                self.circuits.append(Circuit([], wires, shots, 0, preparation))

    @qml.QueuingManager.stop_recording()
    def tapes(self, operations: Sequence[Operator]) -> list[QuantumScript]:
        """A tape for each circuit, with the user's ``operations`` in front."""
        ends = {w: [qml.probs(wires=list(w))] for w in {each.wires for each in self.circuits}}
        return [
            QuantumScript([*(operations if start is None else start), *suffix], ends[wires], shots)
            for suffix, wires, shots, _, start, _ in self.circuits
        ]
