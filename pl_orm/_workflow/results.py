"""The values of one evaluation, and their derivatives by coefficients and by probabilities."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from pl_orm._counts import Counts, Histogram
from pl_orm._estimators.kernels import Scores
from pl_orm._observables import Key, Word
from pl_orm._records import Estimate
from pl_orm._workflow.boundary import Array, Jacobian, attach
from pl_orm._workflow.experiment import Experiment


class Results:
    """An experiment with its counts."""

    def __init__(self, experiment: Experiment, histograms: Sequence[Histogram]) -> None:
        self.experiment, self.requests = experiment, experiment.requests
        self.record = experiment.record(histograms)
        self.quantities = [self.record._quantity(request) for request in self.requests]

    def distilled_terms(self) -> dict[Key, float]:
        """What was learnt about each Pauli word, for the next allocation."""
        return {
            component.key: slope
            for request, quantity in zip(self.requests, self.quantities, strict=True)
            for component, slope in zip(
                request.observable.components, quantity.slopes[1:], strict=True
            )
            if request.normalised and isinstance(component, Word)
        }

    def tensors(self, inputs: Sequence[Any], jacobian: Jacobian, interface: str) -> list[Any]:
        """The values as functions of ``inputs`` and of the trainable coefficients."""
        observables = [request.observable for request in self.requests]
        coefficients = [
            value
            for observable in observables
            for value, trainable in zip(observable.coefficients, observable.trainable, strict=True)
            if trainable
        ]

        def whole() -> Array:
            pairs = zip(self.quantities, observables, strict=True)
            by_coefficients = block_diag(*[q.slopes[None, o.trainable] for q, o in pairs])
            return np.hstack([jacobian(), by_coefficients]) if inputs else by_coefficients

        values = np.array([quantity.value for quantity in self.quantities])
        return attach(values, [*inputs, *coefficients], whole, interface)

    def estimates(self, tensors: Sequence[Any]) -> list[Estimate]:
        triples = zip(self.quantities, self.requests, tensors, strict=True)
        return [self.record._estimate(q, request, tensor=tensor) for q, request, tensor in triples]


class Slopes:
    """The derivative of each value by the outcome probabilities of each circuit."""

    def __init__(self, results: Results) -> None:
        self._results, self._experiment = results, results.experiment

    @cached_property
    def _scores(self) -> dict[tuple[int, int], list[tuple[int, Scores]]]:
        by_batch: dict[tuple[int, int], list[tuple[int, Scores]]] = {}
        for row, quantity in enumerate(self._results.quantities):
            for source, scores in quantity.scores():
                by_batch.setdefault(source[:2], []).append((row, scores))
        return by_batch

    def _each(self, histogram: Callable[[int], Histogram]) -> Any:
        for (design, batch), rows in self._scores.items():
            circuits: NDArray[np.int64] = self._experiment.members[design][batch]
            num_wires = len(self._experiment.designs[design].wires)
            query = Counts.from_histograms(
                [histogram(index) for index in circuits.tolist()], num_wires
            )
            for row, scores in rows:
                yield row, circuits, query, scores(query)

    def means(self, histograms: Sequence[Histogram]) -> Array:
        """Their means over other counts of the circuits, with shape ``(values, circuits)``."""
        means = np.zeros((len(self._results.quantities), len(histograms)))
        for row, circuits, query, values in self._each(histograms.__getitem__):
            means[row] += np.bincount(circuits, query.mean(values), len(histograms))
        return means

    def dense(self) -> list[Array]:
        """For each circuit, the array of shape ``(values, outcomes)``."""
        sizes = [1 << len(circuit.wires) for circuit in self._experiment.circuits]
        tables = [np.zeros((len(self._results.quantities), size)) for size in sizes]
        everything = {
            n: (np.arange(n, dtype=np.uint64), np.ones(n, dtype=np.int64)) for n in set(sizes)
        }
        for row, circuits, _, values in self._each(lambda index: everything[sizes[index]]):
            for index, slopes in zip(circuits, values.reshape(len(circuits), -1), strict=True):
                tables[index][row] += slopes
        return tables
