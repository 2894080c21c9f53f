"""What `vqe` returns, and its plot."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pl_orm._records.estimate import Estimate
from pl_orm._variational.step import Step

_STANDARD_ERRORS = 1.96


@dataclass(frozen=True, kw_only=True, eq=False)
class VQEResult:
    """The outcome of `vqe`.

    Attributes:
        params: The final parameters, as a tensor with no gradient.
        energy: The distilled energy there, from shots that the optimiser never saw.
        unmitigated: The ordinary energy from those same shots, with any calibration applied.
        history: A record of each step, with the fields ``index``, ``energy``, ``stderr``,
            ``unmitigated``, ``unmitigated_stderr``, ``shots``, ``total_shots`` and ``params``.
        total_shots: Every shot: values, shifted circuits, calibrations, discarded attempts and the
            final evaluation.
        stop_reason: ``"steps"``, ``"budget"``, ``"tolerance"`` or ``"callback"``.
    """

    params: Any
    energy: Estimate
    unmitigated: Estimate
    history: tuple[Step, ...] = field(repr=False)
    total_shots: int
    stop_reason: str

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        exact: float | None = None,
        unit: str | None = None,
    ) -> Any:
        """Draw both energies with 95% bands against the shots spent, and return the figure.

        Args:
            path: Where to save it, in the format of the extension.
            exact: The true ground energy, drawn as a line.
            unit: That of the energy, for the axis label.
        """
        figure = _draw(self, exact, unit)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure


def _draw(result: VQEResult, exact: float | None, unit: str | None) -> Any:
    """A figure that needs no display and leaves pyplot's state alone."""
    from matplotlib.figure import Figure  # matplotlib takes long to load
    from matplotlib.ticker import EngFormatter, MaxNLocator

    history, total_shots = result.history, result.total_shots
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    if total_shots:
        # A step measures its energy first, and then pays for its gradient.
        starts = [0, *(step.total_shots for step in history)]
        spent = [start + step.shots for start, step in zip(starts, history, strict=False)]
        spent.append(total_shots)
        axes.set_xlabel("Shots spent, gradients included")
        axes.xaxis.set_major_formatter(EngFormatter())
    else:
        spent = list(range(len(history) + 1))
        axes.set_xlabel("Step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    raw = [(step.unmitigated, step.unmitigated_stderr) for step in history]
    distilled = [(step.energy, step.stderr) for step in history]
    for name, colour, points, final in (
        ("Unmitigated", "#D55E00", raw, result.unmitigated),
        ("Distilled", "#0072B2", distilled, result.energy),
    ):
        values, errors = np.array([*points, (final.value, final.stderr)]).T
        widths = _STANDARD_ERRORS * errors
        label = f"{name}, final {final.value:.5f} ± {final.stderr:.5f}"
        axes.plot(spent, values, ".-", color=colour, label=label)
        axes.fill_between(spent, values - widths, values + widths, color=colour, alpha=0.2, lw=0)
        axes.errorbar(spent[-1], values[-1], widths[-1], fmt="D", color=colour, capsize=3)
    if exact is not None:
        axes.axhline(exact, color="black", ls="--", lw=1, label=f"Exact {exact:.5f}")
    axes.set_ylabel(f"Energy ({unit})" if unit else "Energy")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, title="Bands: 95% intervals" if total_shots else None)
    return figure
