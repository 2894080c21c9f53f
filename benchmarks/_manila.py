"""The gate noise of Aer's FakeManilaV2 model as PennyLane channels, for runs on orm.mixed.

A bias is best measured with 1e9 shots, which cost nothing there and hours on Aer.
"""

from functools import cache

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

LINE = [(0, 1), (1, 2), (2, 3)]
ERRORS = {
    (name, tuple(qubits)): error
    for name, qubits, error in basic_device_gate_errors(target=FakeManilaV2().target)
}
EULER = OneQubitEulerDecomposer("ZSXX")


@cache
def _error(name, *wires):
    kraus = Kraus(SuperOp(ERRORS[name, wires].to_quantumchannel())).data
    return qml.QubitChannel(kraus, wires[::-1])  # Qiskit puts its first qubit last.


def _as_run(op):
    """The basis gates that stand for ``op``, each with its error."""
    wires = tuple(op.wires)
    if op.name == "CNOT":
        return [op, _error("cx", *wires)]
    if op.name == "CZ":
        hadamard = _as_run_cached(qml.H(wires[1]))
        return [*hadamard, *_as_run(qml.CNOT(wires)), *hadamard]
    if len(wires) != 1:
        return [gate for part in op.decomposition() if part.wires for gate in _as_run(part)]
    gates = []
    for item in EULER(op.matrix()).data:
        if item.name == "rz":
            gates.append(qml.RZ(item.params[0], wires))
        else:
            gates += [{"sx": qml.SX, "x": qml.X}[item.name](wires), _error(item.name, *wires)]
    return gates


_as_run_cached = cache(_as_run)


@qml.transform
@qml.QueuingManager.stop_recording()
def add_gate_noise(tape):
    runs = [
        (_as_run if op.name == "QubitUnitary" else _as_run_cached)(op) for op in tape.operations
    ]
    return [tape.copy(operations=[gate for run in runs for gate in run])], lambda r: r[0]


def noisy_state(operations):
    """The density matrix after ``operations`` on four wires, checked against Aer's."""
    tape = qml.tape.QuantumScript(operations, [qml.density_matrix(range(4))])
    [rho] = qml.execute(add_gate_noise(tape)[0], qml.device("default.mixed", wires=4))
    model = NoiseModel.from_backend(FakeManilaV2())
    text = qml.to_openqasm(tape.copy(measurements=[]), wires=qml.wires.Wires(range(4)))
    circuit = QuantumCircuit.from_qasm_str(text).remove_final_measurements(inplace=False)
    circuit = transpile(circuit, basis_gates=["rz", "sx", "x", "cx"], optimization_level=0)
    circuit.save_density_matrix()
    result = AerSimulator(method="density_matrix", noise_model=model).run(circuit).result()
    # Not closer, since the transpiler may pick other Euler angles for the same rotation.
    np.testing.assert_allclose(rho, result.data()["density_matrix"].reverse_qargs(), atol=5e-4)
    return rho
