"""Runs measurement circuits on a device and returns their histograms."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.tape import QuantumScript

Histogram = tuple[NDArray[np.uint64], NDArray[np.int64]]


class Backend:
    """A device, with what is known about running randomized measurements on it."""

    def __init__(
        self,
        device: Any,
        *,
        coupling_map: Sequence[tuple[Hashable, Hashable]] | None = None,
        circuits_per_job: int | None = None,
        shots_per_circuit: int | None = None,
    ) -> None:
        self.device = device
        self.equal_shots = False
        self.min_shots = 1
        self.analytic = True
        self.ideal_gates = True
        self.dynamic = True
        self.coupling_map = None if coupling_map is None else tuple(coupling_map)

    def run(
        self,
        tapes: Sequence[QuantumScript],
        *,
        suffix_lengths: Sequence[int],
        store: Any = None,
        progress: Callable[[int], object] | None = None,
    ) -> list[Histogram]:
        """Run the tapes and return the histogram of each."""
        histograms = []
        results = qml.execute(tapes, self.device, diff_method=None, cache=False)
        for tape, probabilities in zip(tapes, results, strict=True):
            counts = np.rint(probabilities * tape.shots.total_shots).astype(np.int64)
            outcomes = np.flatnonzero(counts)
            histograms.append((outcomes.astype(np.uint64), counts[outcomes]))
        if progress is not None:
            progress(len(tapes))
        return histograms
