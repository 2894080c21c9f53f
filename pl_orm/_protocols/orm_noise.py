"""The model of the variance that each of ORM's batches adds to a result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pl_orm._ensembles import Ensemble
from pl_orm._protocols.design import Request
from pl_orm._protocols.limits import Limits
from pl_orm._protocols.noise import Geometry, Guess, Values

if TYPE_CHECKING:
    from pl_orm._protocols.orm_layout import OrmLayout

MAX_MITIGATED_OWN_WIRES = 14


@dataclass(frozen=True)
class Terms:
    """One request in terms of the picks: their weights and guessed values, and a multiple of I."""

    weights: Values
    distilled: Values
    linear: Values
    identity: float


def has_own_denominators(ensemble: Ensemble, num_wires: int, limits: Limits) -> bool:
    """Whether the purity settings show how much of the purity lies between a word's eigenspaces."""
    return ensemble._is_stabilizer and not (
        limits.mitigated and num_wires > MAX_MITIGATED_OWN_WIRES
    )


def denominator_noise(geometry: Geometry) -> Values:
    """The a, b and c of the purity within a word's eigenspaces, at its greatest."""
    return geometry.within(np.ones(1), np.ones(1), np.ones(1))


def batch_noise(layout: "OrmLayout", request: Request, guess: Guess, terms: Terms) -> Values:
    """The a, b and c of each batch for one request, with shape ``(3, batches)``."""
    geometries = layout.geometries(guess)
    words = [probe.word is not None for probe in layout.probes if probe]
    own = np.array(words, dtype=bool) & (layout.own and request.normalised)
    sides = np.array([[1.0], [-1.0]])
    traces = (1 + sides * terms.linear) / 2
    purities = np.maximum(guess.purity * ((1 + sides * terms.distilled) / 2) ** 2, traces**2 / 8)
    scales = terms.weights * (sides - own * terms.distilled)
    noise = np.zeros((3, len(geometries)))
    for geometry in set(geometries[layout.has_purity :]):
        alike = np.flatnonzero([other == geometry for other in geometries[layout.has_purity :]])
        parts = scales[:, alike], purities[:, alike], traces[:, alike]
        noise[:, alike + layout.has_purity] = geometry.within(*parts)
    if not layout.has_purity:
        return noise
    if request.normalised:
        # A word's own purity takes from the purity settings only the Pauli words that anticommute
        # with its term: half of all words, but little of the state's weight if ⟨P⟩ is near ±1.
        shares = terms.weights * terms.distilled
        shared, spread = shares[~own].sum(), 1 - terms.distilled[own] * terms.linear[own]
        smooth = abs(shared) + 0.35 * np.abs(shares[own]) @ spread
        rough = np.sqrt((shared + shares[own].sum() / 2) ** 2 + shares[own] @ shares[own] / 4)
    else:
        smooth = rough = terms.identity + request.observable.weights[0]
    unit = geometries[0].within(np.ones(1), np.array([guess.purity]), np.ones(1))
    noise[:, 0] = unit * np.array([smooth, smooth, rough]) ** 2
    return noise
