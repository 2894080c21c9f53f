"""The bias of the brickwork ensemble against its depth and width.

Let w(P) be the chance that a setting turns the Pauli word P into a product of Z and I. A 2-design
has w = 1 / (d + 1), and the estimators assume so. With g = (d + 1) w, the purity estimate's mean is

    (1 + Σ g(P) ⟨P⟩²) / d for ORM,     (1 + Σ g(P)² ⟨P⟩²) / d for Shadow,

summed over P ≠ I. A Haar gate maps any word on its two wires but II to a uniform one of the 15, so
w depends on P's support alone and follows exactly from a transfer matrix on 2ⁿ supports. The tables
are for a pure product state, in which every support has Σ ⟨P⟩² = 1 and the purity is 1.

    python benchmarks/brickwork_bias.py
"""

import argparse
import sys
import warnings
from functools import reduce

import numpy as np
import pennylane as qml

import pl_orm

POWERS = {pl_orm.ORM: 1, pl_orm.Shadow: 2}
DEPTHS = (2, 4, 8, 16, 32)
TOLERANCE = 0.01
TRANSFER = np.array([[15, 0, 0, 0], *[[0, 3, 3, 9]] * 3]) / 15


def gains(width, depth):
    """g for each support but the empty one, with wire 0 as the most significant bit."""
    chances = reduce(np.kron, [np.array([1, 1 / 3])] * width)
    for layer in reversed(range(depth)):
        for start in range(layer % 2, width - 1, 2):
            chances = TRANSFER @ chances.reshape(1 << start, 4, -1)
    return (2**width + 1) * chances.ravel()[1:]


def bias(protocol, width, depth):
    return (1 + np.sum(gains(width, depth) ** POWERS[protocol])) / 2**width - 1


def measured_bias(protocol, width, depth, num_unitaries):
    """The same number from a QNode, with its standard error."""
    ensemble = pl_orm.Ensemble("brickwork", depth=depth)

    @pl_orm.randomize(protocol=protocol(ensemble=ensemble, num_unitaries=num_unitaries), seed=1)
    @qml.set_shots(200 * num_unitaries)
    @qml.qnode(qml.device("orm.mixed", wires=width, seed=2))
    def circuit():
        for wire in range(width):
            qml.RX(0.5 + wire, wire)
        return pl_orm.purity()

    # A purity above 1 is the very bias that is being measured.
    with warnings.catch_warnings(action="ignore", category=pl_orm.PurityWarning):
        result = pl_orm.estimate(circuit)()
    return result.value - 1, result.stderr


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="fewer widths and settings")
    small = parser.parse_args().small

    for protocol in POWERS:
        print(f"\n{protocol.__name__}: exact bias of the purity")
        print("width" + "".join(f"{f'depth {d}':>10}" for d in DEPTHS) + "  depth for 1%")
        for width in (4, 6) if small else (4, 6, 8, 12, 16):
            if protocol is pl_orm.ORM or width <= 12:
                cells = "".join(f"{bias(protocol, width, depth):10.2g}" for depth in DEPTHS)
                enough = next(d for d in range(2, 99) if bias(protocol, width, d) < TOLERANCE)
                print(f"{width:5}{cells}{enough:14}")

    print("\nThrough QNodes:")
    worst = 0.0
    for protocol in POWERS:
        for width, depth in [(4, 2)] if small else [(4, 2), (4, 4), (5, 3), (6, 2), (6, 8)]:
            value, stderr = measured_bias(protocol, width, depth, 500 if small else 4000)
            exact = bias(protocol, width, depth)
            worst = max(worst, abs(value - exact) / stderr)
            label = f"{protocol.__name__}, width {width}, depth {depth}"
            print(f"{label}: {value:.3f} ± {stderr:.3f}, exact {exact:.3f}")
    print(f"Largest deviation: {worst:.1f} standard errors")
    sys.exit(int(worst > 4))


if __name__ == "__main__":
    main()
