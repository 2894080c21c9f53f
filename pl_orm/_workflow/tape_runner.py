"""Handing experiments to PennyLane as tapes of probabilities, for it to run and differentiate."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_orm._core.counts import Histogram, deal
from pl_orm._core.tracing import interface_of, is_traced, to_numpy
from pl_orm._hardware import JobStore
from pl_orm._hardware.histograms import from_frequencies
from pl_orm._hardware.placement import checked_edges
from pl_orm._protocols.limits import Limits
from pl_orm._workflow.device_runner import DeviceRunner
from pl_orm._workflow.evaluation import Evaluation, Slopes
from pl_orm._workflow.experiment import Experiment
from pl_orm._workflow.pieces import check_for_pennylane
from pl_orm._workflow.runner import Runner, Transformed
from pl_orm._workflow.splitting import Split

_NEED_A_DEVICE = (
    "checkpoint",
    "circuits_per_job",
    "shots_per_circuit",
    "gradient_shots",
    "gradient_circuits",
)
_SHARED_WIRES = 16  # each tape returns 2ⁿ probabilities


class TapeRunner(Runner):
    """For bare tapes, and for drawing or listing the circuits of a QNode."""

    def device_limits(self, split: Split) -> Limits:
        options = self.options
        if self.randomization.device is not None:
            return DeviceRunner(self.randomization, qml.CompilePipeline()).device_limits(split)
        if given := [name for name in _NEED_A_DEVICE if getattr(options, name) is not None]:
            raise ValueError(
                f"The options {given} need the device. Apply randomize to a QNode, not to a tape."
            )
        check_for_pennylane(split.tape.operations)
        edges = options.coupling_map and checked_edges(options.coupling_map, None)
        return Limits(edges=edges, shared_wires=_SHARED_WIRES)

    def open_store(self, index: int, split: Split, shots: int, limits: Limits) -> JobStore | None:
        if self.stream.checkpoint is None:
            return None
        runner = DeviceRunner(self.randomization.preview(), qml.CompilePipeline())
        return runner.open_store(index, split, shots, limits)

    def submit(self, experiments: list[Experiment]) -> Transformed:
        tapes, sources = _distinct_tapes(experiments, experiments[0].split.tape)

        def evaluate(results: Any) -> list[Evaluation]:
            left, evaluations = list(map(_histogram, tapes, results)), []
            for experiment, indices in zip(experiments, sources, strict=True):
                rng, histograms = np.random.default_rng([experiment.seed, 1]), []
                for circuit, index in zip(experiment.circuits, indices, strict=True):
                    part, left[index] = deal(left[index], circuit.shots / left[index][1].sum(), rng)
                    histograms.append(part)
                own = [results[index] for index in indices]
                evaluations.append(_evaluation(experiment, histograms, own))
            return evaluations

        return tapes, evaluate


def _distinct_tapes(
    experiments: list[Experiment], tape: QuantumScript
) -> tuple[list[QuantumScript], list[list[int]]]:
    """The tapes, and the one that serves each circuit of each experiment.

    The copies of a shot vector would repeat tapes, whose samples PennyLane's cache would share.
    """
    num_parameters = sum(len(op.data) for op in tape.operations)
    trainable = [index for index in tape.trainable_params if index < num_parameters]
    tapes: list[QuantumScript] = []
    places: dict[object, int] = {}
    sources: list[list[int]] = []
    for experiment in experiments:
        sources.append([])
        own_tapes = experiment.tapes(tape.operations)
        for circuit, own in zip(experiment.circuits, own_tapes, strict=True):
            is_shifted = circuit.enters_gradient
            key = is_shifted, circuit.wires, *(circuit.preparation or ()), *circuit.suffix
            index = places.setdefault(key if len(experiments) > 1 else id(own), len(tapes))
            if index == len(tapes):
                tapes.append(own)
            else:
                tapes[index] = own.copy(shots=tapes[index].shots.total_shots + circuit.shots)
            tapes[index].trainable_params = trainable if is_shifted else []
            sources[-1].append(index)
    return tapes, sources


def _histogram(tape: QuantumScript, result: Any) -> Histogram:
    frequencies, num_wires = to_numpy(result), len(tape.measurements[0].wires)
    if frequencies.shape != (1 << num_wires,) or abs(frequencies.sum() - 1) > 1e-4:
        raise ValueError(
            "randomize expected each circuit's outcome frequencies. Transforms that change "
            "results, gradient transforms among them, must come before it or not at all."
        )
    precision = 1e-6 if frequencies.dtype == np.float32 else 1e-9
    shots = [tape.shots.total_shots]
    return from_frequencies([frequencies], shots, num_wires=num_wires, precision=precision)[0]


def _evaluation(
    experiment: Experiment, histograms: list[Histogram], results: list[Any]
) -> Evaluation:
    traced = [index for index, result in enumerate(results) if is_traced(result)]

    def jacobian(slopes: Slopes) -> Any:
        tables = slopes.dense()
        return np.hstack([tables[index] for index in traced])

    interface = experiment.split.interface
    interface = interface if interface != "numpy" else interface_of(*results)
    return Evaluation(experiment, histograms, [results[i] for i in traced], jacobian, interface)
