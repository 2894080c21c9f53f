"""The first-order floor of a distilled observable, and its removal by extrapolation.

⟨Z₀⟩ of a 3-qubit circuit with 6 CNOTs. Every two-qubit gate, those of the measurement included, is
followed by DepolarizingChannel(p) on both wires. All methods have the same total of shots.

The ordinary ⟨Z₀⟩ is drawn from its exact binomial distribution, and its scales get the shares of
shots that are best for the extrapolation.
"""

import argparse
from functools import partial

import numpy as np
import pennylane as qml
from problems import power_of_ten, print_header, print_row, rms

import pl_orm

ORDER = 3


def circuit(measure):
    qml.RY(0.7, 0), qml.RY(0.4, 1), qml.RY(1.1, 2)
    for _ in range(3):
        qml.CNOT([0, 1]), qml.CNOT([1, 2]), qml.RY(0.3, 0), qml.RY(-0.2, 2)
    return measure()


def ordinary():
    return qml.expval(qml.Z(0))


def distilled():
    return pl_orm.distilled_expval(qml.Z(0), order=ORDER)


def noisy(qnode, noise):
    def depolarize(op, **_):
        for wire in op.wires:
            qml.DepolarizingChannel(noise, wire)

    return qml.add_noise(qnode, qml.NoiseModel({qml.noise.op_in([qml.CNOT, qml.CZ]): depolarize}))


@qml.transform
def amplify(tape, scale, noise):
    """Repeat each CNOT's own noise, as one can who has learnt it."""
    operations = []
    for op in tape.operations:
        wires = list(op.wires) * (scale - 1) * (op.name == "CNOT")
        operations += [op, *(qml.DepolarizingChannel(noise, wire) for wire in wires)]
    return [tape.copy(operations=operations)], lambda results: results[0]


def ordinary_runs(scaling, scales, noise, shots, runs):
    """The value at infinite shots, and each run's value and interval."""
    qnode = qml.QNode(circuit, qml.device("orm.mixed"))
    means = np.array([noisy(scaling(qnode, s), noise)(ordinary) for s in scales])
    weights = np.linalg.inv(np.vander(scales))[-1]
    needs = abs(weights) * np.sqrt(1 - means**2)
    counts = (shots * needs / needs.sum()).astype(int)
    ones = np.random.default_rng(0).binomial(counts, (1 + means) / 2, (runs, len(scales)))
    found = 2 * ones / counts - 1
    values, reach = found @ weights, 1.96 * np.sqrt((1 - found**2) / counts @ weights**2)
    return weights @ means, values, np.transpose([values - reach, values + reach])


def distilled_runs(scaling, scales, noise, shots, runs):
    qnode = qml.QNode(circuit, qml.device("orm.mixed", seed=0), shots=shots)
    if len(scales) > 1:
        qnode = qml.noise.mitigate_with_zne(
            qnode, scales, scaling, qml.noise.richardson_extrapolate
        )
    qnode = noisy(pl_orm.randomize(qnode, seed=0), noise)
    results = [pl_orm.estimate(qnode)(distilled) for _ in range(runs)]
    assert all(each.num_shots <= shots for each in results)
    limit = qml.set_shots(qnode, None)(distilled)
    return limit, [each.value for each in results], [each.interval() for each in results]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--noise", type=float, default=0.01)
    runs, noise = parser.parse_args().runs, parser.parse_args().noise
    truth = qml.QNode(circuit, qml.device("default.qubit"))(ordinary)
    fold, amplified = qml.noise.fold_global, partial(amplify, noise=noise)
    settings = [
        ("", fold, (1,)),
        ("Folded 1, 3", fold, (1, 3)),
        ("Amplified 1, 3", amplified, (1, 3)),
        ("Amplified 1, 3, 5", amplified, (1, 3, 5)),
    ]
    print(f"Errors against the noiseless {truth:.4f}, in thousandths, at p = {noise}.")
    print_header(
        "Shots",
        "Method",
        "Noise scales",
        "Floor",
        "RMS error",
        "Covers the truth",
        "Covers its limit",
    )
    for shots in 10**6, 10**8:
        for names, method in [
            (("Unmitigated", "ZNE alone"), ordinary_runs),
            (("Distilled", "Distilled with ZNE"), distilled_runs),
        ]:
            for label, scaling, scales in settings:
                limit, values, intervals = method(scaling, scales, noise, shots, runs)
                low, high = np.transpose(intervals)
                print_row(
                    power_of_ten(shots),
                    names[len(scales) > 1],
                    label,
                    f"{1000 * (limit - truth):.2f}",
                    f"{1000 * rms(values, truth):.2f}",
                    *(f"{np.mean((low <= x) & (x <= high)):.0%}" for x in (truth, limit)),
                )


if __name__ == "__main__":
    main()
