"""How often the 95% interval holds the dense value, among the runs that gave no warning.

It sweeps protocols, ensembles, orders and caps on circuits, over states of 2 to 20 wires.
"""

import argparse
import math
import re
import time
import warnings
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pennylane as qml
from problems import Problem, chain, molecule, print_header, print_row

import pl_orm
from pl_orm import BRM, ORM, Shadow

TRIAL_RUNS = 12  # a cell in which all of these warn has nothing to cover


@cache
def flip(chance, wire):
    return qml.BitFlip(chance, wire)


@qml.transform
def misread(tape, chance=0.03):
    """Flip each measured bit with some chance."""
    flips = [flip(chance, wire) for wire in tape.measurements[0].wires]
    return [tape.copy(operations=tape.operations + flips)], lambda results: results[0]


@dataclass
class DephasedGhz:
    """X⊗…⊗X + Z₀Z₁ in a GHZ state with phase flips, on default.clifford at any width."""

    name: str
    num_wires: int
    noise: float = 0.01

    def qnode(self, shots, *, order, seed, **options):
        wires = range(self.num_wires)
        observable = qml.prod(*map(qml.X, wires)) + qml.Z(0) @ qml.Z(1)

        @pl_orm.randomize(seed=seed, **options)
        @qml.qnode(qml.device("default.clifford", seed=seed), shots=shots)
        def function():
            qml.Hadamard(0)
            for wire in wires[1:]:
                qml.CNOT([wire - 1, wire])
            qml.PhaseFlip((1 - (1 - 2 * self.noise) ** self.num_wires) / 2, 0)
            return pl_orm.distilled_expval(observable, order=order)

        return function

    def exact(self, *, order):
        flipped = (1 - (1 - 2 * self.noise) ** self.num_wires) / 2
        odds = (flipped / (1 - flipped)) ** order
        return 1 + (1 - odds) / (1 + odds)


@dataclass
class InEvenSector:
    """A problem in the sector of even parity."""

    problem: Problem

    @property
    def name(self):
        return f"{self.problem.name}, sector"

    def qnode(self, shots, **options):
        sector = pl_orm.Sector([qml.prod(*map(qml.Z, self.problem.wires))], [1])
        measure = partial(pl_orm.distilled_expval, sector=sector)
        return self.problem.qnode(shots, measure=measure, **options)

    def exact(self, *, order):
        kept = [index.bit_count() % 2 == 0 for index in range(len(self.problem.vector))]
        return self.problem.exact(order=order, kept=kept)


def generic(name, hamiltonian):
    vector = np.random.default_rng(1).normal(size=2 << len(hamiltonian.wires)).view(complex)
    return Problem(name, hamiltonian, vector / np.linalg.norm(vector))


class Case(NamedTuple):
    problem: object
    shots: int
    protocol: object = "auto"
    cap: int | None = None
    order: float = 2
    readout: str | None = None

    def __str__(self):
        options = f"{self.protocol}, order {self.order}" + ", calibrated" * bool(self.readout)
        return f"{self.problem.name}: {options}, cap {self.cap}, {self.shots:.0e} shots"


def cases():
    h2, two, six, eight = molecule("H2"), chain(2), chain(6), chain(8)
    for problem in Problem.at_ground("2, ground", two), generic("2, generic", two):
        for order in 2, 3, math.inf:
            yield Case(problem, 10**5, order=order)
        yield Case(problem, 10**3)
        yield Case(problem, 10**5, cap=4)
        yield Case(problem, 10**5, ORM())
        yield Case(problem, 10**5, BRM(), 600)
        yield Case(problem, 10**5, Shadow(ensemble="haar"), 64)
        yield Case(problem, 10**5, Shadow(num_repetitions=9))
    hot = Problem("4, hot", h2, np.eye(16)[12], noise=0.3)
    for problem in Problem.at_ground("4, ground", h2), generic("4, generic", h2), hot:
        for order in 2, 3, math.inf:
            yield Case(problem, 10**5, order=order)
            yield Case(problem, 10**5, cap=16, order=order)
        yield Case(problem, 10**5, readout="calibrate")
        if problem is not hot:
            yield Case(InEvenSector(problem), 10**5, order=math.inf)
            yield Case(InEvenSector(problem), 10**5, ORM())
        yield Case(problem, 10**5, Shadow(ensemble="local"))
        yield Case(problem, 10**5, Shadow(ensemble="local"), 50)
        yield Case(problem, 10**5, Shadow(ensemble="clifford"), 50)
        yield Case(problem, 10**5, Shadow(ensemble="clifford"), 160)
        yield Case(problem, 10**5, Shadow(ensemble="shallow"), 300)
        yield Case(problem, 10**5, ORM())
        yield Case(problem, 10**5, ORM(), 60)
        yield Case(problem, 10**5, ORM(ensemble="clifford"), 300)
        yield Case(problem, 10**5, ORM(ensemble="mub", num_repetitions=5))
        yield Case(problem, 10**5, BRM(), 128)
        yield Case(problem, 10**5, BRM())
    for problem in Problem.at_ground("6, ground", six), generic("6, generic", six):
        yield Case(problem, 10**5)
        yield Case(problem, 10**5, order=math.inf)
        yield Case(problem, 10**5, cap=60)
        yield Case(problem, 10**5, cap=60, order=math.inf)
        yield Case(problem, 10**5, Shadow(ensemble="local"), 300)
    warm = Problem("8, hot", qml.Z(0) @ qml.Z(1) + qml.X(2), np.eye(256)[0], noise=0.2)
    for problem in Problem.at_ground("8, ground", eight), generic("8, generic", eight), warm:
        yield Case(problem, 10**6)
        yield Case(problem, 10**6, cap=200)
        yield Case(problem, 10**6, order=math.inf)
    for num_wires in 5, 14, 20:
        problem = DephasedGhz(f"{num_wires}, GHZ", num_wires)
        yield Case(problem, 2 * 10**6 if num_wires == 20 else 10**5)
        yield Case(problem, 10**5, ORM(), 300)
        yield Case(problem, 10**5, ORM(ensemble="local"), 300)
        yield Case(problem, 10**5, cap=60)


def run(case, runs, seconds, seed):
    """For each run: whether it warned, whether it covered, and its error in standard errors."""
    options = {"protocol": case.protocol, "max_circuits": case.cap, "readout": case.readout}
    qnode = case.problem.qnode(case.shots, order=case.order, seed=seed, **options)
    estimate = pl_orm.estimate(misread(qnode) if case.readout else qnode)
    truth, rows, start = case.problem.exact(order=case.order), [], time.process_time()
    while len(rows) < runs and time.process_time() - start < seconds:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pl_orm.AccuracyWarning)
            try:
                result = estimate()
            except pl_orm.PurityError:
                rows.append((True, False, math.nan))
            else:
                low, high = result.interval()
                warned = any(issubclass(each.category, pl_orm.AccuracyWarning) for each in caught)
                rows.append((warned, low <= truth <= high, (result.value - truth) / result.stderr))
        if len(rows) == TRIAL_RUNS and all(row[0] for row in rows):
            break
    return np.array(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=math.inf, help="the most for one cell")
    parser.add_argument("--only", default="", help="a pattern for the names of the cells to run")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print_header("Wires, state and options", "Runs", "Warned", "Covered", "RMS z", "Worst z")
    for case in cases():
        if not re.search(arguments.only, str(case)):
            continue
        try:
            rows = run(case, arguments.runs, arguments.seconds, arguments.seed)
        except ValueError:
            print_row(case, "refused", *["–"] * 4)
            continue
        _, covered, errors = rows[rows[:, 0] == 0].T
        figures = ["–"] * 3
        if len(errors):
            spread, worst = np.sqrt(np.mean(errors**2)), errors[np.abs(errors).argmax()]
            figures = [f"{covered.mean():.1%}", f"{spread:.2f}", f"{worst:.1f}"]
        print_row(case, len(rows), f"{rows[:, 0].mean():.1%}", *figures)


if __name__ == "__main__":
    main()
