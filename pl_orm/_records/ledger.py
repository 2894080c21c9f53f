"""Which circuit serves which setting: all that is needed to turn counts into a record's data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Counts, Histogram, Values, deal, merge
from pl_orm._core.gates import Gate, run_gates
from pl_orm._core.observables import Wires
from pl_orm._data import gate_noise
from pl_orm._data.batch import Batch
from pl_orm._data.correction import Correction
from pl_orm._data.local_fit import Signal, fit, idle_gates
from pl_orm._data.local_noise import LocalNoise, Wiring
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
    """The circuits on the user's state, then those of ``rerun`` and ``copies``, and the readout's.

    Attributes:
        members: For each design and batch, the circuit of each setting.
        readout: A calibration that was given.
        rerun: The circuits that are run again on the known state, to calibrate gate noise.
        calibrated: The wires that are prepared as all zeros and as all ones, if any.
        copies: The circuits, of both kinds before, that run again with another twirl.
        wiring: The suffixes, if their gates may be noisy. Without it, ``rerun`` fits a global rate.
    """

    designs: tuple[Design, ...]
    members: Sequence[Sequence[NDArray[np.int64]]]
    seed: int
    readout: Readout | None
    rerun: Sequence[int]
    calibrated: Wires
    copies: Sequence[int] = ()
    wiring: Wiring | None = None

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
        wires += [wires[index] for index in self.copies]
        return wires + [self.calibrated] * 2 * bool(self.calibrated)

    @cached_property
    def twirls(self) -> NDArray[np.int64]:
        """For each twirl, the circuit that runs each of the circuits before the copies."""
        first = len(self._uses) + len(self.rerun)
        table = np.tile(np.arange(first), (1 + np.bincount([*self.copies, 0]).max(), 1))
        taken = np.zeros(first, dtype=int)
        for index, origin in enumerate(self.copies, start=first):
            taken[origin] += 1
            table[taken[origin], origin] = index
        return table[: 1 + taken.max(initial=0)]

    def contents(self, histograms: Sequence[Histogram]) -> Contents:
        """Assign each circuit's counts to its settings, and evaluate the calibrations."""
        merged = [
            histograms[each[0]] if len(set(each)) == 1 else merge([histograms[i] for i in {*each}])
            for each in self.twirls.T.tolist()
        ]
        counts, readout = self._assign(merged), self.readout
        if self.calibrated:
            both = Counts.from_histograms(histograms[-2:], len(self.calibrated))
            readout = Readout._measured(both, self.calibrated)
        calibrations = merged[len(self._uses) :]
        noise = self._gate_noise(calibrations, readout) if self.rerun else None
        data = Dataset(self.designs, counts, self.seed, readout, noise, self.wiring)
        calibrations += histograms[len(merged) + len(self.copies) :]
        num_shots = sum(int(histogram[1].sum()) for histogram in calibrations)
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
    ) -> gate_noise.GateNoise | LocalNoise:
        uses = [self._uses[index] for index in self.rerun]
        runs = zip(uses, self._known_runs(histograms, readout), strict=True)
        if (wiring := self.wiring) is None:
            lengths = [int(b.entangling[k]) for _, b, k in uses if b.entangling is not None]
            return gate_noise.GateNoise.fit([gate_noise.signal(*run) for _, run in runs], lengths)
        batches = (batch for _, batch, _ in self.batches)
        suffixes = dict(zip(batches, chain(*wiring.suffixes), strict=True))
        signals = [
            Signal.of(wiring, suffixes[batch].on_known_state(setting, idle_gates(place)), *run)
            for place, ((_, batch, setting), run) in enumerate(runs)
        ]
        rng = np.random.default_rng([self.seed, 3])
        return fit(wiring, signals, rng, mitigated=readout is not None)

    def _known_runs(
        self, histograms: Sequence[Histogram], readout: Readout | None
    ) -> Iterator[tuple[Values, Counts, Correction]]:
        """The ideal distribution, the counts and the readout errors of each of ``rerun``."""
        suffixes: dict[Batch, list[list[Gate]]] = {}
        for place, (index, histogram) in enumerate(zip(self.rerun, histograms, strict=True)):
            if not len(histogram[0]):
                raise NoShots(len(self._uses) + place)
            design, batch, setting = self._uses[index]
            if batch not in suffixes:
                suffixes[batch] = batch.gates(controlled=True)
            state = gate_noise.known_state(len(design.wires))
            ideal = np.abs(run_gates(suffixes[batch][setting], state, batch.positions)) ** 2
            correction = Correction(readout._inverse(self.wires[index]) if readout else None)
            yield ideal, Counts.from_histograms([histogram], len(design.wires)), correction
