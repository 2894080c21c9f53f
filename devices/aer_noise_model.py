"""Aer with the noise of an IBM machine. Needs the qiskit extra."""

import pennylane as qml
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_orm

backend = FakeManilaV2()

# For today's noise of a real machine (ibm_quantum.py runs on the machine itself):
#   from qiskit_ibm_runtime import QiskitRuntimeService
#   backend = QiskitRuntimeService().backend("NAME")

device = qml.device(
    "qiskit.aer",
    wires=4,
    noise_model=NoiseModel.from_backend(backend),
    method="density_matrix",  # Much faster than drawing the noise shot by shot.
    optimization_level=0,
)

print(pl_orm.check_device(device))
