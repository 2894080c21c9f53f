"""A classical model of the user's state. It serves the predicted error and nothing else."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pl_orm._core.exact import split_state, traces_of_factor
from pl_orm._core.observables import Wires
from pl_orm._core.quantity import Moment
from pl_orm._core.walsh import walsh
from pl_orm._protocols.variance_model import Guess, centred_weights, prior
from pl_orm._workflow.later import channel_fidelity

Factor = NDArray[np.complex128]
"""A matrix A with ρ ≈ A A†."""

_MAX_MIXED_WIRES = 10
_MAX_PURE_WIRES = 18
_MAX_ENTRIES = 1 << 17
_NO_PURITY = 1e-12  # as in a sector that the circuit never reaches


class StateModel:
    """The exact state of a small circuit; for a wider one, the ideal state and a fidelity.

    Args:
        operations: The user's circuit, with plain parameters.
        hidden_error: The error of a two-qubit gate that the circuit's channels do not show.
        purity: The user's own figure for the purity of the whole system.
    """

    def __init__(
        self, operations: Sequence[Operator], hidden_error: float, purity: float | None
    ) -> None:
        self.operations, self.purity = operations, purity
        # A gate on k > 2 wires compiles to about 2**k two-qubit gates.
        sizes = [len(op.wires) for op in operations if not isinstance(op, _NOT_GATES)]
        num_entangling = sum(2**k if k > 2 else k - 1 for k in sizes if 0 < k < 8)
        self.hidden = math.exp(-hidden_error * num_entangling)
        self._factors: dict[Wires, tuple[Factor | None, float]] = {}

    @qml.QueuingManager.stop_recording()
    def _simulate(self, system: Wires) -> tuple[Factor | None, float]:
        """A factor of the system's state, if there is a cheap one, and the fidelity left out."""
        wires = list(dict.fromkeys([*system, *(w for op in self.operations for w in op.wires)]))
        is_dynamic = any(isinstance(op, qml.ops.MidMeasure) for op in self.operations)
        if len(wires) <= _MAX_MIXED_WIRES and not is_dynamic:
            tape = QuantumScript(self.operations, [qml.density_matrix(list(system))])
            (rho,) = qml.execute([tape], qml.device("orm.mixed", wires=wires), diff_method=None)
            values, vectors = np.linalg.eigh(rho)
            kept = slice(-_MAX_ENTRIES // len(rho), None)
            return vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0)), self.hidden
        fidelity = self.hidden * math.prod(map(channel_fidelity, self.operations))
        is_mixed = any(isinstance(op, qml.QubitDensityMatrix) for op in self.operations)
        if is_dynamic or is_mixed or len(wires) > _MAX_PURE_WIRES:
            return None, fidelity
        gates = [op for op in self.operations if not isinstance(op, Channel)]
        tape = QuantumScript(gates, [qml.state()])
        (state,) = qml.execute([tape], qml.device("default.qubit", wires=wires), diff_method=None)
        vectors, values, _ = np.linalg.svd(split_state(state, wires, system), full_matrices=False)
        return vectors * values, fidelity

    def guess(self, moment: Moment) -> Guess:
        if moment.system not in self._factors:
            self._factors[moment.system] = self._simulate(moment.system)
        factor, fidelity = self._factors[moment.system]
        if factor is None:
            return replace(prior(moment, {}), purity=self.purity or fidelity**2, stabilizerness=0.5)
        observable, system = moment.observable, moment.system
        if moment.sector is not None:
            factor = moment.sector._project(factor, system)
        squared = traces_of_factor(factor, Moment(observable, system))
        if squared[0] < _NO_PURITY:
            return prior(moment, {})
        if self.purity is not None:
            fidelity = math.sqrt(min(1, self.purity / squared[0]))
        distilled = squared / squared[0]
        weights = centred_weights(moment, distilled)
        images = [factor, *(component.apply(factor, system) for component in observable.components)]
        image = np.tensordot(weights, images, 1)
        gram, overlap = factor.conj().T @ factor, factor.conj().T @ image
        spread = 2 * (np.vdot(image @ gram, image) + np.vdot(overlap, overlap)).real / squared[0]
        # The errors that were left out: about two for each wire, each flipping a few terms.
        squares = weights[1:] ** 2 @ observable.normalised_traces[1][1:]
        spread += 10 * (1 / fidelity - 1) ** 2 * squares / len(system) ** 2
        linear = np.array([np.vdot(factor, each).real for each in images])
        linear[1:] *= fidelity ** min(1, 2 / len(system))
        return Guess(
            purity=self.purity or squared[0] * fidelity**2,
            stabilizerness=_stabilizerness(factor, squared[0]),
            distilled=distilled,
            linear=linear,
            spread=spread,
        )


_NOT_GATES = (Channel, qml.operation.StatePrepBase, qml.Barrier, qml.GlobalPhase, qml.Identity)


def _stabilizerness(factor: Factor, purity: float) -> float:
    """The mean of ⟨P⟩²/Tr ρ² over Pauli words drawn with the chance ⟨P⟩², from a few X masks."""
    rng, index = np.random.default_rng(0), np.arange(len(factor))
    diagonal = ((factor @ (factor.conj().T @ factor)) * factor.conj()).real.sum(axis=1).clip(0)
    means = []
    for row in rng.choice(len(factor), 32, p=diagonal / diagonal.sum()):
        chances = np.abs(factor @ factor[row].conj()) ** 2
        mask = row ^ rng.choice(len(factor), p=chances / chances.sum())
        band = (factor * factor[index ^ mask].conj()).sum(axis=1)
        squares = walsh(band.real + band.imag) ** 2
        means.append(squares @ squares / squares.sum())
    return float(min(1, np.mean(means) / purity))
