"""What ORM's settings would give on a classically known state, for use as a control variate."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.gates import run_gates
from pl_orm._core.observables import Word
from pl_orm._data.batch import Batch
from pl_orm._data.correction import Correction
from pl_orm._estimators.block_kernel import BlockKernel
from pl_orm._protocols.limits import TABLE_ENTRIES


def reference_noise(
    state: NDArray[np.complex128], batch: Batch, kernel: BlockKernel, kind: str
) -> Values | None:
    """Each setting's value of a statistic on ``state``, minus its exact mean over the ensemble.

    It is ``None`` where it would not be valid or cheap: for settings drawn without replacement,
    and for probes other than Pauli words with one unitary for both eigenspaces.
    """
    probe, settings = batch.probe, batch.settings
    is_special = batch.head_unitaries is not None or batch.negative_settings is not None
    if settings.population or is_special or len(settings) * len(state) > TABLE_ENTRIES:
        return None
    positions = tuple(range(len(batch.positions)))
    word = probe.word if probe else (None if kind == "signed" else kind)
    mean = 1.0
    if word:
        mean = np.vdot(state, Word(positions, word).apply(state[:, None], positions)).real
        mean = {"signed": mean, "unsigned": (1 + mean**2) / 2}.get(kind, mean**2)
    turned = run_gates(probe.gates() if probe else [], state, batch.positions)
    table = np.hstack(
        [settings.probabilities(part) for part in np.split(turned, 1 << kernel.head_size)]
    )
    return (table * replace(kernel, correction=Correction()).apply(table)).sum(axis=1) - mean
