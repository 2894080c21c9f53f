"""Cirq's simulators. Needs the cirq extra."""

import pennylane as qml

import pl_orm

device = qml.device("cirq.simulator", wires=4)

# With noise after every moment:
#   import cirq
#   simulator = cirq.DensityMatrixSimulator(noise=cirq.depolarize(0.001))
#   device = qml.device("cirq.simulator", wires=4, simulator=simulator)
# With noise channels in the circuit:
#   device = qml.device("cirq.mixedsimulator", wires=4)
# The plugin has no device for Google's machines. For those, export the circuits as OpenQASM.

print(pl_orm.check_device(device))
