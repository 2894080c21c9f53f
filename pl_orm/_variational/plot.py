"""The plot of a run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from pl_orm._records.estimate import Estimate
from pl_orm._variational.step import Step

_STANDARD_ERRORS = 1.96


def draw(
    history: Sequence[Step],
    energy: Estimate,
    unmitigated: Estimate,
    total_shots: int,
    exact: float | None,
    unit: str | None,
) -> Figure:
    """A figure that needs no display and leaves pyplot's state alone."""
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
        ("Unmitigated", "#D55E00", raw, unmitigated),
        ("Distilled", "#0072B2", distilled, energy),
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
