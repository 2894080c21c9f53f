from itertools import combinations

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import stim
from dense import pauli
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import unitary_group

from pl_orm._core.gates import Gate, OperatorBuilder
from pl_orm._hardware import route

# The couplings of IBM's 16-qubit heavy-hex machines: one ring of twelve with four spurs.
HEAVY_HEX = [
    *nx.utils.pairwise([1, 2, 3, 5, 8, 11, 14, 13, 12, 10, 7, 4], cyclic=True),
    *[(0, 1), (6, 7), (8, 9), (12, 15)],
]


def line(size):
    return [(wire, wire + 1) for wire in range(size - 1)]


def tableau(gates, size):
    simulator = stim.TableauSimulator()
    simulator.set_num_qubits(size)
    text = (f"{g.name.replace('SX', 'SQRT_X')} {' '.join(map(str, g.wires))}" for g in gates)
    simulator.do(stim.Circuit("\n".join(text)))
    return simulator.current_inverse_tableau()


def unitary(gates, size):
    operations = [qml.Identity(0), *OperatorBuilder(range(size))(gates)]
    return qml.matrix(qml.tape.QuantumScript(operations), wire_order=range(size))


def count_on_edges(gates, edges):
    joined = [gate.wires for gate in gates if len(gate.wires) > 1]
    assert all(wires in edges or wires[::-1] in edges for wires in joined)
    return len(joined)


def random_graph(size, rng, density=0.5):
    return [Gate("CZ", pair) for pair in combinations(range(size), 2) if rng.random() < density]


@settings(max_examples=300)
@given(size=st.integers(2, 9), seed=st.integers(0, 10**6))
def test_any_clifford_circuit_on_any_connected_map(size, seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(size).tolist()
    edges = [(labels[wire], labels[rng.integers(wire)]) for wire in range(1, size)]
    edges += [gate.wires for gate in random_graph(size, rng, rng.choice([0, 0.2]))]
    gates = []
    for kind in rng.integers(5, size=8):
        hub, *others = rng.permutation(size).tolist()
        ends = rng.choice(others, size=rng.integers(1, size + 1)).tolist()
        block = [
            random_graph(size, rng, rng.random()),
            [Gate("CNOT", (end, hub)) for end in ends],
            [Gate("CNOT", (hub, end)) for end in ends],
            [Gate("CNOT", (hub, ends[0])), Gate("CZ", (ends[0], hub))],
            [],
        ][kind]
        for wire in rng.integers(size, size=rng.integers(4)).tolist():
            single = Gate(str(rng.choice(["H", "S", "X", "SX"])), (wire,))
            block.insert(rng.integers(len(block) + 1), single)
        gates += block
    routed = route(gates, edges)
    count_on_edges(routed, edges)
    assert tableau(routed, size) == tableau(gates, size)


@pytest.mark.parametrize(
    ("size", "edges", "most"), [(4, line(4), 7), (8, line(8), 40), (16, HEAVY_HEX, 175)]
)
def test_dense_graphs_need_far_fewer_gates_than_swap_chains(size, edges, most):
    rng = np.random.default_rng(1)
    distance = dict(nx.shortest_path_length(nx.Graph(edges)))
    counts, chains = [], []
    for _ in range(50):
        gates = random_graph(size, rng)
        routed = route(gates, edges)
        assert tableau(routed, size) == tableau(gates, size)
        counts.append(count_on_edges(routed, edges))
        chains.append(sum(6 * distance[a][b] - 5 for _, (a, b), *_ in gates))
    print(f"{size} wires: {np.mean(counts):.1f} gates, SWAP chains {np.mean(chains):.1f}")
    assert np.mean(counts) < min(most, np.mean(chains) / 2)


@pytest.mark.parametrize("name", ["CZ", "CNOT"])
def test_one_distant_gate_costs_four_for_each_wire_between(name):
    assert count_on_edges(route([Gate(name, (0, 7))], line(8)), line(8)) == 24


def test_gates_that_fit_are_kept():
    gates = [Gate("H", (0,)), Gate("CZ", (1, 0)), Gate("CZ", (1, 2)), Gate("CNOT", (2, 1))]
    assert route(gates, line(3)) == gates


@pytest.mark.parametrize(
    ("matrix", "wires"),
    [
        (unitary_group.rvs(4, random_state=1), (3, 0)),
        (unitary_group.rvs(8, random_state=2), (2, 0, 3)),
        (unitary_group.rvs(16, random_state=3), (1, 3, 0, 2)),
        (np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]], (0, 1, 2)),
        (np.eye(4)[[0, 2, 1, 3]], (0, 2)),
        *[
            (expm(1j * (0.3 * pauli("XY") + angle * pauli("ZZ") + angle * pauli("YX"))), (0, 2))
            for angle in (0, 1e-7, 1e-5, 1e-4, 1e-3)
        ],
    ],
)
def test_unitaries_are_decomposed_and_routed(matrix, wires):
    gates = [Gate("H", (0,)), Gate("U", wires, matrix.astype(complex)), Gate("CZ", (0, 3))]
    routed = route(gates, line(4))
    count_on_edges(routed, line(4))
    ratio = unitary(routed, 4) @ unitary(gates, 4).conj().T
    assert np.allclose(ratio, ratio[0, 0] * np.eye(16), atol=1e-5)


def test_conditions_are_kept_and_the_measured_wire_is_avoided_if_possible():
    gate = Gate("CZ", (0, 2), condition=(1, 1))
    around = route([gate], [*line(4), (3, 0)])
    assert {wire for step in around for wire in step.wires} == {0, 2, 3}
    for routed in around, route([gate], line(4)):
        assert {step.condition for step in routed} == {(1, 1)}
        assert tableau(routed, 4) == tableau([gate], 4)


def test_disconnected_map_is_refused_only_when_a_gate_crosses():
    edges = [(0, 1), (1, 2), (3, 4), (4, 5)]
    gates = [Gate("CZ", (0, 2)), Gate("CZ", (3, 5)), Gate("H", (6,))]
    assert tableau(route(gates, edges), 7) == tableau(gates, 7)
    for wires in (2, 3), (6, 0):
        with pytest.raises(ValueError, match="ensemble='local'"):
            route([Gate("CZ", wires)], edges)
