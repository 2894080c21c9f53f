"""What the user and the device allow a design to use."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pl_orm._ensembles import Ensemble

RANDOM_CIRCUITS = 2_000
"""Randomly drawn settings in one design, unless the user says otherwise."""

COMPLETE_CIRCUITS = 60_000
"""Circuits that complete designs may take, unless the user says otherwise."""

SETTINGS_BYTES = 1 << 30
TABLE_ENTRIES = 1 << 26


class Unsuitable(ValueError):
    """A protocol cannot serve these observables within these limits."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Bounds on circuits and gates, and the facts about the device that shape a design.

    Attributes:
        entangling_error: The error of one two-qubit gate in the suffix.
        distances: Steps between two wires on the coupling map, if there is one.
        mitigated: Whether readout errors will be undone.
    """

    max_circuits: int | None = None
    max_entangling_gates: int | None = None
    complete_circuits: int = COMPLETE_CIRCUITS
    entangling_error: float = 0.0
    min_shots: int = 1
    equal_shots: bool = False
    dynamic: bool = True
    mitigated: bool = False
    distances: Mapping[Hashable, Mapping[Hashable, int]] | None = None

    def spread(self, shots: int, count: int) -> NDArray[np.int64]:
        """Share shots among settings as evenly as the device needs."""
        each, left = divmod(shots, count)
        return each + (np.arange(count) < (0 if self.equal_shots else left))

    def pair_costs(self, first: Hashable, second: Hashable) -> NDArray[np.float64]:
        """The typical and the greatest number of gates that couple two wires."""
        if self.distances is None:
            return np.ones(2)
        detour = self.distances.get(first, {}).get(second, 1_000) - 1
        return 1 + detour * np.array([2.0, 6.0])

    def entangling(
        self, ensemble: Ensemble, blocks: Sequence[int], wires: Sequence[Hashable]
    ) -> NDArray[np.float64]:
        """The typical and the greatest number of two-qubit gates in a setting on ``wires``.

        The bound must hold before settings are drawn: rejecting long ones would bias the ensemble.
        """
        gates, start = np.zeros(2), 0
        for size in blocks:
            block, start = wires[start : start + size], start + size
            if size == 1:
                continue
            cost = np.ones(2)
            if self.distances is not None:
                cost = np.mean(
                    [self.pair_costs(*p) for p in itertools.combinations(block, 2)], axis=0
                )
            if ensemble._is_stabilizer:
                gates += cost * np.array([0.25, 0.5]) * size * (size - 1)
            elif ensemble.name == "brickwork":
                gates += cost * 3 * (((ensemble.depth or 0) * (size - 1) + 1) // 2)
            else:
                gates += cost * dense_gate_cost(size)
        return gates


def dense_gate_cost(num_wires: int) -> int:
    """CNOTs in the Shannon decomposition of a generic unitary."""
    return max(0, round(9 / 16 * 4**num_wires - 1.5 * 2**num_wires))
