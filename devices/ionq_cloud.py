"""IonQ's simulator. Needs the ionq extra and a key in IONQ_API_KEY, as it runs in IonQ's cloud."""

import pennylane as qml

import pl_orm

device = qml.device("ionq.simulator", wires=4)

# For the real machine. pl_orm turns debiasing off for its own jobs, as it mixes qubit mappings:
#   device = qml.device("ionq.qpu", wires=4, backend="NAME")

print(pl_orm.check_device(device))
