"""Refuses noise models whose readout noise would miss the randomized circuits.

A ``meas_map`` adds its noise to the measurements that meet a condition. The randomized circuits end
in ``qml.probs``, so a condition meant for an energy skips them. Noise that meets the nonlinear
measurement itself comes before the random basis, where distillation removes it as state noise.
Either way the distilled value would look better than on a device.
"""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import FrameType
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.exceptions import TermsUndefinedError
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from pl_orm._hardware import Backend

_ADD_NOISE = qml.add_noise.tape_transform
_KEY = "meas_map={qml.noise.meas_eq(qml.probs): ...}"
_PER_WIRE = (
    "A key on some of the wires skips a circuit that measures more. For a rate on each wire, use "
    "one key with the function lambda m, **_: [qml.BitFlip(rates[w], w) for w in m.wires]."
)


class _Rule(NamedTuple):
    """An entry of a ``meas_map``, with its model's metadata."""

    condition: Callable[[MeasurementProcess], bool]
    noise: Callable[..., Any]
    metadata: Mapping[str, Any]


def check_hasher(frame: FrameType, measurement: Any) -> None:
    """Raise if ``frame`` is adding readout noise to a tape that still has ``measurement``.

    ``qml.add_noise`` offers no hook, but it hashes each measurement to cache its conditions.
    """
    if frame.f_code is not _ADD_NOISE.__code__:
        return
    model, tape = frame.f_locals["noise_model"], frame.f_locals["tape"]
    system, name = measurement.system or tape.wires, measurement.quantity.name
    with qml.QueuingManager.stop_recording():
        probes = [measurement, *_counterparts(measurement, system)]
        probes += [qml.probs(wires=system)] * bool(tape.shots)
        probes += _parts(measurement, system, with_probs=bool(tape.shots))
        if not _noisy_wires(_rules([model]), probes, system):
            return
    if tape.shots:
        raise ValueError(
            f"Readout noise that is added before randomize would skip {name}, or act on its state "
            f"instead of its readout. Add the noise model after randomize, with {_KEY}. "
            f"{_PER_WIRE}"
        )
    raise ValueError(
        f"The exact value of {name} has no readout, so this model's meas_map would skip it or act "
        "on its state, and flatter it beside an ordinary energy. Leave the meas_map out, or give "
        f"the QNode shots and add the noise model after randomize, with {_KEY}. {_PER_WIRE}"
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
    qnode_rules, device_rules = _rules(on_qnode), _rules(on_device)
    for wires in dict.fromkeys(measured):
        kind = "probs" if len(wires) <= profile.probs_wires else profile.measurement
        ours = [qml.probs(wires=wires)], [getattr(qml, kind)(wires=wires)]
        reached = _noisy_wires(qnode_rules, ours[0]) | _noisy_wires(device_rules, ours[1])
        if reached.issuperset(wires):
            continue
        skipping = [rule for rule in qnode_rules if not rule.condition(ours[0][0])]
        skipping += [rule for rule in device_rules if not rule.condition(ours[1][0])]
        for measurement in nonlinear:
            system = measurement.system or wires
            others = [*_counterparts(measurement, system), *ours[0]]
            meant = _noisy_wires([*qnode_rules, *device_rules], others)
            if skipping:
                meant |= _noisy_wires(skipping, _parts(measurement, system, with_probs=True))
            if missed := [wire for wire in wires if wire in meant - reached]:
                kind = kind if any(on_device) else "probs"
                raise ValueError(
                    f"This model's readout noise on the wires {missed} would skip "
                    f"{measurement.quantity.name}, whose circuits end in qml.{kind} of the wires "
                    f"{list(wires)}. Key it on that too, with {_KEY.replace('probs', kind)}, or by "
                    f"joining the conditions with |. {_PER_WIRE}"
                )


def _model(transform: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """The noise model of a transform, if it has one with readout noise."""
    if transform is not _ADD_NOISE:
        return None
    model = args[0] if args else kwargs["noise_model"]
    return model if model.meas_map else None


def _rules(models: Iterable[Any]) -> list[_Rule]:
    return [
        _Rule(condition, noise, model.metadata)
        for model in filter(None, models)
        for condition, noise in model.meas_map.items()
    ]


def _counterparts(measurement: Any, system: Sequence[Hashable]) -> list[MeasurementProcess]:
    """The measurement, and the ordinary ones that a user would compare it with."""
    operator = measurement.operator
    if operator is None:
        operator = qml.prod(*map(qml.Z, system))
    if not measurement.wires:  # It stands for all wires, but would meet every wires_in.
        measurement = copy.copy(measurement)
        measurement.system = qml.wires.Wires(system)
    return [measurement, qml.expval(operator), qml.sample(wires=system), qml.counts(wires=system)]


def _parts(
    measurement: Any, system: Sequence[Hashable], *, with_probs: bool
) -> list[MeasurementProcess]:
    """The ordinary measurements of each single wire and each single term."""
    try:
        terms = [] if measurement.operator is None else measurement.operator.terms()[1]
    except TermsUndefinedError:
        terms = []
    operators = [*map(qml.Z, system), *(term for term in terms if term.wires)]
    supports = dict.fromkeys(operator.wires for operator in operators)
    kinds = [qml.sample, qml.counts] + [qml.probs] * with_probs
    return [*map(qml.expval, operators), *(kind(wires=each) for each in supports for kind in kinds)]


def _noisy_wires(
    rules: Iterable[_Rule], probes: Sequence[MeasurementProcess], system: Sequence[Hashable] = ()
) -> set[Hashable]:
    """The wires that the rules add noise to. A probe without wires measures ``system``."""
    wires: set[Hashable] = set()
    for condition, noise, metadata in rules:
        for probe in filter(condition, probes):
            try:
                wires.update(qml.tape.make_qscript(noise)(probe, **metadata).wires)
            except (TypeError, ValueError, LookupError):
                # The user's function need not fit a probe, as a two-wire channel fits no single
                # wire. Its key still shows that the noise is meant for the probe's wires.
                wires.update(probe.wires or system)
    return wires
