"""How often the 95% interval of the distilled energy holds the dense value.

The problem is H₂ with 2% depolarizing noise on each qubit, in its ground state or in a random one.
"""

import argparse
import warnings
from functools import cache

import numpy as np
import pennylane as qml
from problems import Problem, molecule, print_header, print_row

import pl_orm
from pl_orm import BRM, ORM, Shadow

CASES = {
    "Shadow `mub`": {"protocol": Shadow(ensemble="mub")},
    "Shadow `local`": {"protocol": Shadow(ensemble="local")},
    "Shadow `local`, 50 of 81 bases": {"protocol": Shadow(ensemble="local", num_unitaries=50)},
    "Shadow `clifford`, 200 settings": {"protocol": Shadow(ensemble="clifford", num_unitaries=200)},
    "Shadow `mub`, order 3": {"protocol": Shadow(ensemble="mub"), "order": 3},
    "Shadow `local`, calibrated readout": {
        "protocol": Shadow(ensemble="local"),
        "readout": "calibrate",
    },
    "ORM `mub`": {"protocol": ORM(ensemble="mub")},
    "ORM `clifford`, 300 circuits": {"protocol": ORM(ensemble="clifford"), "max_circuits": 300},
    "ORM `mub`, calibrated readout": {"protocol": ORM(ensemble="mub"), "readout": "calibrate"},
    "BRM `clifford`": {"protocol": BRM()},
    "BRM `haar`, 200 settings": {"protocol": BRM(ensemble="haar", num_unitaries=200)},
}


@cache
def flip(chance, wire):
    return qml.BitFlip(chance, wire)


@qml.transform
def misread(tape, chance=0.03):
    """Flip each measured bit with some chance."""
    flips = [flip(chance, wire) for wire in tape.measurements[0].wires]
    return [tape.copy(operations=tape.operations + flips)], lambda results: results[0]


def coverage(problem, options, runs):
    qnode = problem.qnode(100_000, **options)
    run = pl_orm.estimate(misread(qnode) if "readout" in options else qnode)
    truth, estimates = problem.exact(order=options.get("order", 2)), []
    for _ in range(runs):
        result = run()
        estimates.append((result.value, result.stderr, *result.interval()))
    values, stderrs, lows, highs = np.array(estimates).T
    ratio = np.sqrt(np.mean(stderrs**2) / np.mean((values - truth) ** 2))
    return f"{np.mean((lows <= truth) & (truth <= highs)):.1%}", f"{ratio:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pl_orm.PurityWarning)
    vector = np.random.default_rng(1).normal(size=32).view(complex)
    near = Problem.at_ground("near", molecule("H2"))
    far = Problem("far", molecule("H2"), vector / np.linalg.norm(vector))
    print_header(
        "Protocol, 1e5 shots",
        "Near an eigenstate",
        "stderr / RMS error",
        "Far from one",
        "stderr / RMS error",
    )
    for name, options in CASES.items():
        if arguments.only in name:
            print_row(
                name, *(cell for p in (near, far) for cell in coverage(p, options, arguments.runs))
            )


if __name__ == "__main__":
    main()
