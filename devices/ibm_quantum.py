"""IBM Quantum, on a fake back end. Needs the qiskit extra."""

import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_orm

backend = FakeManilaV2()

# For the real machine, with a saved account:
#   from qiskit_ibm_runtime import QiskitRuntimeService
#   backend = QiskitRuntimeService().backend("NAME")
# The plugin sends one job for each circuit, so give randomize max_circuits= and checkpoint=.

device = qml.device(
    "qiskit.remote",
    wires=4,  # Always a number. The layout says which connected qubits these are.
    backend=backend,
    initial_layout=[0, 1, 2, 3],
    optimization_level=1,
)

print(pl_orm.check_device(device))
