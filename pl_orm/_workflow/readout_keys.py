"""Refuses noise models whose readout noise would miss the randomized circuits.

A ``meas_map`` adds its noise to the measurements that meet a condition. The randomized circuits end
in ``qml.probs``, so a condition meant for an energy skips them. Noise that meets the nonlinear
measurement itself comes before the random basis, where distillation removes it as state noise.
Either way the distilled value would look better than on a device.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import FrameType
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from pl_orm._hardware import Backend

_ADD_NOISE = qml.add_noise.tape_transform
_KEY = "meas_map={qml.noise.meas_eq(qml.probs): ...}"


def check_hasher(frame: FrameType, measurement: Any) -> None:
    """Raise if ``frame`` is adding readout noise to a tape that still has ``measurement``.

    ``qml.add_noise`` offers no hook, but it hashes each measurement to cache its conditions.
    """
    if frame.f_code is not _ADD_NOISE.__code__:
        return
    model, tape = frame.f_locals["noise_model"], frame.f_locals["tape"]
    system, name = measurement.system or tape.wires, measurement.quantity.name
    with qml.QueuingManager.stop_recording():
        probes = _counterparts(measurement, system) + [qml.probs(wires=system)] * bool(tape.shots)
        if not _noisy_wires([model], probes):
            return
    if tape.shots:
        raise ValueError(
            f"Readout noise that is added before randomize would skip {name}, or act on its state "
            f"instead of its readout. Add the noise model after randomize, with {_KEY}."
        )
    raise ValueError(
        f"The exact value of {name} has no readout, so this model's meas_map would skip it or act "
        "on its state, and flatter it beside an ordinary energy. Leave the meas_map out, or give "
        f"the QNode shots and add the noise model after randomize, with {_KEY}."
    )


@qml.QueuingManager.stop_recording()
def check_reach(
    tape: QuantumScript,
    measured: Iterable[tuple[Hashable, ...]],
    later: qml.CompilePipeline,
    backend: Backend,
) -> None:
    """Raise if readout noise, added after `randomize` or to the device, skips a circuit.

    ``tape`` is the user's, and ``measured`` has the wires of each circuit.
    """
    on_qnode = [_model(each.tape_transform, each.args, each.kwargs) for each in later]
    on_device, device = [], backend.device
    while hasattr(device, "original_device"):
        on_device.append(_model(device.transform.tape_transform, device.targs, device.tkwargs))
        device = device.original_device
    if not any([*on_qnode, *on_device]):
        return
    profile = backend.profile
    nonlinear = [m for m in tape.measurements if hasattr(m, "quantity")]
    for wires in dict.fromkeys(measured):
        kind = "probs" if len(wires) <= profile.probs_wires else profile.measurement
        ours = [qml.probs(wires=wires)], [getattr(qml, kind)(wires=wires)]
        reached = _noisy_wires(on_qnode, ours[0]) | _noisy_wires(on_device, ours[1])
        for measurement in nonlinear:
            others = [*_counterparts(measurement, measurement.system or wires), *ours[0]]
            meant = _noisy_wires([*on_qnode, *on_device], others)
            if missed := [wire for wire in wires if wire in meant - reached]:
                kind = kind if any(on_device) else "probs"
                raise ValueError(
                    f"This model's readout noise on the wires {missed} would skip "
                    f"{measurement.quantity.name}, whose circuits end in qml.{kind} of the wires "
                    f"{list(wires)}. Key it on that too, with {_KEY.replace('probs', kind)}, or by "
                    "joining the conditions with |."
                )


def _model(transform: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """The noise model of a transform, if it has one with readout noise."""
    if transform is not _ADD_NOISE:
        return None
    model = args[0] if args else kwargs["noise_model"]
    return model if model.meas_map else None


def _counterparts(measurement: Any, system: Sequence[Hashable]) -> list[MeasurementProcess]:
    """The measurement, and the ordinary ones that a user would compare it with."""
    operator = measurement.operator
    if operator is None:
        operator = qml.prod(*map(qml.Z, system))
    return [measurement, qml.expval(operator), qml.sample(wires=system), qml.counts(wires=system)]


def _noisy_wires(
    models: Sequence[Any], measurements: Sequence[MeasurementProcess]
) -> set[Hashable]:
    return {
        wire
        for model in filter(None, models)
        for measurement in measurements
        for condition, noise in model.meas_map.items()
        if condition(measurement)
        for wire in qml.tape.make_qscript(noise)(measurement, **model.metadata).wires
    }
