"""Error against the true ground energy at equal shots: no mitigation, ZNE and distillation.

Every two-qubit gate, those of the measurement included, is followed by DepolarizingChannel(p) on
both wires. The parameters are the noiseless optimum.

ZNE is given every advantage. It uses PennyLane's folding and extrapolations, with qubit-wise
commuting groups and the variance-optimal share of shots for each group and scale, known for free.
Its scales and its extrapolation are the best of each cell in hindsight. Its shot noise is drawn
from the normal distribution with the exact variance.
"""

import argparse
import itertools
from functools import partial

import numpy as np
import pennylane as qml
from ansatzes import case, noisy
from problems import ground, power_of_ten, print_header, print_row, repeat, rms

import pl_orm

SCALES = [(1, 2), (1, 3), (1, 5), (1, 7), (1, 2, 3), (1, 3, 5), (1, 5, 9), (1, 3, 5, 7)]


def linear_estimates(hamiltonian, operations, noise):
    """For each scale: the true scale after folding, the mean, and the spread of a single shot."""
    wires = range(len(hamiltonian.wires))
    coefficients, words = hamiltonian.terms()
    groups = zip(*qml.pauli.group_observables(words, coefficients), strict=True)
    matrices = [qml.dot(weights, terms).sparse_matrix(wires) for terms, weights in groups]
    tape, found = qml.tape.QuantumScript(operations, [qml.density_matrix(wires)]), {}
    for scale in sorted({*itertools.chain(*SCALES)}):
        (folded,), _ = qml.noise.fold_global(tape, scale)
        (rho,) = qml.execute(noisy(folded, noise)[0], qml.device("orm.mixed"), diff_method=None)
        means = np.array([(matrix @ rho).trace().real for matrix in matrices])
        squares = np.array([(matrix @ (matrix @ rho)).trace().real for matrix in matrices])
        lengths = [sum(len(op.wires) == 2 for op in each.operations) for each in (folded, tape)]
        found[scale] = (
            lengths[0] / lengths[1],
            means.sum(),
            np.sqrt((squares - means**2).clip(0)).sum(),
        )
    return found


def best_zne(hamiltonian, found, shots, truth):
    constant = hamiltonian.pauli_rep.get(qml.pauli.PauliWord({}), 0.0)
    methods = {
        "Richardson": qml.noise.richardson_extrapolate,
        "linear": partial(qml.noise.poly_extrapolate, order=1),
        "exponential": partial(qml.noise.exponential_extrapolate, asymptote=constant),
    }
    results = []
    for scales, (name, extrapolate) in itertools.product(SCALES, methods.items()):
        x, means, spreads = np.array([found[scale] for scale in scales]).T
        value = extrapolate(x, means)
        slopes = (
            np.array([extrapolate(x, means + step) - value for step in 1e-7 * np.eye(len(x))])
            / 1e-7
        )
        shares = np.abs(slopes) * spreads + 1e-9
        errors = spreads / np.sqrt(shots * shares / shares.sum())
        draws = means + errors * np.random.default_rng(0).normal(size=(400, len(x)))
        results.append((rms([extrapolate(x, draw) for draw in draws], truth), name, scales))
    richardson = next(
        error for error, *settings in results if settings == ["Richardson", (1, 3, 5)]
    )
    return richardson, *min(results)


def distilled(hamiltonian, operations, noise, shots, runs):
    """Both orders from the same shots, with the protocol that "auto" chooses."""

    @qml.qnode(qml.device("orm.mixed", seed=0), shots=shots)
    def energies():
        for op in operations:
            qml.apply(op)
        return tuple(pl_orm.distilled_expval(hamiltonian, order=order) for order in (2, 3))

    results = repeat(noisy(pl_orm.randomize(energies, seed=0), noise), runs)
    return np.array([np.broadcast_to(result, 2) for result in results]).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="H₂ gets ten times as many")
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    arguments = parser.parse_args()
    print("RMS errors in thousandths of the energy unit (mHa for molecules).")
    print_header(
        "Problem", "CNOTs", "Noiseless", "p", "Shots", "Unmitigated", "Richardson 1, 3, 5",
        "Best ZNE", "Its settings", "ρ²", "ρ³",
    )  # fmt: skip
    for name in "H₂", "H₄", "Ising, 6", "Ising, 8":
        if arguments.only not in name:
            continue
        problem = case(name)
        hamiltonian, operations, energy = problem.hamiltonian, problem.operations, problem.energy
        truth = ground(hamiltonian)[0]
        runs = arguments.runs * (10 if name == "H₂" else 1)
        for noise in 0.002, 0.005:
            found = linear_estimates(hamiltonian, operations, noise)
            for shots in 10**5, 10**6:
                unmitigated = np.hypot(found[1][1] - truth, found[1][2] / np.sqrt(shots))
                richardson, zne, method, scales = best_zne(hamiltonian, found, shots, truth)
                ours = [
                    rms(each, truth)
                    for each in distilled(hamiltonian, operations, noise, shots, runs)
                ]
                print_row(
                    name, sum(op.name == "CNOT" for op in operations), milli(energy - truth),
                    str(noise), power_of_ten(shots), *map(milli, (unmitigated, richardson, zne)),
                    f"{method} {', '.join(map(str, scales))}", *map(milli, ours),
                )  # fmt: skip


def milli(error):
    return np.format_float_positional(float(f"{round(1000 * error, 3):.2g}"), trim="-")


if __name__ == "__main__":
    main()
