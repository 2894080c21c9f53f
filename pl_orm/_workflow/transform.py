"""The `randomize` transform."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, Transform

from pl_orm._counts import Histogram, deal
from pl_orm._hardware.histograms import from_frequencies
from pl_orm._hardware.layout import checked_edges
from pl_orm._protocols.options import Protocol
from pl_orm._tracing import interface_of, is_traced, to_numpy
from pl_orm._workflow import qnode as qnodes
from pl_orm._workflow.execution import Executor
from pl_orm._workflow.experiment import Experiment, Target
from pl_orm._workflow.options import Randomization
from pl_orm._workflow.qnode import Expansion
from pl_orm._workflow.results import Results, Slopes
from pl_orm._workflow.splitting import Split, each_element, has_moments


def _options(*args: Any, **kwargs: Any) -> tuple[tuple[Randomization], dict[str, Any]]:
    """Gather the arguments once, so that all uses of one `randomize` share a random stream."""
    if args and isinstance(args[0], Randomization):
        return (args[0],), {}
    if len(args) > 3 or "device" in kwargs:
        raise TypeError("randomize takes protocol, seed and readout, and its options by keyword.")
    return (Randomization(*args, **kwargs),), {}


class _Randomize(Transform):
    """A transform that may also be called with no arguments, as ``@randomize()``."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **(kwargs if args or kwargs else {"protocol": "auto"}))


def _as_transform(function: Callable[..., Expansion]) -> Any:
    return _Randomize(function, setup_inputs=_options)


@_as_transform
def randomize(
    tape: QuantumScript,
    protocol: Protocol | str = "auto",
    seed: Any = None,
    readout: Any = None,
    *,
    gate_noise: str | None = None,
    max_circuits: int | None = None,
    max_entangling_gates: int | None = None,
    entangling_error: float | None = None,
    coupling_map: Any = None,
    circuits_per_job: int | None = None,
    shots_per_circuit: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Expansion:
    """Expand nonlinear measurements into randomized circuits that any device runs.

    The QNode's shots are the whole budget of one evaluation; ordinary measurements beside the
    nonlinear ones share a quarter of it. Each term of a shift rule costs that budget again. Noise
    added after this transform, which is above it as a decorator, reaches the measurement gates too.

    Args:
        tape: A QNode or a tape. Leave it out to get a decorator.
        protocol: `ORM`, `BRM` or `Shadow`, or ``"auto"`` for the least predicted error.
        seed: Fixes the stream of settings, not one draw: every call of the QNode gets fresh ones.
            The same calls give the same settings with the same versions of pl_orm and NumPy. The
            shots have the device's own seed.
        readout: ``"calibrate"`` spends a tenth of the budget on each wire's readout errors, and
            undoes them. It also takes a `Readout`, or confusion matrices ``[read, prepared]``: one
            for all wires, a dict by wire, or an array whose row i is for the wire labelled i.
        gate_noise: ``"calibrate"`` spends a tenth of the budget on running the settings on a known
            state, and undoes the depolarization that their two-qubit gates cause.
        max_circuits: The most circuits in one evaluation.
        max_entangling_gates: The most two-qubit gates added to a circuit.
        entangling_error: The error of one such gate, for choosing the protocol. By default it is
            that of noise added after this transform, plus 0.007 on hardware plugins.
        coupling_map: The pairs of wires that added gates may couple. By default the device's.
        circuits_per_job: A tighter limit than the provider's.
        shots_per_circuit: Likewise. Circuits are split, and their counts merged.
        checkpoint: A folder in which each finished job is saved. Repeating the same calls, in the
            same process or a new one, resumes without running them again.

    >>> import pl_orm
    >>> @pl_orm.randomize(seed=7)
    ... @qml.set_shots(100_000)
    ... @qml.qnode(qml.device("default.mixed", seed=1))
    ... def circuit():
    ...     qml.BitFlip(0.1, wires=0)
    ...     return pl_orm.nonlinear_expval(qml.Z(0))
    >>> print(round(circuit(), 1))
    0.8
    """
    (options,), _ = _options(protocol)
    if not tape.shots or not has_moments(tape):
        return [tape], lambda results: results[0]
    return each_element(lambda element: _expand(element, options), tape)


def _expand(tape: QuantumScript, options: Randomization) -> Expansion:
    """Tapes that return probabilities, for PennyLane to run and differentiate."""
    split = Split(tape)
    if options.device is not None:
        # Drawing or listing a QNode shows its next call, and must not change what that draws.
        target = Executor(options, options.device, qml.CompilePipeline()).target(split)
        indices = [options.index + copy for copy in range(len(split.budgets))]
    else:
        if options.journal or options.circuits_per_job or options.shots_per_circuit:
            raise ValueError(
                "checkpoint, circuits_per_job and shots_per_circuit need the device. Apply "
                "randomize to a QNode, not to a tape."
            )
        edges = options.coupling_map and checked_edges(options.coupling_map, None)
        target, indices = Target.of(options, edges), [options.take_index() for _ in split.budgets]
    experiments = [
        Experiment(split.requests, shots, options, target, [*options.entropy, index])
        for shots, index in zip(split.budgets, indices, strict=True)
    ]
    tapes, sources = _distinct_tapes(experiments, tape)

    def finish(results: Any) -> Any:
        left = [_histogram(*pair) for pair in zip(tapes, results, strict=False)]
        copies = []
        for experiment, indices in zip(experiments, sources, strict=True):
            rng, histograms = np.random.default_rng([experiment.seed, 1]), []
            for circuit, index in zip(experiment.circuits, indices, strict=True):
                part, left[index] = deal(left[index], circuit.shots / left[index][1].sum(), rng)
                histograms.append(part)
            probabilities = [results[index] for index in indices]
            copies.append(_values(Results(experiment, histograms), probabilities, split.interface))
        return split.assemble(copies, results[len(tapes) :])

    return [*tapes, *split.ordinary_tapes], finish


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
        for circuit, own in zip(
            experiment.circuits, experiment.tapes(tape.operations), strict=True
        ):
            is_prepared = circuit.preparation is None
            key = is_prepared, circuit.wires, *(circuit.preparation or ()), *circuit.suffix
            index = places.setdefault(key if len(experiments) > 1 else id(own), len(tapes))
            if index == len(tapes):
                tapes.append(own)
            else:
                tapes[index] = own.copy(shots=tapes[index].shots.total_shots + circuit.shots)
            tapes[index].trainable_params = trainable if is_prepared else []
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


def _values(results: Results, probabilities: list[Any], interface: str) -> list[Any]:
    traced = [index for index, result in enumerate(probabilities) if is_traced(result)]

    def jacobian() -> Any:
        tables = Slopes(results).dense()
        return np.hstack([tables[index] for index in traced])

    interface = interface if interface != "numpy" else interface_of(*probabilities)
    return results.tensors([probabilities[index] for index in traced], jacobian, interface)


@randomize.register(qml.QNode)
def _on_qnode(qnode: qml.QNode, *args: Any, **kwargs: Any) -> qml.QNode:
    if qnodes.find(qnode):
        raise ValueError("This QNode is randomized already. Apply randomize to the original one.")
    (options,), _ = _options(*args, **kwargs)
    randomized = qnodes.promote(copy.copy(qnode))
    bound = BoundTransform(randomize, args=(replace(options, device=qnode.device),))
    randomized.compile_pipeline.append(bound)
    return randomized


@randomize.register(qml.devices.Device)
def _on_device(device: Any, *args: Any, **kwargs: Any) -> None:
    raise ValueError(
        "randomize cannot be applied to a device: below the gradient, the shift rule would act on "
        "the nonlinear value and be wrong. Apply it to the QNode."
    )


@randomize.register(type(_options))
def _on_function(function: Any, *args: Any, **kwargs: Any) -> None:
    raise ValueError(
        "randomize needs a QNode, not a plain function. Put @pl_orm.randomize above @qml.qnode."
    )
