"""One use of each of PennyLane's parametrised operators, as a function of one angle."""

import numpy as np
import pennylane as qml
from pennylane import X, Y, Z, math

TWO, THREE, FOUR = [1, 0], [2, 0, 1], [0, 1, 2, 3]


def spread(t, *shape):
    """An array of different angles that all move with t."""
    slopes = np.random.default_rng(1).uniform(0.3, 1, shape)
    return math.convert_like(slopes, t) * t + 0.1


def unit(t, size):
    vector = spread(t, size) ** 2
    return vector / math.sqrt(math.sum(vector**2))


def phased(t, size):
    return unit(t, size) * math.exp(1j * spread(t, size))


def rotation(t):
    cos, sin = math.cos(t / 2), math.sin(t / 2)
    return math.stack([math.stack([cos, -sin]), math.stack([sin, cos])])


def unitary(t):
    return qml.Rot.compute_matrix(t, 0.7 * t, 0.3 * t)


def energy(a=0.6):
    return qml.sum(qml.s_prod(a, X(0) @ Y(1)), qml.s_prod(0.4, Z(0)), qml.s_prod(0.3, X(1)))


def commuting(a=0.6):
    return qml.Hamiltonian([a, 0.4], [X(0) @ Y(1), Y(0) @ X(1)])


def block(weights, wires):
    qml.CRY(weights[0], wires)


def steps(time, angle, wires):
    qml.RX(time * angle, wires[0])
    qml.IsingYY(time, wires)


def conditional(t):
    qml.cond(qml.measure(2), qml.BasisRotation)(TWO, rotation(t))


class Hiding(qml.operation.Operation):
    """A user's gate, with its angle among the hyperparameters."""

    def __init__(self, wires, angle):
        super().__init__(wires=wires)
        self.hyperparameters["angle"] = angle

    @staticmethod
    def compute_decomposition(wires, angle):
        return [qml.RX(angle, wires)]


class HalfDetached(qml.operation.Operation):
    """A user's gate, whose decomposition turns one use of its angle into NumPy."""

    grad_method = None

    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.RX(angle, wires), qml.RY(float(math.unwrap([angle])[0]), wires)]


def gate(name, num_wires, num_angles=1):
    kind = getattr(qml, name)
    return lambda t: kind(*[t / (1 + i) for i in range(num_angles)], wires=[1, 0, 3, 2][:num_wires])


_SIZES = {
    (1, 1): "RX RY RZ PhaseShift U1 GlobalPhase AmplitudeDamping BitFlip DepolarizingChannel "
    "PhaseDamping PhaseFlip",
    (1, 2): "U2 GeneralizedAmplitudeDamping",
    (1, 3): "Rot U3",
    (2, 1): "CRX CRY CRZ ControlledPhaseShift CPhaseShift00 CPhaseShift01 CPhaseShift10 IsingXX "
    "IsingXY IsingYY IsingZZ MultiRZ PSWAP FermionicSWAP SingleExcitation SingleExcitationMinus "
    "SingleExcitationPlus",
    (2, 3): "CRot",
    (4, 1): "DoubleExcitation DoubleExcitationMinus DoubleExcitationPlus OrbitalRotation",
}
FILLED = np.array([1, 1, 0, 0])

# A name up to its first space is the class that the case stands for.
CASES = {name: gate(name, *size) for size, names in _SIZES.items() for name in names.split()} | {
    "PauliError": lambda t: qml.PauliError("XY", t / 2, TWO),
    "ResetError": lambda t: qml.ResetError(t / 2, t / 3, 0),
    "ThermalRelaxationError": lambda t: qml.ThermalRelaxationError(t / 2, 1.2, 1.0, 0.3, 0),
    "QubitChannel": lambda t: qml.QubitChannel([0.6 * rotation(t), 0.8 * rotation(2 * t)], 0),
    "PauliRot": lambda t: qml.PauliRot(t, "XY", TWO),
    "PCPhase": lambda t: qml.PCPhase(t, 3, TWO),
    "SpecialUnitary": lambda t: qml.SpecialUnitary(spread(t, 3), 0),
    "QubitUnitary": lambda t: qml.QubitUnitary(unitary(t), 0),
    "QubitUnitary on two": lambda t: qml.QubitUnitary(qml.CRX.compute_matrix(t), TWO),
    "ControlledQubitUnitary": lambda t: qml.ControlledQubitUnitary(unitary(t), TWO),
    "DiagonalQubitUnitary": lambda t: qml.DiagonalQubitUnitary(math.exp(1j * spread(t, 4)), TWO),
    "BlockEncode": lambda t: qml.BlockEncode(spread(t, 2, 2) / 3, TWO),
    "Adjoint": lambda t: qml.adjoint(qml.CRY(t, TWO)),
    "Adjoint of U3": lambda t: qml.adjoint(qml.U3(t, 2 * t, 0.3, 0)),
    "Adjoint of a template": lambda t: qml.adjoint(qml.BasisRotation(TWO, rotation(t))),
    "ControlledOp": lambda t: qml.ctrl(qml.IsingXY(t, TWO), 2, control_values=[0]),
    "ControlledOp of a phase": lambda t: qml.ctrl(qml.GlobalPhase(t, 0), [1, 2]),
    "ControlledOp of an evolution": lambda t: qml.ctrl(qml.evolve(X(0) @ Y(1), t), 2),
    "ControlledOp of Trotter": lambda t: qml.ctrl(qml.TrotterProduct(energy(), t), 2),
    "ControlledOp of exp": lambda t: qml.ctrl(qml.exp(X(0) @ Y(1), 1j * t), 2),
    "Controlled": lambda t: qml.ctrl(qml.prod(qml.RX(t, 0), qml.RY(t, 1)), 2),
    "Conditional": conditional,
    "Pow": lambda t: qml.pow(qml.RX(t, 0), 2.5),
    "Pow of a whole number": lambda t: qml.pow(qml.U2(t, 0.3, 0), 2),
    "Pow by its exponent": lambda t: qml.pow(qml.RX(0.7, 0), t),
    "Pow of X": lambda t: qml.pow(X(0), t),
    "Prod": lambda t: qml.prod(qml.RX(t, 0), qml.CRY(2 * t, TWO)),
    "ChangeOpBasis": lambda t: qml.change_op_basis(qml.RX(t, 0), qml.CRY(t, TWO)),
    "Exp": lambda t: qml.exp(X(0) @ Y(1), -1j * t),
    "Exp of a sum": lambda t: qml.exp(energy(), -1j * t),
    "Exp by its base": lambda t: qml.exp(qml.s_prod(t, X(0)), 0.7j),
    "Evolution": lambda t: qml.evolve(qml.s_prod(0.7, X(0) @ Y(1)), t),
    "Evolution of a sum": lambda t: qml.evolve(energy(), t),
    "Evolution by its generator": lambda t: qml.evolve(qml.s_prod(t, X(0) @ Y(1)), 0.7),
    "Evolution by a coefficient": lambda t: qml.evolve(energy(t), 0.7),
    "TrotterProduct": lambda t: qml.TrotterProduct(energy(), t, order=2),
    "TrotterProduct by a coefficient": lambda t: qml.TrotterProduct(energy(t), 0.7),
    "TrotterizedQfunc": lambda t: qml.TrotterizedQfunc(t, 2 * t, qfunc=steps, wires=TWO),
    "ApproxTimeEvolution": lambda t: qml.ApproxTimeEvolution(commuting(t), t, 1),
    "CommutingEvolution": lambda t: qml.CommutingEvolution(commuting(), t),
    "CommutingEvolution by both": lambda t: qml.CommutingEvolution(commuting(t), t, (0.8, 2.4)),
    "QDrift": lambda t: qml.QDrift(energy(), t, n=3, seed=1),
    "StatePrep": lambda t: qml.StatePrep(phased(t, 4), TWO),
    "StatePrep at a zero": lambda t: qml.StatePrep(rotation(t - 0.8)[0], 0),
    "QubitDensityMatrix": lambda t: qml.QubitDensityMatrix(math.diag(unit(t, 2) ** 2) + 0j, 0),
    "AmplitudeEmbedding": lambda t: qml.AmplitudeEmbedding(spread(t, 4), TWO, normalize=True),
    "MottonenStatePreparation": lambda t: qml.MottonenStatePreparation(phased(t, 4), TWO),
    "MultiplexerStatePreparation": lambda t: qml.MultiplexerStatePreparation(phased(t, 4), TWO),
    "ArbitraryStatePreparation": lambda t: qml.ArbitraryStatePreparation(spread(t, 6), TWO),
    "Superposition": lambda t: qml.Superposition(unit(t, 2), [[0, 1], [1, 0]], TWO, 2),
    "MPSPrep": lambda t: qml.MPSPrep([rotation(t) / 2**0.5, rotation(2 * t)], TWO, [2]),
    "QROMStatePreparation": lambda t: qml.QROMStatePreparation(unit(t, 2), [0], [1, 2]),
    "AngleEmbedding": lambda t: qml.AngleEmbedding(spread(t, 2), TWO),
    "IQPEmbedding": lambda t: qml.IQPEmbedding(spread(t, 2), TWO),
    "QAOAEmbedding": lambda t: qml.QAOAEmbedding(spread(t, 2), spread(t, 1, 3), TWO),
    "BasicEntanglerLayers": lambda t: qml.BasicEntanglerLayers(spread(t, 1, 2), TWO),
    "StronglyEntanglingLayers": lambda t: qml.StronglyEntanglingLayers(spread(t, 1, 2, 3), TWO),
    "RandomLayers": lambda t: qml.RandomLayers(spread(t, 1, 3), TWO),
    "SimplifiedTwoDesign": lambda t: qml.SimplifiedTwoDesign(spread(t, 2), spread(t, 1, 1, 2), TWO),
    "GateFabric": lambda t: qml.GateFabric(spread(t, 1, 1, 2), FOUR, FILLED),
    "ParticleConservingU1": lambda t: qml.ParticleConservingU1(spread(t, 1, 1, 2), TWO, [1, 0]),
    "ParticleConservingU2": lambda t: qml.ParticleConservingU2(spread(t, 1, 3), TWO, [1, 0]),
    "AllSinglesDoubles": lambda t: qml.AllSinglesDoubles(
        spread(t, 2), FOUR, FILLED, [[0, 2]], [FOUR]
    ),
    "UCCSD": lambda t: qml.UCCSD(spread(t, 1), FOUR, [[0, 1, 2]], [], FILLED),
    "kUpCCGSD": lambda t: qml.kUpCCGSD(spread(t, 1, 6), FOUR, delta_sz=1, init_state=FILLED),
    "FermionicSingleExcitation": lambda t: qml.FermionicSingleExcitation(t, THREE),
    "FermionicDoubleExcitation": lambda t: qml.FermionicDoubleExcitation(t, [0, 1], [2, 3]),
    "BasisRotation": lambda t: qml.BasisRotation(TWO, rotation(t)),
    "BasisRotation with phases": lambda t: qml.BasisRotation(TWO, unitary(t)),
    "BasisRotation at the identity": lambda t: qml.BasisRotation(TWO, rotation(t - 0.8)),
    "ArbitraryUnitary": lambda t: qml.ArbitraryUnitary(spread(t, 3), [0]),
    "IQP": lambda t: qml.IQP(spread(t, 2), 2, [[[0]], [[0, 1]]]),
    "SelectPauliRot": lambda t: qml.SelectPauliRot(spread(t, 2), [1], 0, "Y"),
    "Select": lambda t: qml.Select([qml.RX(t, 0), qml.RY(2 * t, 0)], [1]),
    "ControlledSequence": lambda t: qml.ControlledSequence(qml.RX(t, 0), [1, 2]),
    "QuantumPhaseEstimation": lambda t: qml.QuantumPhaseEstimation(
        qml.RX(t, 0), estimation_wires=[1, 2]
    ),
    "QuantumMonteCarlo": lambda t: qml.QuantumMonteCarlo(
        unit(t, 2) ** 2, lambda i: 0.3 + 0.4 * i, [0, 1], [2]
    ),
    "Reflection": lambda t: qml.Reflection(qml.RY(t, 0), 2 * t),
    "AmplitudeAmplification": lambda t: qml.AmplitudeAmplification(qml.RY(t, 0), qml.RZ(t, 0)),
    "QSVT": lambda t: qml.QSVT(qml.RY(t, 0), [qml.RZ(t, 0), qml.RZ(2 * t, 0)]),
    "GQSP": lambda t: qml.GQSP(qml.RX(t, 0), spread(t, 3, 2), 1),
    "FABLE": lambda t: qml.FABLE(spread(t, 2, 2) / 2, THREE),
    "PrepSelPrep": lambda t: qml.PrepSelPrep(commuting(t), [2]),
    "Qubitization": lambda t: qml.Qubitization(commuting(t), [2]),
    "HilbertSchmidt": lambda t: qml.HilbertSchmidt([qml.RX(t, 1)], [qml.RY(t, 0)]),
    "LocalHilbertSchmidt": lambda t: qml.LocalHilbertSchmidt([qml.RX(t, 1)], [qml.RY(t, 0)]),
    "TwoLocalSwapNetwork": lambda t: qml.templates.TwoLocalSwapNetwork(
        THREE, lambda index, wires, param: qml.CRY(param, index), spread(t, 3)
    ),
    "MERA": lambda t: qml.MERA(TWO, 2, block, 1, spread(t, 1, 1)),
    "MPS": lambda t: qml.MPS(THREE, 2, block, 1, spread(t, 2, 1)),
    "TTN": lambda t: qml.TTN(TWO, 2, block, 1, spread(t, 1, 1)),
    "MPS with a closure": lambda t: qml.MPS(TWO, 2, lambda wires: qml.CRY(t, wires)),
    "Rot with one angle thrice": lambda t: qml.Rot(t, t, t, 0),
    "Adjoint of Trotter": lambda t: qml.adjoint(qml.TrotterProduct(energy(), t)),
    "Adjoint of an evolution": lambda t: qml.adjoint(qml.evolve(X(0) @ Y(1), t)),
    "ControlledOp of an evolution of a sum": lambda t: qml.ctrl(qml.evolve(energy(), t), 2),
    "ControlledOp of U3": lambda t: qml.ctrl(qml.U3(t, 0.2, 2 * t, 0), [1, 2]),
    "Hiding": lambda t: Hiding(0, t),
    "HalfDetached": lambda t: HalfDetached(t, 0),
}

WITHOUT_A_CASE = {
    "base classes": "Operation CompositeOp ScalarSymbolicOp SymbolicOp SubroutineOp",
    "observables": "Hermitian Projector SparseHamiltonian LinearCombination SProd Sum",
    "not for qubits": "CVNeuralNetLayers DisplacementEmbedding SqueezingEmbedding",
    "no device runs it by default": "SumOfSlatersPrep",
    "needs JAX, or Qualtran": "ParametrizedEvolution FromBloq",
    "only whole numbers": "BasisState BasisEmbedding CosineWindow AQFT QFT Adder ModExp Multiplier "
    "OutAdder OutMultiplier OutPoly PhaseAdder SemiAdder FlipSign GroverOperator Permute BBQRAM "
    "HybridQRAM SelectOnlyQRAM QROM PauliMeasure",
}
