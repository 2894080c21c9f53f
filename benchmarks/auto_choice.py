"""The error of protocol="auto" against the best fixed choice, and against the plan's prediction.

Each choice runs until it has 40 results or has used its time. Below 20 results the RMS error is
itself too noisy, so the RMS of the error bars stands in for it; those figures carry a dagger.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from problems import (
    Problem,
    chain,
    ground,
    molecule,
    power_of_ten,
    print_header,
    print_row,
    repeat,
    rms,
)

import pl_orm
from pl_orm import BRM, ORM, Shadow

NAMES = ("mub", "local", "clifford", "shallow")
CHOICES = [
    *(Shadow(ensemble=n) for n in NAMES),
    *(ORM(ensemble=n) for n in NAMES),
    BRM(ensemble="clifford"),
]


@dataclass
class DephasedCluster:
    """A chain cluster state with phase flips, which runs on default.clifford at any width."""

    name: str
    num_wires: int
    num_terms: int
    noise: float = 0.01

    def qnode(self, shots, **options):
        wires = range(self.num_wires)
        words = [
            qml.prod(qml.X(i), *(qml.Z(j) for j in (i - 1, i + 1) if j in wires))
            for i in range(self.num_terms)
        ]
        observable = qml.Hamiltonian([-1.0] * len(words), words)

        @pl_orm.randomize(seed=0, **options)
        @qml.qnode(qml.device("default.clifford", seed=0), shots=shots)
        def function():
            for wire in wires:
                qml.Hadamard(wire)
            for wire in wires[1:]:
                qml.CZ([wire - 1, wire])
            for wire in wires:
                qml.PhaseFlip(self.noise, wire)
            return pl_orm.distilled_expval(observable)

        return function

    def exact(self):
        kept, flipped = (1 - self.noise) ** 2, self.noise**2
        return -self.num_terms * (kept - flipped) / (kept + flipped)


def grid():
    def correlator(num_wires):
        return Problem(
            f"Z₀Z₁, {num_wires}-qubit chain", qml.Z(0) @ qml.Z(1), ground(chain(num_wires))[1]
        )

    def energy(num_wires):
        return Problem.at_ground(
            f"{num_wires}-qubit chain, {2 * num_wires - 1} terms", chain(num_wires)
        )

    hydrogen = Problem.at_ground("H₂, 4 qubits, 14 terms", molecule("H2"))
    larger = Problem.at_ground("H₄, 8 qubits, 184 terms", molecule("H4"))
    return [
        (correlator(2), 10**3),
        (energy(3), 10**5),
        (hydrogen, 10**3),
        (hydrogen, 10**7),
        (energy(6), 10**4),
        (energy(6), 10**6),
        (correlator(8), 10**3),
        (correlator(8), 10**5),
        (larger, 10**5),
        (larger, 10**7),
        (correlator(10), 10**4),
        (energy(10), 10**6),
        (DephasedCluster("13-qubit cluster, 13 terms", 13, 13), 10**5),
        (DephasedCluster("14-qubit cluster, 1 term", 14, 1), 10**5),
    ]


def measure(qnode, truth, seconds, rival):
    """The error, and whether it comes from error bars. A clear loser to ``rival`` stops early."""
    start, results = time.process_time(), []
    while len(results) < 40 and (time.process_time() - start < seconds or len(results) < 3):
        (result,) = repeat(pl_orm.estimate(qnode), 1)
        results.append((np.inf, np.inf) if result is np.inf else (result.value, result.stderr))
        if min(stderr for _, stderr in results) > 3 * rival and len(results) >= 1 + (rival > 0.1):
            break
    values, stderrs = np.array(results).T
    return (rms(values, truth), "") if len(results) >= 20 else (rms(stderrs, 0), "†")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="the time for each choice")
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    arguments = parser.parse_args()
    print_header(
        "Problem", "Shots", "Chosen", "Error", "Predicted", "Best other choice", "Its error"
    )
    for problem, shots in grid():
        if arguments.only not in problem.name:
            continue
        planned, truth = pl_orm.plan(problem.qnode(shots), verbose=False)(), problem.exact()
        error, mark = measure(problem.qnode(shots), truth, 2 * arguments.seconds, np.inf)
        others = {}
        for protocol in CHOICES:
            is_too_wide = not isinstance(protocol, ORM) and isinstance(problem, DephasedCluster)
            if protocol != planned.protocol and not is_too_wide:
                others[protocol] = measure(
                    problem.qnode(shots, protocol=protocol), truth, arguments.seconds, error
                )
        best = min(others, key=others.get)
        print_row(
            problem.name, power_of_ten(shots), label(planned.protocol), f"{error:.2g}{mark}",
            planned.predicted_error, label(best), "{:.2g}{}".format(*others[best]),
        )  # fmt: skip


def label(protocol):
    return f"{type(protocol).__name__} `{protocol.ensemble}`"


if __name__ == "__main__":
    main()
