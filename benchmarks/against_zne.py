"""Error against the true ground energy at equal shots: no mitigation, ZNE and distillation.

Every two-qubit gate, those of the measurement included, is followed by DepolarizingChannel(p) on
both wires. The parameters are the noiseless optimum.

ZNE is given every advantage. It uses PennyLane's folding and extrapolations, with qubit-wise
commuting groups and the variance-optimal share of shots for each group and scale, known for free.
Its scales and its extrapolation are the best of each cell in hindsight. Its shot noise is drawn
from the normal distribution with the exact variance. It is also given the same sector, for free.
"""

import argparse
import itertools
import math
from functools import partial

import numpy as np
import pennylane as qml
from ansatzes import case, noisy
from problems import ground, power_of_ten, print_header, print_row, repeat, rms
from scipy import sparse

import pl_orm

SCALES = [(1, 2), (1, 3), (1, 5), (1, 7), (1, 2, 3), (1, 3, 5), (1, 5, 9), (1, 3, 5, 7)]


def trace(matrix, rho):
    """Tr(Mρ) for a sparse M."""
    entries = matrix.tocoo()
    return (entries.data @ rho[entries.col, entries.row]).real


def sector_projector(problem):
    """As a sparse matrix, from the symmetries alone."""
    projector = sparse.eye(1 << len(problem.wires), format="csr")
    for symmetry, value in zip(problem.sector.symmetries, problem.sector.values, strict=True):
        matrix = symmetry.sparse_matrix(problem.wires)
        if matrix.diagonal().any():
            projector = projector @ sparse.diags(np.isclose(matrix.diagonal(), value) * 1.0)
        else:
            projector = (projector + value * matrix @ projector) / 2
    return projector


def linear_estimates(problem, noise):
    """For each scale: the true scale after folding, the mean, and the spread of a single shot.

    They are given without the sector and with it, and then comes the number of groups. The sector
    is free: no circuit or gate checks it, and only the shots outside it are lost.
    """
    wires, projector = problem.wires, sector_projector(problem)
    coefficients, words = problem.hamiltonian.terms()
    groups = zip(*qml.pauli.group_observables(words, coefficients), strict=True)
    matrices = [qml.dot(weights, terms).sparse_matrix(wires) for terms, weights in groups]
    powers = [(matrix, matrix @ matrix) for matrix in matrices]
    inside = [[projector @ each @ projector for each in pair] for pair in powers]
    tape, plain, verified = (
        qml.tape.QuantumScript(problem.operations, [qml.density_matrix(wires)]),
        {},
        {},
    )
    for scale in sorted({*itertools.chain(*SCALES)}):
        (folded,), _ = qml.noise.fold_global(tape, scale)
        (rho,) = qml.execute(noisy(folded, noise)[0], qml.device("orm.mixed"), diff_method=None)
        lengths = [sum(len(op.wires) == 2 for op in each.operations) for each in (folded, tape)]
        for found, pairs, weight in (plain, powers, 1), (verified, inside, trace(projector, rho)):
            means, squares = (
                np.array([[trace(each, rho) for each in pair] for pair in pairs]).T / weight
            )
            spread = np.sqrt((squares - means**2).clip(0) / weight).sum()
            found[scale] = lengths[0] / lengths[1], means.sum(), spread
    return plain, verified, len(matrices)


def best_zne(found, constant, shots, truth):
    """The least RMS error and its number of scales. Infinite noise gives ``constant``."""
    methods = {
        "Richardson": qml.noise.richardson_extrapolate,
        "linear": partial(qml.noise.poly_extrapolate, order=1),
        "exponential": partial(qml.noise.exponential_extrapolate, asymptote=constant),
    }
    results = []
    for scales, extrapolate in itertools.product(SCALES, methods.values()):
        x, means, spreads = np.array([found[scale] for scale in scales]).T
        value = extrapolate(x, means)
        slopes = (
            np.array([extrapolate(x, means + step) - value for step in 1e-7 * np.eye(len(x))])
            / 1e-7
        )
        shares = np.abs(slopes) * spreads + 1e-9
        errors = spreads / np.sqrt(shots * shares / shares.sum())
        draws = means + errors * np.random.default_rng(0).normal(size=(200, len(x)))
        results.append((rms([extrapolate(x, draw) for draw in draws], truth), len(scales)))
    return min(results)


def distilled(problem, noise, shots, runs, truth, orders, sector=None):
    """The RMS error of each order, from the same shots, and the circuits that "auto" chooses."""

    def measure():
        return [
            pl_orm.distilled_expval(problem.hamiltonian, order=k, sector=sector) for k in orders
        ]

    qnode = noisy(problem.qnode(shots, measure), noise)
    circuits = pl_orm.plan(qnode, verbose=False)().num_circuits
    results = np.array([np.broadcast_to(each, len(orders)) for each in repeat(qnode, runs)])
    return [f"{milli(rms(each, truth))} ({circuits:,})" for each in results.T]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="H₂ gets five times as many")
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    arguments = parser.parse_args()
    print("RMS errors in thousandths of the energy unit (mHa for molecules), with the circuits.")
    print_header(
        "Problem", "Noiseless", "p", "Shots", "Unmitigated", "Best ZNE", "With the sector",
        "ρ²", "ρ³", "ρ^∞", "With the sector",
    )  # fmt: skip
    for name in "H₂", "H₄", "Ising, 6", "Ising, 8", "LiH":
        if arguments.only not in name:
            continue
        problem, runs = case(name), arguments.runs * (5 if name == "H₂" else 1)
        truth, is_wide = ground(problem.hamiltonian)[0], len(problem.wires) > 10
        matrix, projector = (
            problem.hamiltonian.sparse_matrix(problem.wires),
            sector_projector(problem),
        )
        constants = [
            (each @ matrix).trace().real / each.trace().real
            for each in (sparse.eye(matrix.shape[0]), projector)
        ]
        for noise in [0.002] if is_wide else [0.002, 0.005]:
            *estimates, groups = linear_estimates(problem, noise)
            for shots in 10**5, 10**6:
                _, mean, spread = estimates[0][1]
                cells = [milli(np.hypot(mean - truth, spread / np.sqrt(shots)))]
                for found, constant in zip(estimates, constants, strict=True):
                    error, scales = best_zne(found, constant, shots, truth)
                    cells.append(f"{milli(error)} ({scales * groups:,})")
                run = partial(distilled, problem, noise, shots, runs, truth)
                cells += ["", ""] if is_wide else run([2, 3])
                cells += run([math.inf]) + run([math.inf], problem.sector)
                print_row(
                    name, milli(problem.energy - truth), str(noise), power_of_ten(shots), *cells
                )


def milli(error):
    return np.format_float_positional(float(f"{round(1000 * error, 3):.2g}"), trim="-")


if __name__ == "__main__":
    main()
