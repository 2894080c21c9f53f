"""One distilled energy of H₂ by adaptive ORM, with and without the sector of its symmetries.

The circuit and the noise are those of against_zne.py, so the encoder's gates are noisy too.
"""

import argparse

import numpy as np
import pennylane as qml
from ansatzes import case, noisy
from problems import ground

import pl_orm


def main(repeats, shots=100_000, noise=0.002):
    hamiltonian, operations = case("H₂").hamiltonian, case("H₂").operations
    truth = ground(hamiltonian)[0]
    symmetries = qml.symmetry_generators(hamiltonian)
    own = pl_orm.Sector(symmetries, qml.qchem.optimal_sector(hamiltonian, symmetries, 2))
    print("| Sector | Circuits | Bias (mHa) | Spread | Mean stderr | Error at 1e9 |")
    for sector in own, None:

        @qml.qnode(qml.device("orm.mixed", seed=1), shots=shots)
        def energy(sector=sector):
            for op in operations:
                qml.apply(op)
            return pl_orm.distilled_expval(hamiltonian, sector=sector)

        protocol = pl_orm.ORM(allocation="adaptive")
        circuit = noisy(pl_orm.randomize(energy, protocol=protocol, seed=1), noise)
        _, *results = [pl_orm.estimate(circuit)() for _ in range(1 + repeats)]  # after a pilot
        errors = 1e3 * np.array([each.value - truth for each in results])
        stderr = 1e3 * np.mean([each.stderr for each in results])
        limit = 1e3 * (qml.set_shots(circuit, 10**9)() - truth)
        print(
            f"| {sector is own} | {results[0].num_circuits} | {errors.mean():.3f} ± "
            f"{errors.std() / repeats**0.5:.3f} | {errors.std():.3f} | {stderr:.3f} | {limit:.3f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    main(parser.parse_args().repeats)
