"""Rewrites operations into equivalent ones that a device accepts, up to a global phase."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
import pennylane as qml
import stim
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure

Rule = Callable[[Operator], Sequence[Operator]]

_BOUNDARY = "pl_orm suffix"


class Fence(qml.Barrier):
    """A barrier that reports its width as a parameter, which is how Qiskit's is constructed."""

    def __init__(self, wires: Iterable[Hashable], **options: bool) -> None:
        super().__init__(wires=wires, **options)
        self.name = "Barrier"

    @property
    def parameters(self) -> list[int]:
        return [len(self.wires)]


class Expander:
    """Decomposes operations until ``accepts`` holds, each operation object only once.

    ``rules`` replace operations by name, and what they return is final.
    """

    def __init__(
        self, accepts: Callable[[Operator], bool], rules: Mapping[str, Rule], *, target: str
    ) -> None:
        self._accepts = accepts
        self._rules = rules
        self._target = target
        # Each entry keeps its operation alive, so that no other can take its id.
        self._known: dict[int, tuple[Operator, Sequence[Operator]]] = {}

    @qml.QueuingManager.stop_recording()
    def __call__(self, operations: Iterable[Operator]) -> list[Operator]:
        expanded: list[Operator] = []
        for operation in operations:
            if id(operation) not in self._known:
                self._known[id(operation)] = operation, self._expand(operation, operation)
            expanded += self._known[id(operation)][1]
        return expanded

    def _expand(self, operation: Operator, origin: Operator) -> Sequence[Operator]:
        if operation.name == "GlobalPhase":
            return []
        if operation.name in self._rules:
            return self._rules[operation.name](operation)
        if self._accepts(operation):
            return [operation]
        if not operation.has_decomposition:
            raise ValueError(
                f"{origin.name} on wires {list(origin.wires)} is not supported by {self._target} "
                "and does not decompose into gates that are. Remove it, or run the circuit on a "
                "device that has it, such as default.mixed."
            )
        return [gate for part in _decompose(operation) for gate in self._expand(part, origin)]


def _decompose(operation: Operator) -> Sequence[Operator]:
    parts = operation.decomposition()
    if operation.name != "QubitUnitary" or len(operation.wires) != 2:
        return parts
    # PennyLane's two-qubit synthesis loses precision near matrices that need fewer than 3 CNOTs.
    wires, matrix = operation.wires, operation.matrix()
    found = qml.matrix(qml.tape.QuantumScript([qml.Identity(wires), *parts]), wire_order=wires)
    overlap = np.vdot(found, matrix)
    if np.allclose(found * overlap, matrix * abs(overlap), atol=1e-6) and abs(overlap) > 1:
        return parts
    generic = [qml.IsingXX(0.7, wires), qml.RY(0.9, wires[0]), qml.IsingZZ(1.1, wires)]
    rest = matrix @ qml.matrix(qml.tape.QuantumScript(generic), wire_order=wires).conj().T
    return [*generic, *qml.QubitUnitary(rest, wires).decomposition()]


def cz_as_cnot(operation: Operator) -> list[Operator]:
    """CZ with one CNOT, where PennyLane's own decomposition takes two."""
    hadamard = qml.Hadamard(operation.wires[1])
    return [hadamard, qml.CNOT(operation.wires), hadamard]


def sx_as_phases(operation: Operator) -> list[Operator]:
    """SX or its inverse, with Hadamard and S gates."""
    hadamard, phase = qml.Hadamard(operation.wires), qml.S(operation.wires)
    return [hadamard, phase if operation.name == "SX" else qml.adjoint(phase), hadamard]


def quarter_turns(operation: Operator) -> list[Operator]:
    """A rotation of one wire by a multiple of π/2, with Hadamard and S gates."""
    turns = float(operation.data[0]) / (np.pi / 2)
    if abs(turns - round(turns)) > 1e-6:
        raise ValueError(
            f"{operation.name}({operation.data[0]:.6g}) on wires {list(operation.wires)} is not a "
            "Clifford gate. Use multiples of π/2, or a device such as default.qubit."
        )
    hadamard, phase = qml.Hadamard(operation.wires), qml.S(operation.wires)
    about_z = [phase] * (round(turns) % 4)
    about_x = [hadamard, *about_z, hadamard]
    about_y = [qml.adjoint(phase), *about_x, phase]
    return {"RX": about_x, "RY": about_y}.get(operation.name, about_z)


def stabilizer_preparation(operation: Operator) -> list[Operator]:
    """The Clifford gates that prepare the stabilizer state of a ``StatePrep``."""
    tableau = stim.Tableau.from_state_vector(np.ravel(operation.state_vector()), endian="big")
    gates = {"H": qml.Hadamard, "S": qml.S, "CX": qml.CNOT}
    return [
        gates[instruction.name]([operation.wires[target.value] for target in group])
        for instruction in tableau.to_circuit("elimination")
        for group in instruction.target_groups()
    ]


def defer_measurements(operations: Sequence[Operator]) -> Sequence[Operator]:
    """Turn gates conditioned on one measurement into controlled gates, with no spare wire.

    The operations come back unchanged if a measured wire is reset, postselected or used again.
    """
    deferred = []
    measured: dict[Hashable, MidMeasure] = {}
    for operation in operations:
        if any(wire in measured for wire in operation.wires):
            return operations
        if isinstance(operation, MidMeasure):
            if operation.reset or operation.postselect is not None:
                return operations
            measured[operation.wires[0]] = operation
        elif isinstance(operation, Conditional):
            source, *others = operation.meas_val.measurements
            if others or measured.get(source.wires[0]) != source:
                return operations
            deferred += [
                qml.ctrl(operation.base, control=source.wires, control_values=bits)
                for bits, applies in operation.meas_val.branches.items()
                if applies
            ]
        else:
            deferred.append(operation)
    return deferred


def defer_with_spare_wires(
    circuit: Sequence[Operator], suffix: Sequence[Operator], measurement: MeasurementProcess
) -> list[Sequence[Operator]]:
    """Apply PennyLane's deferral to the two parts together, and return them apart."""
    tape = qml.tape.QuantumScript([*circuit, qml.Snapshot(_BOUNDARY), *suffix], [measurement])
    [tape], _ = qml.defer_measurements(tape, allow_postselect=False)
    tags = [getattr(operation, "tag", None) for operation in tape.operations]
    boundary = tags.index(_BOUNDARY)
    return [tape.operations[:boundary], tape.operations[boundary + 1 :]]


def insert_swaps(operations: Iterable[Operator], graph: nx.Graph) -> list[Operator]:
    """Bring the wires of each two-qubit gate together on ``graph``, and finally back home.

    The SWAPs stay in place for as long as the following gates fit them.
    """
    routed: list[Operator] = []
    pending: list[tuple[Hashable, Hashable]] = []
    place = {wire: wire for wire in graph}

    def swap(first: Hashable, second: Hashable) -> None:
        routed.append(qml.SWAP([first, second]))
        exchange = {first: second, second: first}
        place.update({wire: exchange.get(site, site) for wire, site in place.items()})

    def apart(operation: Operator) -> bool:
        sites = [place.get(wire, wire) for wire in operation.wires]
        return len(sites) == 2 and operation.name != "Barrier" and not graph.has_edge(*sites)

    for operation in operations:
        while pending and (isinstance(operation, Fence) or apart(operation)):
            swap(*pending.pop())
        if apart(operation):
            if not nx.has_path(graph, *operation.wires):
                raise ValueError(
                    f"{operation.name} acts on wires {list(operation.wires)}, which no chain of "
                    "the device's wires connects. Choose an initial_layout of connected qubits."
                )
            path = nx.shortest_path(graph, *operation.wires)
            for step in pairwise(path[:-1]):
                pending.append(step)
                swap(*step)
        routed.append(operation.map_wires(place) if pending else operation)
    while pending:
        swap(*pending.pop())
    return routed
