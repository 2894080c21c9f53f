"""Exact means of the estimators over every outcome of a few shots."""

import itertools
from collections import Counter
from functools import reduce
from math import comb, factorial, prod

import numpy as np
import pennylane as qml

from pl_orm._core.counts import Counts
from pl_orm._core.gates import OperatorBuilder
from pl_orm._core.observables import Observable
from pl_orm._core.quantity import Moment, Request
from pl_orm._protocols.base import Allotment
from pl_orm._protocols.choice import lay_out
from pl_orm._protocols.limits import Limits
from pl_orm._records.dataset import Dataset


def moment_for(op, num_wires, **options):
    observable = Observable() if op is None else Observable.parse(op)
    return Moment(observable, tuple(range(num_wires)), **options)


def design_for(protocol, wanted, shots=10**7, seed=0):
    rng = np.random.default_rng(seed)
    return lay_out(protocol, Allotment([wanted], wanted.system, shots, Limits(), {}), rng).draw(rng)


def distributions(batch, rho, confusion=None, fidelity=None):
    """Each setting's outcome distribution, from the matrices of the gates that would run."""
    order = list(batch.positions)
    build = OperatorBuilder(range(len(order)))
    rho = qml.math.expand_matrix(rho, range(len(order)), order)
    rows = []
    for gates in batch.gates(controlled=True):
        unitary = np.eye(len(rho))
        for op in build(gates):
            unitary = qml.matrix(op, wire_order=order) @ unitary
        rows.append(np.diag(unitary @ rho @ unitary.conj().T).real)
    rows = np.array(rows)
    if fidelity is not None:
        rows = fidelity[:, None] * rows + (1 - fidelity[:, None]) * rows.mean(1, keepdims=True)
    return rows if confusion is None else rows @ reduce(np.kron, confusion[order]).T


def histograms(probabilities, shots):
    """Every histogram of so many shots, with its probability."""
    for outcomes in itertools.combinations_with_replacement(range(len(probabilities)), shots):
        tally = Counter(outcomes)
        ways = factorial(shots) / prod(map(factorial, tally.values()))
        histogram = np.array(list(tally), dtype=np.uint64), np.array(list(tally.values()))
        yield ways * prod(probabilities[s] for s in outcomes), histogram


def exact_mean(function, rows, shots, *, pairs, whole_rows=3):
    """The mean of a function of one histogram per row, which couples at most two rows at a time.

    Such a function is fixed by its values with all but one or two rows held at one histogram. Up
    to ``whole_rows`` are enumerated whole, so they may be coupled in any way.
    """
    options = [list(histograms(row, shots)) for row in rows]
    base = [each[0][1] for each in options]

    def varied(*indices):
        total = 0
        for choice in itertools.product(*(options[index] for index in indices)):
            chosen = list(base)
            for index, (_, histogram) in zip(indices, choice, strict=True):
                chosen[index] = histogram
            total = total + prod(chance for chance, _ in choice) * function(chosen)
        return total

    count = len(rows)
    if count <= whole_rows:
        return varied(*range(count))
    singles = sum(varied(index) for index in range(count))
    if not pairs:
        return singles - (count - 1) * varied()
    doubles = sum(varied(*pair) for pair in itertools.combinations(range(count), 2))
    return doubles - (count - 2) * singles + comb(count - 1, 2) * varied()


def value_and_gradient(design, wanted, rho, change, shots, *, pairs=False, whole_rows=3, **noise):
    """The exact means of the estimate and of its derivative as ρ moves by ``change``."""
    readout, gate_noise = noise.get("readout"), noise.get("gate_noise")

    def tables(matrix):
        if "run" in noise:  # It gives a batch's distributions before any readout error.
            errors = readout.matrices if readout else np.tile(np.eye(2), (len(design.wires), 1, 1))
            return [
                noise["run"](batch, matrix) @ reduce(np.kron, errors[list(batch.positions)]).T
                for batch in design.batches
            ]
        return [
            distributions(
                batch,
                matrix,
                readout and readout.matrices,
                gate_noise and gate_noise.fidelity(batch.entangling),
            )
            for batch in design.batches
        ]

    rows, slopes = tables(rho), tables(change)
    num_wires, ends = len(design.wires), np.cumsum([len(each) for each in rows])
    everything = np.arange(2**num_wires, dtype=np.uint64), np.ones(2**num_wires, dtype=int)
    queries = [Counts.from_histograms([everything] * len(each), num_wires) for each in rows]

    def function(chosen):
        counts = tuple(
            Counts.from_histograms(chosen[end - len(each) : end], num_wires)
            for each, end in zip(rows, ends, strict=True)
        )
        answer = Dataset((design,), (counts,), 0, readout, gate_noise).answer(Request((wanted,)))
        gradient = sum(
            scores(queries[batch]) @ slopes[batch].ravel() for (_, batch), scores in answer.scores()
        )
        return np.array([answer.value, gradient])

    return exact_mean(function, np.vstack(rows), shots, pairs=pairs, whole_rows=whole_rows)
