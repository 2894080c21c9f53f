"""One evaluation: the designs and calibrations that a budget buys, as distinct circuits."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_orm._calibration import Readout, gate_noise
from pl_orm._counts import Histogram
from pl_orm._gates import Gate, OperatorBuilder
from pl_orm._hardware import route
from pl_orm._observables import Key, Wires
from pl_orm._protocols import choice
from pl_orm._protocols.design import Design, Request
from pl_orm._protocols.layout import Layout, TooFewShots
from pl_orm._protocols.limits import Limits, dense_gate_cost
from pl_orm._records import Record
from pl_orm._records.ledger import Ledger
from pl_orm._workflow.options import Randomization

CALIBRATION_SHARE = 0.1
_MIN_CALIBRATION_SHOTS = 50
_GATE_CALIBRATION_CIRCUITS = 48
_RUNS_PER_CIRCUIT = 1.4

Edges = Sequence[tuple[Hashable, Hashable]]


class Circuit(NamedTuple):
    """A suffix and its measured wires. A calibration has a preparation in place of the user's."""

    suffix: list[Operator]
    wires: Wires
    shots: int
    entangling: int
    preparation: list[Operator] | None = None


@dataclass(frozen=True)
class Target:
    """What an experiment must fit: limits, and the coupling map if there is one."""

    limits: Limits
    edges: Edges | None = None

    @classmethod
    def of(cls, options: Randomization, edges: Edges | None, **facts: object) -> "Target":
        distances = (
            None
            if edges is None
            else dict(nx.all_pairs_shortest_path_length(nx.Graph(list(edges))))
        )
        if options.entangling_error is not None:
            facts["entangling_error"] = options.entangling_error
        limits = Limits(
            max_circuits=options.max_circuits,
            max_entangling_gates=options.max_entangling_gates,
            mitigated=options.readout is not None,
            distances=distances,
            **facts,  # type: ignore[arg-type]
        )
        return cls(limits, edges)


class Budget:
    """The division of one evaluation's shots among calibrations and designs."""

    def __init__(
        self,
        requests: Sequence[Request],
        shots: int,
        options: Randomization,
        limits: Limits,
        known: Mapping[Key, float],
    ) -> None:
        self.known, self.shots = known, shots
        requests = [request for request in requests if request.needs_shots]
        self.wires = tuple(dict.fromkeys(wire for request in requests for wire in request.system))
        fewest = max(_MIN_CALIBRATION_SHOTS, limits.min_shots)
        share = int(CALIBRATION_SHARE * shots) if requests else 0
        self.readout_shots = share // 2 if options.calibrates_readout else 0
        self.gate_circuits = (
            min(_GATE_CALIBRATION_CIRCUITS, share // fewest) if options.gate_noise else 0
        )
        if requests and (options.calibrates_readout or options.gate_noise) and share < 2 * fewest:
            raise ValueError(
                f"A calibration takes a tenth of the shots and needs {2 * fewest}, but the budget "
                f"is {shots}. Use qml.set_shots({20 * fewest}) or more."
            )
        if limits.max_circuits:
            self.gate_circuits = min(self.gate_circuits, max(2, limits.max_circuits // 4))
            left = limits.max_circuits - 2 * bool(self.readout_shots) - self.gate_circuits
            if left < 1:
                raise ValueError(
                    f"Calibration alone exceeds max_circuits={limits.max_circuits}. Raise it."
                )
            limits = replace(limits, max_circuits=left)
        self.gate_shots = share // self.gate_circuits if self.gate_circuits else 0
        left = shots - 2 * self.readout_shots - self.gate_circuits * self.gate_shots
        try:
            self.parts = choice.by_system(options.fixed_protocol, requests, left, limits, known)
        except TooFewShots as error:
            raise error.scaled(shots) from None

    def layouts(self, rng: np.random.Generator) -> list[list[Layout]]:
        """The repetitions of each design."""
        try:
            return [
                [
                    choice.lay_out(protocol, requests, shots, limits, self.known, rng)
                    for _ in range(protocol.num_repetitions)
                ]
                for protocol, requests, shots, limits in self.parts
            ]
        except TooFewShots as error:
            raise error.scaled(self.shots) from None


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
    """

    def __init__(
        self,
        requests: Sequence[Request],
        shots: int,
        options: Randomization,
        target: Target,
        entropy: Sequence[int],
    ) -> None:
        rng = np.random.default_rng(entropy)
        self.requests, self.target = requests, target
        self.budget = Budget(requests, shots, options, target.limits, dict(options.known))
        self.readout = None
        if options.readout is not None and not options.calibrates_readout and self.budget.wires:
            self.readout = Readout._given(options.readout, self.budget.wires)
        layouts = self.budget.layouts(rng)
        self.circuits: list[Circuit] = []
        self.members: list[list[NDArray[np.int64]]] = []
        self._index: dict[object, int] = {}
        self.designs = tuple(self._add(each.draw(rng)) for group in layouts for each in group)
        self.num_prepared = len(self.circuits)
        probed = self._add_gate_calibration() if self.budget.gate_circuits else []
        self.unit = self._equalise() if target.limits.equal_shots else None
        self.runs = [circuit.shots // (self.unit or circuit.shots) for circuit in self.circuits]
        self._add_readout_calibration()
        self.runs += [1] * (len(self.circuits) - len(self.runs))
        self.seed = int(rng.integers(2**62))
        self.ledger = Ledger(
            designs=self.designs,
            members=self.members,
            seed=self.seed,
            readout=self.readout,
            probed=probed,
            calibrated=self.budget.wires if self.budget.readout_shots else (),
        )

    def _add(self, design: Design) -> Design:
        edges, labels = self.target.edges, design.wires
        if edges is not None:
            labels = tuple(dict.fromkeys([*labels, *(wire for edge in edges for wire in edge)]))
            pairs = [(labels.index(first), labels.index(second)) for first, second in edges]
        build, members, batches = OperatorBuilder(labels), [], []
        for batch in design.batches:
            wires, indices = tuple(design.wires[position] for position in batch.positions), []
            controlled = getattr(design.protocol, "blocks", None) == "controlled"
            for gates, shots in zip(
                batch.gates(controlled=controlled), batch.shots.tolist(), strict=True
            ):
                is_fixed = all(gate.matrix is None for gate in gates)
                key = (design.wires, wires, *gates) if is_fixed else object()
                index = self._index.setdefault(key, len(self.circuits))
                if index < len(self.circuits):
                    self.circuits[index] = self.circuits[index]._replace(
                        shots=self.circuits[index].shots + shots
                    )
                else:
                    routed = gates if edges is None else route(gates, pairs)
                    self.circuits.append(
                        Circuit(build(routed), wires, shots, self._entangling(routed))
                    )
                indices.append(index)
            members.append(np.array(indices))
            if self.budget.gate_circuits:
                batch = replace(
                    batch, entangling=np.array([self.circuits[i].entangling for i in indices])
                )
            batches.append(batch)
        self.members.append(members)
        return replace(design, batches=tuple(batches))

    def _entangling(self, gates: Iterable[Gate]) -> int:
        count = sum(
            len(gate.wires) - 1 if gate.matrix is None else dense_gate_cost(len(gate.wires))
            for gate in gates
        )
        limit = self.target.limits.max_entangling_gates
        if limit is not None and count > limit:
            raise ValueError(
                f"A suffix has {count} two-qubit gates, but max_entangling_gates is {limit}. "
                "Raise it, or use a shallower ensemble."
            )
        return count

    @qml.QueuingManager.stop_recording()
    def _add_gate_calibration(self) -> list[int]:
        """Repeat some circuits on the known state, and return which."""
        budget = self.budget
        is_dynamic = any(
            isinstance(op, qml.ops.Conditional) for each in self.circuits for op in each.suffix
        )
        if is_dynamic or max(len(design.wires) for design in self.designs) > gate_noise.MAX_WIRES:
            raise ValueError(
                f"gate_noise='calibrate' simulates the settings on a known state, for up to "
                f"{gate_noise.MAX_WIRES} wires and no mid-circuit measurement. Leave it out."
            )
        # The circuits are picked evenly by length, and share all the shots set aside.
        by_length = np.argsort([circuit.entangling for circuit in self.circuits], kind="stable")
        count = min(budget.gate_circuits, len(by_length))
        probed = by_length[np.linspace(0, len(by_length) - 1, count).round().astype(int)].tolist()
        shots = budget.gate_circuits * budget.gate_shots // count
        for circuit in [self.circuits[index] for index in probed]:
            turns = [qml.RY(gate_noise.POLAR_ANGLE, [wire]) for wire in circuit.wires]
            turns += [qml.RZ(gate_noise.AZIMUTH, [wire]) for wire in circuit.wires]
            self.circuits.append(circuit._replace(shots=shots, preparation=turns))
        return probed

    def _equalise(self) -> int | None:
        """Round the circuits' shots to multiples of one unit, so that they fit in one job.

        Where that would starve a setting or exceed the limit on circuits, each distinct number of
        shots stays a job of its own.
        """
        shots, limits = np.array([circuit.shots for circuit in self.circuits]), self.target.limits
        if len(set(shots)) < 2:
            return None
        runs = np.maximum(1, np.round(shots * (_RUNS_PER_CIRCUIT / shots.mean()))).astype(int)
        runs //= np.gcd.reduce(runs)
        unit = int(shots.sum() // runs.sum())
        fewest = min(batch.shots.min() for design in self.designs for batch in design.batches)
        is_starved = fewest * (runs * unit / shots).min() < 4 or unit < limits.min_shots
        if is_starved or runs.sum() + 2 * bool(self.budget.readout_shots) > (
            limits.max_circuits or math.inf
        ):
            return None
        pairs = zip(self.circuits, runs.tolist(), strict=True)
        self.circuits = [circuit._replace(shots=count * unit) for circuit, count in pairs]
        return unit

    @qml.QueuingManager.stop_recording()
    def _add_readout_calibration(self) -> None:
        wires, shots = self.budget.wires, self.budget.readout_shots
        if shots:
            for preparation in [], [qml.X([wire]) for wire in wires]:
                self.circuits.append(Circuit([], wires, shots, 0, preparation))

    @cached_property
    def _measurements(self) -> dict[Wires, list[qml.measurements.ProbabilityMP]]:
        with qml.QueuingManager.stop_recording():
            return {
                w: [qml.probs(wires=list(w))] for w in {circuit.wires for circuit in self.circuits}
            }

    def tapes(self, operations: Sequence[Operator]) -> list[QuantumScript]:
        """A tape for each circuit, with the user's ``operations`` in front."""
        return [
            QuantumScript(
                [
                    *(operations if circuit.preparation is None else circuit.preparation),
                    *circuit.suffix,
                ],
                self._measurements[circuit.wires],
                shots=circuit.shots,
            )
            for circuit in self.circuits
        ]

    def record(self, histograms: Sequence[Histogram]) -> Record:
        """Assign each circuit's counts to its settings, and evaluate the calibrations."""
        return self.ledger.record(histograms)
