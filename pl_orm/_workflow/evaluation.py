"""The values of one evaluation, and their derivatives by coefficients and by probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pl_orm._core.counts import Counts, Histogram
from pl_orm._core.observables import Key, Word
from pl_orm._estimators.chain_rule import Answer
from pl_orm._estimators.kernels import Scores
from pl_orm._records.estimate import Estimate
from pl_orm._records.record import Record
from pl_orm._workflow.boundary import Array, attach
from pl_orm._workflow.experiment import Experiment


class Evaluation:
    """An experiment with its counts.

    Attributes:
        tensors: The values, as functions of ``inputs`` and of the trainable coefficients.
            ``jacobian`` is asked for their derivatives by the inputs when those are needed.
    """

    def __init__(
        self,
        experiment: Experiment,
        histograms: Sequence[Histogram],
        inputs: Sequence[Any],
        jacobian: Callable[["Slopes"], Array],
        interface: str,
    ) -> None:
        self.record = Record(experiment.ledger.contents(histograms))
        self._ordinary = experiment.split.ordinary_tapes
        self.answers = answers = list(map(self.record._answer, experiment.split.requests))
        observables = [m.observable for answer in answers for m in answer.request.moments]
        coefficients = [c for o in observables for c in compress(o.coefficients, o.trainable)]

        def whole() -> Array:
            rows = block_diag(*[answer.by_coefficients() for answer in answers])
            return (
                np.hstack([jacobian(Slopes(experiment, answers, histograms)), rows])
                if inputs
                else rows
            )

        values = np.array([answer.value for answer in answers])
        self.tensors = attach(values, [*inputs, *coefficients], whole, interface)

    def distilled_terms(self) -> dict[Key, float]:
        """What was learnt about each Pauli word, for the next allocation."""
        terms: dict[Key, float] = {}
        for answer in self.answers:
            for moment, estimate in zip(answer.request.moments, answer.estimates, strict=True):
                if moment.normalised:
                    pairs = zip(moment.observable.components, estimate.slopes[1:], strict=True)
                    terms |= {each.key: slope for each, slope in pairs if isinstance(each, Word)}
        return terms

    def estimates(self, copy: int = 0) -> list[Estimate]:
        """Their cost includes the ordinary measurements of that ``copy`` of a shot vector."""
        shots = self.record.num_shots + sum(list(tape.shots)[copy] for tape in self._ordinary)
        circuits = self.record.num_circuits + len(self._ordinary)
        pairs = zip(self.answers, self.tensors, strict=True)
        estimates = (self.record._estimate(answer, tensor=tensor) for answer, tensor in pairs)
        return [replace(each, num_shots=shots, num_circuits=circuits) for each in estimates]


class Slopes:
    """The derivative of each value by the outcome probabilities of each circuit."""

    def __init__(
        self, experiment: Experiment, answers: Sequence[Answer], histograms: Sequence[Histogram]
    ) -> None:
        self._experiment, self._answers, self._histograms = experiment, answers, histograms

    @cached_property
    def _scores(self) -> dict[tuple[int, int], list[tuple[int, Scores]]]:
        by_batch: dict[tuple[int, int], list[tuple[int, Scores]]] = {}
        for row, answer in enumerate(self._answers):
            for source, scores in answer.scores():
                by_batch.setdefault(source, []).append((row, scores))
        return by_batch

    def _each(self, histogram: Callable[[int], Histogram]) -> Any:
        twirls = self._experiment.ledger.twirls  # a setting's shots are shared evenly among them
        for ((design, batch), rows), twirl in product(self._scores.items(), twirls):
            circuits = twirl[self._experiment.members[design][batch]]
            num_wires = len(self._experiment.designs[design].wires)
            query = Counts.from_histograms(list(map(histogram, circuits.tolist())), num_wires)
            for row, scores in rows:
                yield row, circuits, query, scores(query) / len(twirls)

    def means(self, histograms: Sequence[Histogram]) -> Array:
        """Their means over other counts of the circuits, with shape ``(values, circuits)``."""
        means = np.zeros((len(self._answers), len(histograms)))
        for row, circuits, query, values in self._each(histograms.__getitem__):
            means[row] += np.bincount(circuits, query.mean(values), len(histograms))
        return means

    def spreads(self) -> Array:
        """Their standard deviation in each circuit's own shots, with the values weighted alike."""
        spreads = np.zeros((len(self._answers), len(self._histograms)))
        for row, circuits, query, values in self._each(self._histograms.__getitem__):
            variances = query.mean((values - query.mean(values)[query.setting]) ** 2)
            spreads[row] += np.bincount(circuits, np.sqrt(variances), len(self._histograms))
        totals = spreads.sum(axis=1, keepdims=True)
        return np.linalg.norm(spreads / np.where(totals > 0, totals, 1), axis=0)

    def dense(self) -> list[Array]:
        """For each circuit, the array of shape ``(values, outcomes)``."""
        sizes = [1 << len(circuit.wires) for circuit in self._experiment.circuits]
        tables = [np.zeros((len(self._answers), size)) for size in sizes]
        everything = {n: (np.arange(n, dtype=np.uint64), np.ones(n, np.int64)) for n in set(sizes)}
        for row, circuits, _, values in self._each(lambda index: everything[sizes[index]]):
            for index, slopes in zip(circuits, values.reshape(len(circuits), -1), strict=True):
                tables[index][row] += slopes
        return tables
