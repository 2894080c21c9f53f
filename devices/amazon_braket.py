"""Amazon Braket, on its local simulator. Needs the braket extra."""

import pennylane as qml

import pl_orm

device = qml.device("braket.local.qubit", wires=4)  # backend="braket_dm" takes noise channels.

# For the real machine, with AWS credentials:
#   device = qml.device(
#       "braket.aws.qubit",
#       wires=4,
#       device_arn="ARN",
#       parallel=True,
#       disable_qubit_rewiring=True,  # Leave it out on a fully connected machine.
#   )

print(pl_orm.check_device(device))
