"""Measurements other than a single distribution, made on the final state of a tape."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.devices.qubit_mixed import measure_final_state
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from pl_orm._core.walsh import from_pauli_spectrum, walsh
from pl_orm._simulator.encoding import Encoder, NotEncodable, is_concrete
from pl_orm._simulator.evolution import StateViews
from pl_orm._simulator.limits import check_width
from pl_orm._simulator.sampling import frequencies


class PauliSum(NamedTuple):
    """An observable as Pauli words on wire labels, with real coefficients."""

    words: tuple[PauliWord, ...]
    coefficients: NDArray[np.float64]


@dataclass
class PauliMeans:
    """Means of Pauli sums, read from the spectrum: any number exactly, or one with shots."""

    wires: tuple[int, ...]
    labels: tuple[Hashable, ...]
    observables: list[PauliSum]
    shots: int
    portable = True

    def __call__(self, views: StateViews, rng: np.random.Generator) -> Any:
        spectrum = views.spectrum(self.wires)
        values = tuple(
            coefficients @ self._means(words, spectrum, rng)
            for words, coefficients in self.observables
        )
        return values[0] if len(values) == 1 else values

    def _means(
        self, words: tuple[PauliWord, ...], spectrum: NDArray[np.float64], rng: np.random.Generator
    ) -> NDArray[np.float64]:
        x, z = _masks(words, self.labels)
        if not self.shots:
            return spectrum[x, z]
        means = np.empty(len(words))
        subsets = np.arange(len(spectrum))
        for members in _commuting_sets(words):
            basis_x, basis_z = np.bitwise_or.reduce(x[members]), np.bitwise_or.reduce(z[members])
            seen = subsets[subsets & ~(basis_x | basis_z) == 0]
            exact = walsh(spectrum[seen & basis_x, seen & basis_z]) / len(seen)
            sampled = walsh(frequencies(exact[None], [self.shots], rng)[0])
            means[members] = sampled[seen.searchsorted(x[members] | z[members])]
        return means


@dataclass
class MatrixMeasurements:
    """Any measurements, left to PennyLane. The tape holds them alone, on wires 0, 1, ..."""

    wires: tuple[int, ...]
    tape: QuantumScript

    @property
    def portable(self) -> bool:
        """Whether another process can be trusted to rebuild these measurements."""
        return all(
            measurement.mv is None and type(measurement).__module__.startswith("pennylane.")
            for measurement in self.tape.measurements
        )

    def __call__(self, views: StateViews, rng: np.random.Generator) -> Any:
        matrix = from_pauli_spectrum(views.spectrum(self.wires))
        with qml.QueuingManager.stop_recording():
            tensor = matrix.reshape((2, 2) * len(self.wires))
            return measure_final_state(self.tape, tensor, False, rng=rng)


Measurements = PauliMeans | MatrixMeasurements
KnownSums = dict[int, tuple[PauliSum | None, MeasurementProcess]]
"""By the id of a measurement, which is kept so that no other can take that id."""


def encode_measurements(tape: QuantumScript, encoder: Encoder, known: KnownSums) -> Measurements:
    """Return what reads a tape's measurements from its state, or raise :class:`NotEncodable`."""
    labels = tuple(standard_order(tape))
    check_width(len(labels))
    wires = encoder.wires(labels)
    for measurement in tape.measurements:
        if id(measurement) not in known:
            if measurement.obs is not None and not is_concrete(measurement.obs.data):
                raise NotEncodable
            known[id(measurement)] = pauli_sum(measurement), measurement
    sums = [known[id(measurement)][0] for measurement in tape.measurements]
    observables = [each for each in sums if each is not None]
    if not labels:
        raise NotEncodable
    independent = not tape.shots or (len(sums) == 1 and tape.shots.num_copies == 1)
    if independent and len(observables) == len(sums):
        return PauliMeans(wires, labels, observables, tape.shots.total_shots or 0)
    bare = QuantumScript([], tape.measurements, shots=tape.shots)
    if labels != tuple(range(len(labels))):
        (bare,), _ = qml.map_wires(bare, {label: axis for axis, label in enumerate(labels)})
    return MatrixMeasurements(wires, bare)


def distribution_wires(tape: QuantumScript) -> tuple[Hashable, ...]:
    """Return the wires of a tape's ``qml.probs(wires=...)`` if that is all it measures, or none."""
    if len(tape.measurements) != 1:
        return ()
    (only,) = tape.measurements
    plain = type(only) is ProbabilityMP and only.obs is None and only.mv is None
    return only.wires.labels if plain else ()


def pauli_sum(measurement: MeasurementProcess) -> PauliSum | None:
    """Return the observable of a mean whose terms are each one Pauli word, else ``None``."""
    observable: Operator | None = measurement.obs
    if type(measurement) is not ExpectationMP or observable is None:
        return None
    terms = observable.operands if isinstance(observable, qml.ops.Sum) else [observable]
    if not terms or any(term.pauli_rep is None or len(term.pauli_rep) != 1 for term in terms):
        return None
    words, values = zip(*[item for term in terms for item in term.pauli_rep.items()], strict=True)
    if any(np.ndim(value) or np.imag(value) for value in values):
        return None
    return PauliSum(words, np.real(values).astype(float))


def standard_order(tape: QuantumScript) -> Sequence[Hashable]:
    """Return the wires in the order that ``default.mixed`` gives to the axes of its state."""
    labels, num_operated = tape.wires.labels, len(tape.op_wires)
    numbers = range(len(labels))
    if set(labels) == set(numbers) and set(labels[:num_operated]) == set(numbers[:num_operated]):
        return numbers
    return labels


@lru_cache(maxsize=64)
def _masks(words: tuple[PauliWord, ...], labels: tuple[Hashable, ...]) -> NDArray[np.int64]:
    bits = {label: 1 << place for place, label in enumerate(reversed(labels))}
    x = [sum(bits[label] for label in word if word[label] in "XY") for word in words]
    z = [sum(bits[label] for label in word if word[label] in "ZY") for word in words]
    return np.array([x, z])


@lru_cache(maxsize=64)
def _commuting_sets(words: tuple[PauliWord, ...]) -> list[list[int]]:
    """Split words into the sets that share their shots on ``default.mixed``."""
    with qml.QueuingManager.stop_recording():
        operators = [word.operation() for word in words]
        return [list(members) for members in qml.pauli.compute_partition_indices(operators)]
