"""Speed and scale, each with its baseline from the same run.

Each part runs in a process of its own, so that its peak memory is its own. The baselines of the
gradient are timed on a sample of its circuits and extrapolated.
"""

import argparse
import itertools
import math
import resource
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pennylane as qml
from ansatzes import GATES, H4_DOUBLES, channel, excitations
from problems import Problem, chain, molecule, rms

import pl_orm
from pl_orm import ORM, Shadow
from pl_orm._core.counts import Counts
from pl_orm._core.observables import Observable
from pl_orm._core.quantity import Moment, Request
from pl_orm._protocols.base import Allotment
from pl_orm._protocols.choice import lay_out
from pl_orm._protocols.limits import Limits
from pl_orm._records.dataset import Dataset


def seconds(function, repeats=1):
    """The shortest wall time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"


def gradient():
    import torch

    hamiltonian = chain(8)

    @pl_orm.randomize(protocol=Shadow(ensemble="mub"), seed=0)
    @qml.qnode(qml.device("orm.mixed", wires=8, seed=0), shots=10**6)
    def energy(angles):
        for layer in angles:
            for wire in range(8):
                qml.RY(layer[wire], wire)
            for wire in range(7):
                qml.CNOT([wire, wire + 1])
                qml.DepolarizingChannel(0.002, wire)
                qml.DepolarizingChannel(0.002, wire + 1)
        return pl_orm.distilled_expval(hamiltonian)

    angles = torch.tensor(np.random.default_rng(0).normal(size=(2, 8)), requires_grad=True)
    planned = pl_orm.plan(energy, verbose=False)(angles)
    count = planned.num_circuits + planned.gradient_circuits
    own = seconds(lambda: energy(angles).backward(), 3)
    tapes = qml.workflow.construct_batch(energy, level="user")(angles.detach().numpy())[0]
    mixed = seconds(lambda: qml.execute(tapes[1::32], qml.device("default.mixed"))) / 8 * count
    aer = aer_seconds(tapes[1::4]) / 64 * count
    print(f"Value and gradient, {count} circuits: {own:.2f} s")
    print(f"  default.mixed, from 8 circuits: {mixed:.0f} s, {mixed / own:.0f} times as long")
    print(f"  Aer density_matrix, from 64 circuits: {aer:.0f} s, {aer / own:.0f} times as long")


def aer_seconds(tapes):
    """One job of ready circuits, with no transpiler and no PennyLane in the way."""
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    names = {"RY": "ry", "CNOT": "cx", "Hadamard": "h", "S": "s", "CZ": "cz"}
    circuits = [QuantumCircuit(8) for _ in tapes]
    for circuit, tape in zip(circuits, tapes, strict=True):
        for op in tape.operations:
            if op.name in names:
                getattr(circuit, names[op.name])(*map(float, op.data), *op.wires)
        circuit.measure_all()
    model, error = NoiseModel(), depolarizing_error(4 * 0.002 / 3, 1)
    model.add_all_qubit_quantum_error(error.tensor(error), "cx")
    simulator = AerSimulator(method="density_matrix", noise_model=model)
    shots = tapes[0].shots.total_shots
    return seconds(lambda: simulator.run(circuits, shots=shots).result().get_counts(), 2)


def later_noise():
    """The H₄ circuit of ansatzes.py. Noise added afterwards reaches the suffixes too."""
    import torch

    hamiltonian, (ansatz, start) = molecule("H4"), excitations(4, H4_DOUBLES)
    angles = torch.tensor(start + 0.1, requires_grad=True)

    def depolarize(op, **_):
        for wire in op.wires:
            qml.DepolarizingChannel(0.002, wire)

    model = qml.NoiseModel({qml.noise.op_in([qml.CNOT, qml.CZ]): depolarize})
    for order in math.inf, 2:

        @qml.transforms.decompose(gate_set=GATES)
        @qml.qnode(qml.device("orm.mixed", wires=8, seed=0), shots=10**5)
        def energy(angles, order=order):
            ansatz(angles)
            return pl_orm.distilled_expval(hamiltonian, order=order)

        before = pl_orm.randomize(qml.add_noise(energy, model), seed=0)
        after = qml.add_noise(pl_orm.randomize(energy, seed=0), model)
        for name, repeats, run in (
            ("value", 5, lambda qnode: qnode(angles.detach().numpy())),
            ("value and gradient", 1, lambda qnode: qnode(angles).backward()),
        ):
            early, late = (seconds(partial(run, qnode), repeats) for qnode in (before, after))
            print(f"H₄, order {order}, {name}, noise added after randomize: {late:.2f} s")
            print(f"  added before: {early:.2f} s, a ratio of {late / early:.2f}")


def sampled_shifts():
    """Every shifted state of a noisy excitation ansatz, each read in two settings of its own."""
    rng = np.random.default_rng(0)

    def with_noise(gates):
        return [
            op
            for gate in gates
            for op in (gate, *(channel(0.002, w) for w in gate.wires if len(gate.wires) == 2))
        ]

    def ansatz(electrons, excitations):
        gates = [qml.X(wire) for wire in range(electrons)]
        for wires in excitations:
            kind = qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation
            gates += kind(rng.normal(0, 0.1), wires).decomposition()
        return with_noise(gates)

    def batch(circuits, num_wires, settings):
        """Suffixes as those of unbiased bases: S and CZ at random, then H on every wire."""
        wires = range(num_wires)
        phases = [*map(qml.S, wires), *map(qml.CZ, itertools.combinations(wires, 2))]
        ending, measurements = list(map(qml.H, wires)), [qml.probs(wires=wires)]
        return [
            qml.tape.QuantumScript(
                circuit + with_noise(g for g in phases if rng.random() < 0.5) + ending,
                measurements,
                shots=500,
            )
            for circuit in circuits
            for _ in range(settings)
        ]

    def shifted(circuit):
        return [
            [*circuit[:place], qml.RY(op.data[0] + shift, op.wires), *circuit[place + 1 :]]
            for place, op in enumerate(circuit)
            for shift in (np.pi / 2, -np.pi / 2)
            if op.name == "RY"
        ]

    h4 = [[2, 3, 4, 5], [0, 1, 4, 5], [0, 3, 4, 7], [1, 2, 5, 6], [1, 2, 4, 7], [0, 3, 5, 6]]
    h4 += [[0, 1, 6, 7], [2, 3, 6, 7], [0, 2, 4, 6], [1, 3, 5, 7], [0, 4], [1, 5]]
    lih = [[0, 1, 8, 9], [0, 1, 2, 9], [0, 1, 3, 8], [0, 1, 2, 3], [0, 1, 4, 5], [0, 1, 6, 7]]
    lih += [[0, 2], [1, 3]]
    with_core = [[wire + 2 for wire in wires] for wires in lih]
    for name, tapes in (
        ("H₄, 8 wires, all shifts", batch(shifted(ansatz(4, h4)), 8, 2)),
        ("LiH, 10 wires, all shifts", batch(shifted(ansatz(2, lih)), 10, 2)),
        ("LiH, 12 wires, one state", batch([ansatz(4, with_core)], 12, 64)),
    ):
        taken = seconds(partial(qml.execute, tapes, qml.device("orm.mixed"), cache=False), 2)
        print(f"{name}, {len(tapes)} circuits on orm.mixed: {taken:.2f} s")


def postprocessing():
    """From unsorted packed outcomes to the value, for uniform outcomes, which compress worst."""
    moment = Moment(Observable.parse(qml.Z(0) @ qml.Z(1)), tuple(range(24)))
    rng, times = np.random.default_rng(0), {}
    for shots in 10**6, 10**7:
        protocol = ORM(ensemble="clifford", num_unitaries=100)
        design = lay_out(
            protocol, Allotment([moment], moment.system, shots, Limits(), {}), rng
        ).draw(rng)
        outcomes = rng.integers(2**24, size=(100, shots // 100), dtype=np.uint64)

        def analyse(design=design, outcomes=outcomes):
            return Dataset((design,), ((Counts.from_samples(outcomes, 24),),), 0).answer(
                Request((moment,))
            )

        times[shots] = seconds(analyse, 7)
    sort = seconds(lambda: np.sort(outcomes.ravel()), 7)
    print(f"ORM post-processing, 24 qubits, 1e7 shots in 100 settings: {times[10**7]:.3f} s")
    print(f"  one numpy.sort: {sort:.3f} s, a ratio of {times[10**7] / sort:.2f}")
    print(f"  1e6 shots: {times[10**6]:.4f} s, a ratio of {times[10**7] / times[10**6]:.1f}")


def ghz():
    wires, runs = range(30), 20

    @pl_orm.randomize(seed=0)
    @qml.qnode(qml.device("default.clifford", seed=0), shots=10**7)
    def parity():
        qml.Hadamard(0)
        for wire in wires[1:]:
            qml.CNOT([wire - 1, wire])
        for wire in wires:
            qml.PhaseFlip(0.005, wire)
        return pl_orm.nonlinear_expval(qml.prod(*map(qml.X, wires)))

    values = []
    each = seconds(lambda: values.extend(parity() for _ in range(runs))) / runs
    print(f"GHZ, 30 qubits, 1e7 shots: RMS error {rms(values, 0.99**30):.3f} over {runs} runs")
    print(f"  mean {np.mean(values):.3f} for {0.99**30:.3f}; {each:.1f} s a run; {peak()}")


def wide_gradient():
    import torch

    @pl_orm.randomize(protocol=ORM(num_unitaries=100), seed=0)
    @qml.qnode(qml.device("lightning.qubit", wires=20, seed=0), shots=10**6)
    def magnetisation(angle):
        qml.RY(angle, 0)
        for wire in range(19):
            qml.CNOT([wire, wire + 1])
        return pl_orm.nonlinear_expval(qml.Z(19))

    angle = torch.tensor(1.0, requires_grad=True)
    taken = seconds(lambda: magnetisation(angle).backward())
    print(
        f"Gradient on 20 qubits, 1e6 shots: {angle.grad:.3f} for {-np.sin(1):.3f}; "
        f"{taken:.0f} s; {peak()}"
    )


def lithium_hydride():
    problem, results = Problem.at_ground("LiH", molecule("LiH")), []
    qnode = problem.qnode(2 * 10**7, protocol=Shadow(ensemble="mub"))
    plain = seconds(lambda: results.append(qnode()))
    with_bar = seconds(lambda: results.append(pl_orm.estimate(qnode)()))
    print(f"LiH, 12 qubits, {len(problem.observable)} terms, 2e7 shots: {plain:.0f} s")
    print(f"  with an error bar: {with_bar:.0f} s; {peak()}")
    errors = [f"{1000 * (float(result) - problem.exact()):+.2f}" for result in results]
    print(
        f"  errors against the dense value: {', '.join(errors)} mHa; "
        f"stderr {1000 * results[1].stderr:.2f}"
    )


def demo():
    for protocol in "auto", "orm":
        command = [
            sys.executable,
            "-c",
            "import sys; from pl_orm._cli import main; sys.exit(main())",
        ]
        command += ["vqe", "--protocol", protocol, "--seed", "0"]
        taken = seconds(
            lambda command=command: subprocess.run(command, check=True, capture_output=True)
        )
        print(f"pl-orm vqe --protocol {protocol}: {taken:.1f} s")


PARTS = {
    f.__name__: f
    for f in (
        gradient,
        later_noise,
        sampled_shifts,
        postprocessing,
        ghz,
        wide_gradient,
        lithium_hydride,
        demo,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    part = parser.parse_args().part
    if part:
        PARTS[part]()
    else:
        for name in PARTS:
            subprocess.run([sys.executable, __file__, name], check=True)
