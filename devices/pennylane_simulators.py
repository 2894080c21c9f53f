"""PennyLane's own simulators, which need no plugin."""

import pennylane as qml

import pl_orm

device = qml.device("lightning.qubit", wires=4, seed=7)

# With noise channels in the circuit:
#   device = qml.device("orm.mixed", wires=4, seed=7)  # or "default.mixed", which is slower
# With Clifford gates only, measuring up to 62 wires:
#   device = qml.device("default.clifford", wires=4, seed=7)

print(pl_orm.check_device(device))
