"""orm.mixed against default.mixed, on random batches."""

import numpy as np
import pennylane as qml
import pytest
from dense import random_hermitian, random_state
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import unitary_group

LABELS = [0, 1, 2, 3, 7, "a", "b", "aux", -1, 12, "q"]
CLIFFORDS = {
    1: [qml.H, qml.S, qml.SX, qml.X, qml.Y, qml.Z],
    2: [qml.CNOT, qml.CZ, qml.CY, qml.SWAP, qml.ISWAP, qml.ECR],
}


class Circuits:
    """Draws the parts of circuits on some wires."""

    def __init__(self, wires, seed):
        self.wires = wires
        self.rng = np.random.default_rng(seed)

    def choose(self, options):
        return options[self.rng.integers(len(options))]

    def some_wires(self, count=None):
        count = count or self.rng.integers(1, len(self.wires) + 1)
        return [self.wires[index] for index in self.rng.permutation(len(self.wires))[:count]]

    def unitary(self, wires):
        return qml.QubitUnitary(unitary_group.rvs(2 ** len(wires), random_state=self.rng), wires)

    def clifford(self):
        wires = self.some_wires(self.choose([1, 2]))
        return self.choose(CLIFFORDS[len(wires)])(wires)

    def pauli_noise(self):
        p, wires = self.rng.uniform(0, 0.2), self.some_wires(2)
        kind = self.choose([qml.DepolarizingChannel, qml.BitFlip, qml.PhaseDamping, None])
        return kind(p, wires[0]) if kind else qml.PauliError("YX"[: len(wires)], p, wires)

    def channel(self):
        p, wires = self.rng.uniform(0, 0.4), self.some_wires()
        isometry = unitary_group.rvs(2 ** (len(wires[:5]) + 1), random_state=self.rng)
        kraus = np.split(isometry[:, : len(isometry) // 2], 2)
        return self.choose(
            [
                qml.AmplitudeDamping(p, wires[0]),
                qml.ResetError(p, 0.1, wires[0]),
                qml.ThermalRelaxationError(p, 1.2, 1.3, 0.1, wires[0]),
                qml.QubitChannel(kraus, wires[:5]),
            ]
        )

    def gate(self):
        angle, wires = self.choose([self.rng.normal(), np.pi / 2, 0.0]), self.some_wires(4)
        options = [
            qml.RY(angle, wires[0]),
            qml.Rot(angle, 0.3, -1.0, wires[0]),
            qml.T(wires[0]),
            qml.adjoint(qml.S(wires[0])),
            qml.GlobalPhase(angle),
            qml.Identity(wires[0]),
            qml.MultiRZ(angle, wires),
            self.unitary(self.some_wires()[:6]),
        ]
        if len(wires) > 1:
            values = self.rng.integers(2, size=len(wires) - 1).tolist()
            options += [
                qml.CRX(angle, wires[:2]),
                qml.IsingXY(angle, wires[:2]),
                qml.MultiControlledX(wires, control_values=values),
            ]
        if len(wires) == 4:
            options.append(qml.DoubleExcitation(angle, wires))
        return self.choose(options)

    def mixture(self, makers, most):
        return [self.choose(makers)() for _ in range(self.rng.integers(most + 1))]

    def prefix(self):
        wires = self.some_wires()
        rho = random_state(len(wires), self.rng)
        opening = self.choose(
            [
                [],
                [qml.BasisState(self.rng.integers(2, size=len(wires)), wires)],
                [qml.StatePrep(np.linalg.eigh(rho)[1][:, -1], wires)],
                [qml.QubitDensityMatrix(rho, [w for w in self.wires if w in wires])],
            ]
        )
        if opening and opening[0].name == "QubitDensityMatrix" and set(wires) <= {0, 1, 2, 3}:
            opening = [qml.QubitDensityMatrix(rho, sorted(wires))]  # see test_density_matrix_order
        body = self.mixture([self.gate, self.gate, self.clifford, self.channel], 8)
        return opening + body + self.mixture([self.clifford, self.pauli_noise], 3)

    def suffixes(self, kind, count):
        """Suffixes of one kind, each with its measurements."""
        wires = self.some_wires()
        pairs = [wires[i : i + 2] for start in (0, 1) for i in range(start, len(wires), 2)]
        make = {
            "clifford": lambda: self.mixture([self.clifford], 8),
            "noisy": lambda: self.mixture([self.clifford, self.pauli_noise], 8),
            "rotations": lambda: [
                self.choose([qml.RX, qml.RY])(self.choose([-1, 1, 2]) * np.pi / 2, w) for w in wires
            ],
            "local": lambda: [self.unitary([wire]) for wire in wires],
            "brickwork": lambda: [self.unitary(pair) for pair in pairs],
            "damped": lambda: [
                self.unitary(wires[:2]),
                qml.AmplitudeDamping(self.rng.uniform(), wires[0]),
            ],
            "dense": lambda: [self.unitary(wires), *self.mixture([self.clifford], 1)],
            "two dense": lambda: [self.unitary(wires[-4:]), self.unitary(wires[::-1])],
            "any": lambda: self.mixture([self.gate, self.channel, self.clifford], 3),
        }[kind]
        usual = [qml.probs(wires=self.some_wires())]
        return [(make(), usual if self.rng.random() < 0.7 else self.other()) for _ in range(count)]

    def other(self):
        wires = self.some_wires()
        word = qml.prod(*[self.choose([qml.X, qml.Y, qml.Z])(wire) for wire in wires])
        hermitian = qml.Hermitian(random_hermitian(1, self.rng), wires[0])
        options = [
            qml.probs(wires=wires),
            qml.probs(),
            qml.probs(op=qml.X(wires[0])),
            qml.expval(word),
            qml.expval(qml.Hamiltonian([0.3, -2, 1], [word, qml.Y(wires[-1]), qml.I(wires[0])])),
            qml.expval(hermitian),
            qml.var(word),
            qml.density_matrix(wires),
            qml.purity(wires),
            qml.state(),
        ]
        return [self.choose(options) for _ in range(self.choose([1, 1, 2]))]

    def batch(self, kinds, count):
        prefix = self.prefix()
        place = self.rng.integers(min(1, len(prefix)), len(prefix) + 1)
        shifted = [*prefix[:place], self.gate(), *prefix[place:]]
        suffixes = [suffix for kind in kinds for suffix in self.suffixes(kind, count)]
        return [
            qml.tape.QuantumScript(start + ending, measurements)
            for start in (prefix, shifted)
            for ending, measurements in suffixes
        ]


KINDS = ["clifford", "noisy", "rotations", "local", "brickwork", "damped", "dense", "two dense"]


def assert_same(tapes, wires):
    expected = qml.execute(tapes, qml.device("default.mixed", wires=wires))
    actual = qml.execute(tapes, qml.device("orm.mixed", wires=wires))
    for tape, ours, theirs in zip(tapes, actual, expected, strict=True):
        several = len(tape.measurements) > 1
        for a, b in zip(ours, theirs, strict=True) if several else [(ours, theirs)]:
            assert np.shape(a) == np.shape(b)
            np.testing.assert_allclose(a, b, rtol=0, atol=1e-10)


@settings(max_examples=60)
@given(
    wires=st.lists(st.sampled_from(LABELS), min_size=1, max_size=6, unique=True),
    kinds=st.lists(st.sampled_from([*KINDS, "any"]), min_size=1, max_size=2),
    count=st.sampled_from([1, 2, 6]),
    declared=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_random_batches(wires, kinds, count, declared, seed):
    circuits = Circuits(wires, seed)
    tapes = circuits.batch(kinds, count) + circuits.batch(["any"], 1)
    tapes.append(tapes[0].copy(copy_operations=True))
    order = circuits.rng.permutation(len(tapes))
    assert_same([tapes[index] for index in order], wires if declared else None)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_suffix_in_bulk(kind):
    assert_same(Circuits(LABELS[2:7], seed=KINDS.index(kind)).batch([kind], 8), LABELS[2:7])


@pytest.mark.parametrize("num_wires", [9, 11])
def test_fused_and_tiled_evolution(num_wires):
    """Wide states merge their gates into wide blocks. A pure state keeps the reference quick."""
    circuits = Circuits(LABELS[:num_wires], seed=num_wires)
    prefix = [circuits.unitary([wire]) for wire in circuits.wires]
    for _ in range(4):
        near = Circuits(circuits.some_wires(4), circuits.rng)
        prefix += [near.unitary(near.some_wires(2)) for _ in range(8)]
    prefix += [circuits.unitary(circuits.some_wires(5)), circuits.clifford()]
    measurements = [qml.probs(wires=circuits.some_wires(num_wires - 1))]
    tapes = [
        qml.tape.QuantumScript(prefix + suffix, measurements)
        for kind in ("clifford", "local", "brickwork", "dense")
        for suffix, _ in circuits.suffixes(kind, 4)
    ]
    expected = qml.execute(tapes, qml.device("default.qubit"))
    np.testing.assert_allclose(qml.execute(tapes, qml.device("orm.mixed")), expected, atol=1e-10)
