"""Which circuit serves which setting: all that is needed to turn counts into a record's data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Counts, Histogram, deal
from pl_orm._core.gates import Gate, run_gates
from pl_orm._core.observables import Wires
from pl_orm._data import gate_noise
from pl_orm._data.batch import Batch
from pl_orm._data.correction import Correction
from pl_orm._data.readout import Readout
from pl_orm._protocols.base import Design
from pl_orm._records.dataset import Contents, Dataset


class NoShots(RuntimeError):
    """A setting was left without a shot."""

    def __init__(self, circuit: int) -> None:
        super().__init__("The device returned no shots for a circuit. Check it with pl-orm check.")
        self.circuit = circuit


@dataclass(frozen=True, eq=False, kw_only=True)
class Ledger:
    """The circuits on the user's state, then those of ``rerun``, then the readout's two.

    Attributes:
        members: For each design and batch, the circuit of each setting.
        readout: A calibration that was given.
        rerun: The circuits that are run again on the known state, to calibrate gate noise.
        calibrated: The wires that are prepared as all zeros and as all ones, if any.
    """

    designs: tuple[Design, ...]
    members: Sequence[Sequence[NDArray[np.int64]]]
    seed: int
    readout: Readout | None
    rerun: Sequence[int]
    calibrated: Wires

    @cached_property
    def batches(self) -> list[tuple[Design, Batch, NDArray[np.int64]]]:
        """Every batch, with its design and its settings' circuits."""
        return [
            (design, batch, indices)
            for design, members in zip(self.designs, self.members, strict=True)
            for batch, indices in zip(design.batches, members, strict=True)
        ]

    @cached_property
    def _uses(self) -> dict[int, tuple[Design, Batch, int]]:
        """One of the settings that each circuit on the user's state serves."""
        return {
            index: (design, batch, setting)
            for design, batch, indices in self.batches
            for setting, index in enumerate(indices.tolist())
        }

    @cached_property
    def wires(self) -> list[Wires]:
        """The wires of each circuit's outcome bits, most significant first."""
        uses = [self._uses[index] for index in (*range(len(self._uses)), *self.rerun)]
        wires = [tuple(design.wires[at] for at in batch.positions) for design, batch, _ in uses]
        return wires + [self.calibrated] * 2 * bool(self.calibrated)

    def contents(self, histograms: Sequence[Histogram]) -> Contents:
        """Assign each circuit's counts to its settings, and evaluate the calibrations."""
        counts, readout = self._assign(histograms), self.readout
        if self.calibrated:
            both = Counts.from_histograms(histograms[-2:], len(self.calibrated))
            readout = Readout._measured(both, self.calibrated)
        noise = self._gate_noise(histograms, readout) if self.rerun else None
        data = Dataset(self.designs, counts, self.seed, readout, noise)
        first = len(histograms) - len(self.rerun) - 2 * bool(self.calibrated)
        num_shots = sum(int(histogram[1].sum()) for histogram in histograms[first:])
        num_shots += sum(int(each.totals.sum()) for row in counts for each in row)
        return Contents(data, num_shots, len(histograms))

    def _assign(self, histograms: Sequence[Histogram]) -> tuple[tuple[Counts, ...], ...]:
        """Deal out the shots of a circuit that serves several settings as they were planned."""
        rng, left = np.random.default_rng(self.seed), list(histograms)
        planned = np.zeros(len(histograms), dtype=np.int64)
        for _, batch, indices in self.batches:
            np.add.at(planned, indices, batch.shots)
        owed, assigned = planned.tolist(), []
        for design, batch, indices in self.batches:
            parts = []
            for index, shots in zip(indices.tolist(), batch.shots.tolist(), strict=True):
                part = left[index]
                if shots < owed[index]:
                    part, left[index] = deal(part, shots / owed[index], rng)
                    owed[index] -= shots
                if not len(part[0]):
                    raise NoShots(index)
                parts.append(part)
            assigned.append(Counts.from_histograms(parts, len(design.wires)))
        each = iter(assigned)
        return tuple(tuple(next(each) for _ in design.batches) for design in self.designs)

    def _gate_noise(
        self, histograms: Sequence[Histogram], readout: Readout | None
    ) -> gate_noise.GateNoise:
        signals, lengths = [], []
        suffixes: dict[Batch, list[list[Gate]]] = {}
        for index, histogram in zip(self.rerun, histograms[len(self._uses) :], strict=False):
            design, batch, setting = self._uses[index]
            assert batch.entangling is not None
            if batch not in suffixes:
                suffixes[batch] = batch.gates(controlled=True)
            state = gate_noise.known_state(len(design.wires))
            ideal = np.abs(run_gates(suffixes[batch][setting], state, batch.positions)) ** 2
            correction = Correction(readout._inverse(self.wires[index]) if readout else None)
            counts = Counts.from_histograms([histogram], len(design.wires))
            signals.append(gate_noise.signal(ideal, counts, correction))
            lengths.append(int(batch.entangling[setting]))
        return gate_noise.GateNoise.fit(signals, lengths)
