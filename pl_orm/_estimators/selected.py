"""Kernels of the logical wires, for pairs of shots that both lie in a sector."""

from dataclasses import dataclass

from pl_orm._core.counts import Counts, Table, Values
from pl_orm._data.batch import Measured
from pl_orm._data.correction import Rows
from pl_orm._data.selection import Selection
from pl_orm._estimators.kernels import Kernel, LinearKernel, Scores, sharpened, sharpened_scores


@dataclass(frozen=True, eq=False)
class Selected(Kernel):
    """w(s) K(s, t) w(t), for the selection's weights w.

    The mean is over all pairs, so it is that of K on the unnormalised block ΠρΠ.
    """

    kernel: Kernel
    selection: Selection

    def product(self, data: Counts, weights: Values) -> Scores:
        selection = self.selection
        inner = self.kernel.product(*selection.merged(data, weights * selection.weights(data)))
        return _weighted(inner, selection)

    def apply(self, table: Table, settings: Rows = slice(None)) -> Table:
        inner = self.kernel.apply(self.selection.fold(table), settings)
        return (inner[:, :, None] * self.selection.vector).reshape(table.shape)

    @property
    def free_bits(self) -> int:
        return self.kernel.free_bits << len(self.selection.rows)

    def diagonal(self, data: Counts) -> Values:
        selection = self.selection
        return selection.weights(data) ** 2 * self.kernel.diagonal(selection.logical(data))

    def against_uniform(self, data: Counts) -> tuple[Values, Values | float]:
        selection, share = self.selection, self.selection.share
        once, twice = self.kernel.against_uniform(selection.logical(data))
        return selection.weights(data) * once * share, twice * share**2


def _weighted(scores: Scores, selection: Selection) -> Scores:
    return lambda query: selection.weights(query) * scores(selection.logical(query))


def for_counts(kernel: Kernel, measured: Measured) -> Kernel:
    """Add a batch's selection and gate noise to a kernel that has its readout errors."""
    if (selection := measured.selection) is not None:
        if isinstance(kernel, LinearKernel):
            values = _weighted(kernel.values, selection)
            kernel = LinearKernel(values, kernel.uniform * selection.share)
        else:
            kernel = Selected(kernel, selection)
    return sharpened(kernel, measured.recorded or measured.correction)


def selected_share(measured: Measured) -> tuple[float, float]:
    """The shots of a batch that lie in its sector, with noise undone, and their variance."""
    selection, data, fidelity = measured.selection, measured.counts, measured.correction.fidelity
    if selection is None:
        return float(data.totals.sum()), 0.0
    weights = selection.weights(data)
    if measured.recorded is not None and measured.recorded.factors is not None:
        weights = sharpened_scores(selection.weights, measured.recorded)(data)
    elif fidelity is not None:
        weights = selection.share + (weights - selection.share) / fidelity[data.setting]
    total, shots = float(data.counts @ weights), int(data.totals.sum())
    return total, float(data.counts @ (weights - total / shots) ** 2)
