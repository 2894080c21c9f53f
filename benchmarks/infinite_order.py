"""Single energies at infinite order, in thousandths of the energy unit (mHa for molecules).

Unless a part says otherwise, every two-qubit gate, those of the measurement included, is followed
by DepolarizingChannel(0.002) on both wires.
"""

import argparse
import math
import resource
import subprocess
import sys
import time
from itertools import pairwise

import numpy as np
import pennylane as qml
from ansatzes import case, noisy
from intervals import misread
from problems import ground, power_of_ten, print_header, print_row, rms

import pl_orm


def energy(problem, shots, **options):
    def measure():
        return pl_orm.distilled_expval(problem.hamiltonian, order=math.inf, sector=problem.sector)

    return problem.qnode(shots, measure, **options)


def summary(qnode, truth, runs):
    """The most circuits, then the mean error, the RMS error, the mean stderr and the weight."""
    results = [pl_orm.estimate(qnode)() for _ in range(runs)]
    values, stderrs, weights = np.array([(r.value, r.stderr, r.weight) for r in results]).T
    errors = 1000 * np.array([values.mean() - truth, rms(values, truth), stderrs.mean()])
    return max(result.num_circuits for result in results), *errors, weights.mean()


COLUMNS = "Circuits", "Mean error", "RMS error", "stderr", "Weight"


def lithium_hydride(runs):
    """On all 12 wires, against the exact ground energy."""
    problem = case("LiH")
    truth = ground(problem.hamiltonian)[0]
    print_header("Shots", "Noiseless ansatz", *COLUMNS)
    row = summary(noisy(energy(problem, 10**6), 0.002), truth, runs)
    print_row("1e6", 1000 * (problem.energy - truth), *row)


def line(runs):
    """H₄ with the measurement gates on a line and 1.5% readout flips, against its ansatz."""
    problem, edges = case("H₄"), list(pairwise(range(8)))
    print_header("readout", "max_circuits", *COLUMNS)
    for readout, limit in (None, None), (None, 128), ("calibrate", None), ("calibrate", 128):
        qnode = energy(problem, 10**5, coupling_map=edges, readout=readout, max_circuits=limit)
        print_row(
            readout, limit, *summary(misread(noisy(qnode, 0.002), 0.015), problem.energy, runs)
        )


@qml.transform
def other_noise(tape, make, first, last=math.inf):
    """Put ``make(wires)`` after each two-qubit gate from operation ``first`` up to ``last``."""
    operations = tape.operations[:first]
    for index, op in enumerate(tape.operations[first:], start=first):
        operations += [op, *(make(op.wires) if len(op.wires) == 2 and index < last else [])]
    return [tape.copy(operations=operations)], lambda results: results[0]


NOISES = {
    "Depolarizing 0.002": lambda wires: [qml.DepolarizingChannel(0.002, w) for w in wires],
    "Amplitude damping 0.004": lambda wires: [qml.AmplitudeDamping(0.004, w) for w in wires],
    "ZZ rotation by 0.02": lambda wires: [qml.IsingZZ(0.02, wires)],
}


def noises(runs):
    """The mean error against the ansatz at 1e7 shots, by which gates have the noise."""
    print_header("Problem", "Noise", "The ansatz's gates", "The measurement's", "Both", "stderr")
    for problem in map(case, ("H₂", "H₄")):
        for name, make in NOISES.items():
            floor = other_noise(energy(problem, None), make, 0)() - problem.energy
            qnode = energy(problem, 10**7)
            rows = [
                summary(other_noise(qnode, make, first), problem.energy, runs)
                for first in (len(problem.operations), 0)
            ]
            print_row(problem.name, name, 1000 * floor, rows[0][1], rows[1][1], rows[1][3])


def calibration(runs):
    """The shift at 1e9 shots from the same settings with noise in the ansatz alone, in one run."""
    print_header("Problem", "Noise", "Uncalibrated", "Calibrated")
    for problem in map(case, ("H₂", "H₄")):
        for name, make in NOISES.items():
            perfect = other_noise(energy(problem, 10**9), make, 0, len(problem.operations))()
            raw, calibrated = (
                other_noise(energy(problem, 10**9, gate_noise=option), make, 0)()
                for option in (None, "calibrate")
            )
            print_row(problem.name, name, 1000 * (raw - perfect), 1000 * (calibrated - perfect))


def cluster(runs, size=16, shots=4 * 10**6):
    """A cluster state with 1% depolarizing noise on each wire, and ideal measurement gates."""
    words = [
        qml.prod(
            qml.X(wire), *(qml.Z(other) for other in (wire - 1, wire + 1) if 0 <= other < size)
        )
        for wire in range(size)
    ]

    @pl_orm.randomize(seed=0)
    @qml.qnode(qml.device("default.clifford", seed=0), shots=shots)
    def circuit():
        for wire in range(size):
            qml.Hadamard(wire)
        for pair in pairwise(range(size)):
            qml.CZ(pair)
        for wire in range(size):
            qml.DepolarizingChannel(0.01, wire)
        return pl_orm.distilled_expval(qml.Hamiltonian([-1.0] * size, words), order=math.inf)

    start = time.perf_counter()
    row = summary(circuit, -size, runs)
    seconds = (time.perf_counter() - start) / runs
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print_header("Wires", "Shots", *COLUMNS, "Seconds", "GB")
    print_row(size, power_of_ten(circuit.shots.total_shots), *row, round(seconds), peak)


def wide_cluster(runs):
    cluster(1, size=20, shots=3 * 10**7)


PARTS = {
    each.__name__: each
    for each in (lithium_hydride, line, noises, calibration, cluster, wide_cluster)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    if arguments.part:
        PARTS[arguments.part](arguments.runs)
    else:
        for part in PARTS:  # each in a process of its own, so that its peak memory is its own
            subprocess.run([sys.executable, __file__, part, f"--runs={arguments.runs}"], check=True)
