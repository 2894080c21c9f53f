"""H₂ with a 3-CNOT ansatz under the noise of IBM's FakeManilaV2. All errors are in mHa.

python benchmarks/fake_hardware.py readout   # the error of one energy, on qiskit.aer
python benchmarks/fake_hardware.py vqe       # gradient descent in torch, on qiskit.remote
python benchmarks/fake_hardware.py gates     # the bias from noisy measurement gates
"""

import argparse
import time

import numpy as np
import pennylane as qml
import torch
from _manila import LINE, add_gate_noise, noisy_state
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_orm
from pl_orm import BRM, ORM, Shadow

SHOTS = 400_000
TARGET = 1.6
HAMILTONIAN, _ = qml.qchem.molecular_hamiltonian(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
MATRIX = qml.matrix(HAMILTONIAN, wire_order=range(4))
(GROUND, *_), VECTORS = np.linalg.eigh(MATRIX)
BEST_ANGLE = 2 * np.arctan((VECTORS[0b0011, 0] / VECTORS[0b1100, 0]).real)
START_ANGLE = 0.5
# Each with its number of runs.
GATE_PROTOCOLS = [
    (Shadow(ensemble="local"), 3),
    (Shadow(ensemble="shallow", num_unitaries=500), 3),
    (Shadow(ensemble="mub"), 3),
    (Shadow(ensemble="clifford", num_unitaries=500), 3),
    (ORM(ensemble="local"), 3),
    (ORM(ensemble="shallow", num_unitaries=100), 3),
    (ORM(ensemble="mub"), 3),
    (ORM(ensemble="clifford", num_unitaries=100), 3),
    (BRM(ensemble="clifford", num_unitaries=1000), 3),
]


def ansatz(angle):
    qml.RY(angle, 1)
    for pair in (1, 2), (1, 0), (2, 3):
        qml.CNOT(pair)
    qml.X(0)
    qml.X(1)


def energy(device, shots, measure=pl_orm.distilled_expval):
    @qml.set_shots(shots)
    @qml.qnode(device)
    def circuit(angle):
        ansatz(angle)
        return measure(HAMILTONIAN)

    return circuit


def error(value):
    return 1000 * (np.asarray(value) - GROUND)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def distillation_limit(angle):
    rho = noisy_state(qml.tape.make_qscript(ansatz)(angle).operations)
    return np.trace(MATRIX @ rho @ rho).real / np.trace(rho @ rho).real


def readout(seed):
    """Ten runs with calibration; fewer of each baseline, whose error is mostly bias."""
    device = qml.device(
        "qiskit.aer",
        wires=4,
        optimization_level=0,
        noise_model=NoiseModel.from_backend(FakeManilaV2()),
        method="density_matrix",
        seed_simulator=seed,
    )
    HAMILTONIAN.compute_grouping()
    plain = energy(device, SHOTS // len(HAMILTONIAN.grouping_indices), qml.expval)
    print(f"qml.expval: {error(plain(BEST_ANGLE)):.0f}")
    print(f"The limit of distillation: {error(distillation_limit(BEST_ANGLE)):.2f}")
    print("| Protocol | `readout` | Runs | RMS error | Mean error | Mean `stderr` |")
    for protocol, option, runs in (
        ("auto", None, 2),
        ("auto", "calibrate", 10),
        (ORM(), "calibrate", 4),
    ):
        qnode = pl_orm.randomize(energy(device, SHOTS), protocol, seed, option)
        results = [pl_orm.estimate(qnode)(BEST_ANGLE) for _ in range(runs)]
        errors = error([result.value for result in results])
        stderr = 1000 * np.mean([result.stderr for result in results])
        print(
            f"| {protocol}: `{results[0].record.protocol}` | `{option!r}` | {runs} "
            f"| {rms(errors):.2f} | {errors.mean():.2f} | {stderr:.2f} |"
        )
        if runs == 10:
            print(f"Target {TARGET}: {'met' if rms(errors) <= TARGET else 'MISSED'}")


def vqe(seed):
    device = qml.device(
        "qiskit.remote",
        wires=4,
        backend=FakeManilaV2(),
        initial_layout=[0, 1, 2, 3],
        optimization_level=1,
        simulator={"seed_simulator": seed},
    )
    print("| Protocol | Step | Angle | Measured error | Noiseless error at that angle | Circuits |")
    descend(device, "auto", seed)
    descend(device, ORM(ensemble="mub"), seed)  # ORM() would take three times the circuits.


def descend(device, protocol, seed, steps=2, shots=100_000):
    noiseless = energy(qml.device("default.qubit"), None, qml.expval)
    qnode = pl_orm.randomize(energy(device, shots), protocol, seed, "calibrate")
    angle = torch.tensor(START_ANGLE, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([angle], lr=1.2)
    for step in range(steps + 1):
        result = pl_orm.estimate(qnode)(angle)
        print(
            f"| `{result.record.protocol}` | {step} | {angle.item():.3f} "
            f"| {error(result.value):.1f} ± {1000 * result.stderr:.1f} "
            f"| {error(noiseless(angle.item())):.2f} | {result.num_circuits} |"
        )
        if step < steps:
            optimizer.zero_grad()
            result.tensor.backward()
            optimizer.step()


def gates(seed):
    limits = error([distillation_limit(angle) for angle in (BEST_ANGLE, START_ANGLE)])
    print(f"The limit of distillation at the optimum and at the start: {limits.round(2).tolist()}")
    print(
        "| Protocol | Two-qubit gates | At the optimum | Calibrated | At the start | Calibrated |"
    )
    qnode = energy(qml.device("orm.mixed", wires=4, seed=seed), 10**10)
    for protocol, runs in GATE_PROTOCOLS:
        options = {"protocol": protocol, "coupling_map": LINE}
        biases = [
            [*gate_bias(qnode, BEST_ANGLE, seed=[seed, run], **options),
             *gate_bias(qnode, START_ANGLE, seed=[seed, run], **options)]
            for run in range(runs)
        ]  # fmt: skip
        means, spreads = np.mean(biases, 0), np.std(biases, 0, ddof=1) / runs**0.5
        cells = [f"{mean:.2f} ± {spread:.2f}" for mean, spread in zip(means, spreads, strict=True)]
        plan = pl_orm.plan(pl_orm.randomize(qnode, seed=seed, **options), verbose=False)(BEST_ANGLE)
        print(f"| `{protocol}` | {plan.mean_entangling_gates:.1f} | {' | '.join(cells)} |")


def gate_bias(qnode, angle, **options):
    """Without and with calibration. The same settings with perfect gates are the reference."""
    try:
        perfect = pl_orm.randomize(add_gate_noise(qnode), **options)(angle)
        noisy = [
            add_gate_noise(pl_orm.randomize(qnode, gate_noise=option, **options))(angle)
            for option in (None, "calibrate")
        ]
    except pl_orm.PurityError:
        return np.nan, np.nan
    return 1000 * (np.array(noisy) - perfect)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (readout, vqe, gates)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.seed)
    print(f"{time.process_time():.0f} s of CPU time")
