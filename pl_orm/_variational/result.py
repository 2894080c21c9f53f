"""What `vqe` returns."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pl_orm import Estimate


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """One step of the optimiser, with what was measured before it moved.

    With `SPSA` the energies are the means of the two on either side of ``params``.

    Attributes:
        index: The step's number, from 0.
        energy: The distilled energy at ``params``, with the standard error ``stderr``.
        unmitigated: The ordinary energy from the same shots, with ``unmitigated_stderr``. It is
            NaN if the settings cannot give it.
        shots: The budget of one evaluation in this step; 0 in exact mode.
        total_shots: Every shot of the run up to the end of this step.
        params: Where the step started.
    """

    index: int
    energy: float
    stderr: float
    unmitigated: float
    unmitigated_stderr: float
    shots: int
    total_shots: int
    params: NDArray[np.float64] = field(repr=False)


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
    energy: "Estimate"
    unmitigated: "Estimate"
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
        from pl_orm._variational.plot import draw

        figure = draw(self, exact, unit)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure
