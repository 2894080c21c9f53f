"""The known state of a gate calibration, and the first release's model of one global rate.

Records, exports and checkpoints of that release hold the global rate. `local_noise` has today's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from pl_orm._core.counts import Counts
from pl_orm._data.correction import Correction

MAX_CALIBRATED_WIRES = 16

# The known state has the Bloch vector (1, 1, 1)/√3 on every wire. A basis state would not do: most
# settings make it uniform, and uniform outcomes say nothing about depolarization.
POLAR_ANGLE, AZIMUTH = float(np.arccos(3**-0.5)), np.pi / 4


def known_state(num_wires: int) -> NDArray[np.complex128]:
    """RY(POLAR_ANGLE), then RZ(AZIMUTH), on every wire."""
    one = np.array([np.cos(POLAR_ANGLE / 2), np.exp(1j * AZIMUTH) * np.sin(POLAR_ANGLE / 2)])
    return reduce(np.kron, [one] * num_wires)


def signal(
    ideal: NDArray[np.float64], counts: Counts, correction: Correction
) -> tuple[float, float, float]:
    """One circuit's overlap with its ideal distribution: expected, observed, and the error."""
    contrast = ideal - 1 / len(ideal)
    values = counts.read(correction.unmix_transposed(contrast[None]))
    observed = float(counts.mean(values)[0])
    spread = counts.mean((values - observed) ** 2)[0] + contrast @ contrast / len(ideal) / 10
    return float(contrast @ contrast), observed, float(np.sqrt(spread / counts.totals[0]))


@dataclass(frozen=True)
class GateNoise:
    """A suffix of g two-qubit gates keeps the share exp(−rate · g) of its shots intact."""

    rate: float
    stderr: float

    @classmethod
    def fit(
        cls, signals: Sequence[tuple[float, float, float]], gates: Sequence[int]
    ) -> "GateNoise":
        """Fit exp(−a − rate · g), where a takes up the noise that every circuit has."""
        expected, observed, errors = np.array(signals).T
        useful = expected > 1e-12
        columns = np.column_stack([gates, np.ones(len(gates))])[useful]
        if not columns[:, 0].any():
            return cls(0.0, 0.0)
        if np.ptp(columns[:, 0]) == 0:
            columns = columns[:, :1]
        fit = least_squares(
            lambda x: (expected[useful] * np.exp(-columns @ x) - observed[useful]) / errors[useful],
            np.zeros(columns.shape[1]),
        )
        misfit = max(1.0, 2 * fit.cost / max(1, len(columns) - len(fit.x)))
        return cls(
            float(fit.x[0]), float(np.sqrt(misfit * np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0]))
        )

    def fidelity(self, gates: NDArray[np.int64] | None) -> NDArray[np.float64] | None:
        return None if gates is None else np.exp(-self.rate * gates)

    def nudged(self) -> Iterator["GateNoise"]:
        yield GateNoise(self.rate + self.stderr, 0.0)
