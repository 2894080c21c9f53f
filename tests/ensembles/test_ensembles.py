import itertools

import numpy as np
import pennylane as qml
import pytest
from dense import pauli, random_hermitian
from scipy.stats import chisquare, unitary_group

from pl_orm import Ensemble
from pl_orm._core.gates import OperatorBuilder
from pl_orm._core.observables.components import word_masks
from pl_orm._ensembles.mub import unbiased_bases

ENSEMBLES = [
    *(Ensemble(name) for name in ("mub", "local", "clifford", "haar", "shallow")),
    Ensemble("local", haar=True),
    Ensemble("shallow", block_size=3, haar=True),
    Ensemble("brickwork", depth=3),
    Ensemble(
        "custom", sampler=lambda n, rng: unitary_group.rvs(2**n, random_state=rng), block_size=2
    ),
]


def draw(ensemble, num_wires, count, *, independent=True, rotate=False):
    rng = np.random.default_rng(0)
    family = ensemble._family()
    population = np.inf if independent else family.population(num_wires)
    return family.draw(family.blocks(num_wires), count, rng, population, rotate=rotate)


def unitaries(settings):
    wires = range(settings.num_wires)
    build = OperatorBuilder(wires)
    tapes = [qml.tape.QuantumScript([qml.I(wires), *build(g)]) for g in settings.gates(wires)]
    return np.array([qml.matrix(tape, wire_order=wires) for tape in tapes])


@pytest.mark.parametrize("num_wires", [1, 4, 5])
@pytest.mark.parametrize("ensemble", ENSEMBLES, ids=lambda e: repr(e)[:45])
def test_the_fast_maps_match_the_gates(ensemble, num_wires):
    settings = draw(ensemble, num_wires, 6)
    dense, matrix = unitaries(settings), random_hermitian(num_wires, 1)
    adjoint = dense.conj().transpose(0, 2, 1)
    assert np.allclose(settings.diagonals(matrix), np.einsum("kii->ki", dense @ matrix @ adjoint))
    table = np.random.default_rng(1).normal(size=(6, 2**num_wires))
    assert np.allclose(settings.synthesize(table), (adjoint @ (table[:, :, None] * dense)).sum(0))
    assert np.allclose(settings.probabilities(matrix[0]), np.abs(dense @ matrix[0]) ** 2)


@pytest.mark.parametrize("num_wires", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("rotate", [False, True])
def test_mub_are_mutually_unbiased(num_wires, rotate):
    bases = unitaries(
        draw(Ensemble("mub"), num_wires, 2**num_wires + 1, independent=False, rotate=rotate)
    )
    for first, second in itertools.combinations(bases, 2):
        assert np.allclose(np.abs(first @ second.conj().T) ** 2, 2.0**-num_wires)


@pytest.mark.parametrize("num_wires", [8, 12, 30, 61])
def test_wide_mub_graphs_differ_by_invertible_matrices(num_wires):
    _, graphs = unbiased_bases(num_wires, np.random.default_rng(0).integers(1, 2**num_wires, 6))
    for first, second in itertools.combinations(graphs, 2):
        assert qml.math.binary_matrix_rank((first ^ second).astype(int)) == num_wires


@pytest.mark.parametrize(("num_wires", "expected"), [(1, 3), (2, 15), (3, 135)])
def test_clifford_draws_every_stabilizer_basis_equally_often(num_wires, expected):
    index, _ = draw(Ensemble("clifford"), num_wires, 40_000)._group
    _, counts = np.unique(np.sort(index, axis=1), axis=0, return_counts=True)
    assert len(counts) == expected
    assert chisquare(counts).pvalue > 1e-3


def test_a_clifford_basis_takes_a_quarter_of_all_pairs():
    suffixes = draw(Ensemble("clifford"), 8, 500).gates(range(8))
    assert 13 < np.mean([sum(gate.name == "CZ" for gate in gates) for gates in suffixes]) < 14.3


def test_shallow_gates_stay_within_blocks_on_the_line():
    ensemble = Ensemble("shallow", block_size=3)
    assert ensemble._family().blocks(4, 2) == (3, 1, 2)
    for gates in draw(ensemble, 8, 50).gates(range(8)):
        assert all(len({wire // 3 for wire in gate.wires}) == 1 for gate in gates)


def test_flips_are_the_bits_that_a_word_changes():
    settings = draw(Ensemble("clifford"), 3, 12)
    for unitary, flip in zip(unitaries(settings), settings.flips(*word_masks("YIZ")), strict=True):
        assert abs((unitary @ pauli("YIZ") @ unitary.conj().T)[int(flip), 0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ensemble("cliford"), "Unknown ensemble 'cliford'. Use one of 'haar'"),
        (lambda: Ensemble("mub", depth=2), "depth is an option of"),
        (lambda: Ensemble("brickwork"), "needs a depth"),
        (lambda: Ensemble("shallow", block_size=0), "at least 1"),
        (lambda: Ensemble("custom"), "sampler"),
        (lambda: draw(Ensemble("custom", sampler=lambda n, _: np.ones((4, 4))), 2, 3), "unitary"),
        (lambda: draw(Ensemble("custom", sampler=lambda n, _: np.eye(4)), 2, 20), "no design"),
    ],
)
def test_bad_ensembles_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
