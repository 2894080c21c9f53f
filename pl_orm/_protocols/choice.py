"""Choosing protocol and ensemble by predicted error, and sharing a budget among systems."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pl_orm._counts import MAX_WIRES
from pl_orm._observables import Key
from pl_orm._protocols.design import Request
from pl_orm._protocols.global_layout import BrmLayout, ShadowLayout
from pl_orm._protocols.layout import Layout, TooFewShots
from pl_orm._protocols.limits import Limits, Unsuitable
from pl_orm._protocols.noise import prior
from pl_orm._protocols.options import BRM, ORM, Protocol, Shadow
from pl_orm._protocols.orm_layout import OrmLayout

_CHOSEN_COMPLETE_CIRCUITS = 10_000
_ENSEMBLES = ("mub", "local", "clifford", "shallow")


def lay_out(
    protocol: Protocol,
    requests: Sequence[Request],
    shots: int,
    limits: Limits,
    known: Mapping[Key, float],
    rng: np.random.Generator,
) -> Layout:
    """The layout of one repetition of a protocol whose ensemble is settled."""
    repetitions = protocol.num_repetitions
    if limits.max_circuits:
        if limits.max_circuits < repetitions:
            raise Unsuitable(
                f"{protocol!r} needs a circuit for each repetition. Raise max_circuits."
            )
        limits = replace(limits, max_circuits=limits.max_circuits // repetitions)
    if not isinstance(protocol, Shadow) and any(request.order == 3 for request in requests):
        raise Unsuitable(f"{protocol!r} measures order 2 only. Use protocol=pl_orm.Shadow().")
    is_adaptive = isinstance(protocol, ORM) and protocol.allocation == "adaptive"
    guesses = [prior(request, known if is_adaptive else {}) for request in requests]
    arguments = requests, guesses, shots // repetitions, limits, rng
    if isinstance(protocol, ORM):
        layout: Layout = OrmLayout(protocol, *arguments)
    else:
        layout = (BrmLayout if isinstance(protocol, BRM) else ShadowLayout)(protocol, *arguments)
    if (
        limits.max_entangling_gates is not None
        and layout.entangling[1] > limits.max_entangling_gates
    ):
        raise Unsuitable(
            f"{protocol!r} may add {math.ceil(layout.entangling[1])} two-qubit gates to a circuit, "
            f"but max_entangling_gates is {limits.max_entangling_gates}. Raise it, or use "
            "Shadow(ensemble='local'), which adds none."
        )
    return layout


def _candidates(protocol: Protocol | None) -> list[Protocol]:
    if protocol is None:
        return [*_candidates(Shadow()), *_candidates(ORM()), *_candidates(BRM())]
    if protocol.ensemble is not None:
        return [protocol]
    return [
        replace(protocol, ensemble=name)
        for name in (("clifford",) if isinstance(protocol, BRM) else _ENSEMBLES)
    ]


def cost(layout: Layout) -> float:
    """The root mean square of the predicted errors, each relative to its observable's size."""
    scales = [
        np.linalg.norm(request.observable.weights[request.normalised :]) or 1.0
        for request in layout.requests
    ]
    return float(np.sqrt(np.mean((layout.errors(layout.guesses) / np.array(scales)) ** 2)))


def choose(
    protocol: Protocol | None,
    requests: Sequence[Request],
    shots: int,
    limits: Limits,
    known: Mapping[Key, float],
) -> tuple[Protocol, Limits]:
    """Settle what ``protocol`` leaves open; ``None`` leaves everything open.

    The choice draws nothing from the user's random stream, so it cannot depend on the draw.
    """
    if len(requests[0].system) > MAX_WIRES:
        raise Unsuitable(
            f"The system has {len(requests[0].system)} wires, and at most {MAX_WIRES} are "
            "supported. Name a subsystem with wires=."
        )
    candidates = _candidates(protocol)
    if len(candidates) == 1:
        return candidates[0], limits
    limits = replace(limits, complete_circuits=_CHOSEN_COMPLETE_CIRCUITS)
    ranked: list[tuple[float, int, Protocol]] = []
    refusals = []
    for candidate in candidates:
        try:
            layout = lay_out(candidate, requests, shots, limits, known, np.random.default_rng(0))
        except Unsuitable as refusal:
            refusals.append(refusal)
            continue
        # A small part of a mub design is no better than independent stabilizer bases.
        if candidate.ensemble != "mub" or layout.is_complete or len(requests[0].system) <= 13:
            ranked.append((cost(layout) * layout.num_circuits**0.01, len(ranked), candidate))
    if not ranked:
        raise _explain(refusals, automatic=protocol is None)
    return min(ranked)[2], limits


def _explain(refusals: list[Unsuitable], *, automatic: bool) -> Unsuitable:
    for refusal in refusals[::-1] if not automatic else refusals:
        if isinstance(refusal, TooFewShots):
            return refusal
    if not automatic:
        return refusals[min(1, len(refusals) - 1)]
    reasons = [refusals[index] for index in (1, len(_ENSEMBLES) + 1) if index < len(refusals)]
    return Unsuitable("No protocol suits this measurement. " + " ".join(map(str, reasons)))


def by_system(
    protocol: Protocol | None,
    requests: Sequence[Request],
    shots: int,
    limits: Limits,
    known: Mapping[Key, float],
) -> list[tuple[Protocol, list[Request], int, Limits]]:
    """One settled protocol, with its requests, shots and limits, for each design to run.

    Requests on one system always share a design. Nested systems share one if its settings are
    local. Otherwise each system gets its own, with shots in proportion to √d.
    """
    ordered = sorted(requests, key=lambda request: -len(request.system))
    groups: dict[frozenset[object], list[Request]] = {}
    for request in ordered:
        groups.setdefault(frozenset(request.system), []).append(request)
    if len(groups) > 1 and all(system <= next(iter(groups)) for system in groups):
        chosen, bounds = choose(protocol, ordered, shots, limits, known)
        if chosen._ensemble.name == "local" and getattr(chosen, "reference", None) is None:
            return [(chosen, ordered, shots, bounds)]
    if limits.max_circuits and len(groups) > 1:
        limits = replace(limits, max_circuits=max(1, limits.max_circuits // len(groups)))
    sizes = np.array([2 ** (len(system) / 2) for system in groups])
    designs = []
    for group, size in zip(groups.values(), sizes, strict=True):
        share = int(shots * (size / sizes.sum()))
        chosen, bounds = choose(protocol, group, share, limits, known)
        designs.append((chosen, group, share, bounds))
    return designs
