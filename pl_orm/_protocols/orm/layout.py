"""ORM's layout: which dichotomic observables to measure, and each one's settings and shots."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pl_orm._core.counts import Values
from pl_orm._core.errors import Unsuitable
from pl_orm._core.gates import dense_gate_cost
from pl_orm._core.observables import Stabilizer, Word
from pl_orm._data.batch import Batch, Probe, Recipe
from pl_orm._ensembles import tails
from pl_orm._ensembles.haar import MAX_UNITARY_WIRES, haar_unitaries
from pl_orm._estimators.within import purity_heaviness
from pl_orm._protocols.base import Allotment, Design, Draws, Layout
from pl_orm._protocols.limits import RANDOM_CIRCUITS, SETTINGS_BYTES
from pl_orm._protocols.orm import term_sampling, variance_model
from pl_orm._protocols.orm.analysis import MAX_MITIGATED_OWN_WIRES
from pl_orm._protocols.orm.dichotomic import Decomposition, Subspace
from pl_orm._protocols.orm.options import OrmOptions
from pl_orm._protocols.orm.term_sampling import Pick
from pl_orm._protocols.variance_model import Guess, KernelStatistics, within_variance

# All are tuned, in the sense of the shared variance model.
_TRAINABLE_WEIGHT = 0.1  # of the largest: a trainable term is measured even while it is zero
_REFERENCE_GAIN = 0.1  # what a control variate leaves of the variance between settings
_STEPS, _STEP_POWER, _SETTLED = (
    25,
    0.4,
    0.005,
)  # a slope goes as shots⁻² to ⁻³, hence the power 1/2.5
_PURITY_SHOTS, _PURITY_CIRCUITS = 0.05, 0.15  # the least shares: to tell it from zero, and to reuse
_SETTINGS_A_BATCH = 4  # times the fewest, where many terms leave `RANDOM_CIRCUITS` too few
_COMPLETENESS_PREMIUM = 1.5  # the factor in variance that is paid for a complete design
_TAIL_MARGIN = 1.15  # in skewness, which is what a purity of 0.2 adds
_MOST_ADDED_SETTINGS = 4  # times the best number, which raises the error by half
_TERM_SPREAD = 0.4  # the standard deviation of the terms' values, where they are sampled
_GATE_BIAS = 0.3  # of the shots that gates spoil, as numerator and purity lose different shares


class OrmLayout(Layout):
    """One batch for the purity, if it is needed, then one for each pick."""

    protocol: OrmOptions
    analysis_bytes = 0

    def __init__(
        self, protocol: OrmOptions, allotment: Allotment, rng: np.random.Generator
    ) -> None:
        super().__init__(protocol, allotment)
        self.each = max(2, self.limits.min_shots)
        self._check_options()
        self._expand()
        self.picks = self._pick(rng)
        self.probes = [None] * self.has_purity + [self._probe(pick.target) for pick in self.picks]
        self.blocks = [self._blocks(probe) for probe in self.probes]
        self.populations = np.array([self._population(probe) for probe in self.probes])
        self.bytes = sum(map(self._bytes_per_setting, self.probes))
        is_wide = self.limits.mitigated and len(self.wires) > MAX_MITIGATED_OWN_WIRES
        words = np.array([probe.word is not None for probe in self.probes if probe], dtype=bool)
        self.own = words & (self.family.is_stabilizer and not is_wide)
        self._allocate()

    def _check_options(self) -> None:
        protocol, limits = self.protocol, self.limits
        if protocol.reference is not None and len(protocol.reference) != 1 << len(self.wires):
            raise Unsuitable(
                f"The reference has {len(protocol.reference)} amplitudes, but the system has "
                f"{len(self.wires)} wires. Give a state vector of length {1 << len(self.wires)}."
            )
        if protocol.blocks == "measured" and (limits.mitigated or not limits.dynamic):
            cause = "readout mitigation cannot undo" if limits.dynamic else "this device lacks"
            raise Unsuitable(
                f"blocks='measured' needs a mid-circuit measurement, which {cause}. Use "
                "blocks='shared' or 'controlled'."
            )

    def _expand(self) -> None:
        """Write every moment in terms of one list of candidates."""
        components = {c.key: c for moment in self.moments for c in moment.observable.components}
        self.keys, self.decomposition = list(components), Decomposition()
        for component in components.values():
            self.decomposition.add(component, self.protocol, len(self.wires))
        row = {key: index for index, key in enumerate(self.keys)}
        self.columns = [[row[c.key] for c in r.observable.components] for r in self.moments]
        links = np.array(self.decomposition.links).reshape(-1, 3)
        self.sources, self.targets = links[:, :2].astype(int).T
        self.link_weights = links[:, 2]
        sizes = np.zeros((len(self.moments), len(self.keys)))
        for size, moment, columns in zip(sizes, self.moments, self.columns, strict=True):
            weights = np.abs(moment.observable.weights[1:])
            floor = _TRAINABLE_WEIGHT * weights.max() if weights.any() else 1.0
            size[columns] = np.maximum(weights, floor * moment.observable.trainable[1:])
        self.sizes = np.array([self._to_candidates(size, absolute=True) for size in sizes])
        has_identity = bool(np.any(self.decomposition.identities))
        self.has_purity = has_identity or any(moment.needs_purity for moment in self.moments)

    def _to_candidates(self, values: Values, *, absolute: bool = False) -> Values:
        weights = np.abs(self.link_weights) if absolute else self.link_weights
        size = len(self.decomposition.candidates)
        return np.bincount(self.targets, weights * values[self.sources], size).astype(float)

    def _pick(self, rng: np.random.Generator) -> list[Pick]:
        """Measure every candidate, unless that leaves each too few shots to see collisions."""
        candidates, asked = self.decomposition.candidates, self.protocol.num_unitaries
        groups = sum(isinstance(candidate, Stabilizer) for candidate in candidates)
        fewest = groups + (len(candidates) > groups)
        purity = self.has_purity * self._fewest_settings(self._population(None))
        matrices = {c.matrix: self._probe(c) for c in candidates if isinstance(c, Subspace)}
        kinds = [Probe((0,)) if self.wires else None, *matrices.values()]
        per_term = self._fewest_settings(max(map(self._population, kinds)))
        circuits = purity + fewest * per_term
        if circuits > (self.limits.max_circuits or math.inf):
            raise self.too_many_circuits(circuits)
        if self.shots < self.each * circuits:
            raise self.too_few_shots(self.each, circuits)
        slots = (self.shots // self.each - purity) // per_term
        if not asked:
            blocks = self.family.blocks(max(0, len(self.wires) - 1))
            collisions = KernelStatistics.of(self.family, blocks, 1).flat
            useful = int(self.shots / (1 + self.has_purity) / (per_term * math.sqrt(collisions)))
            slots = min(slots, max(fewest, 2, useful))
        room = SETTINGS_BYTES // (per_term * max(map(self._bytes_per_setting, kinds)))
        slots = min(slots, max(fewest, room))
        if self.limits.max_circuits:
            slots = min(slots, (self.limits.max_circuits - purity) // per_term)
        priorities = np.linalg.norm(self.sizes, axis=0)
        importance = self.protocol.allocation == "importance"
        return term_sampling.pick(candidates, priorities, slots, rng, importance=importance)

    def _fewest_settings(self, population: float) -> int:
        return int(min(self.protocol.num_unitaries or 2, population))

    def _probe(self, target: Word | Subspace) -> Probe:
        if isinstance(target, Word):
            return Probe.of_word(target.spelled(self.wires))
        whole = self.family.mixes_eigenspaces and len(self.wires) <= MAX_UNITARY_WIRES
        return target.probe(self.wires, whole=whole)

    def _blocks(self, probe: Probe | None) -> tuple[int, ...]:
        cuts = [-1, *sorted(probe.head if probe else ()), len(self.wires)]
        return self.family.blocks(*(last - first - 1 for first, last in pairwise(cuts)))

    def _population(self, probe: Probe | None) -> float:
        size = len(probe.head) if probe else 0
        population = self.family.population(len(self.wires) - size)
        # A control variate needs independent draws, and adds nothing to a complete design.
        is_controlled = self.protocol.reference is not None and self.family.block_size == 1
        return math.inf if size > 1 or (is_controlled and population > 1) else population

    def _bytes_per_setting(self, probe: Probe | None) -> int:
        head = len(probe.head) if probe else 0
        return self.family.bytes_per_setting(self._blocks(probe)) + (16 << 2 * head)

    def noise(self, guesses: Sequence[Guess], *, for_allocation: bool = False) -> Values:
        """The a, b and c of every batch, with shape ``(3, moments, batches)``."""
        chosen = np.array([pick.candidate for pick in self.picks], dtype=int)
        factors = np.array([pick.factor for pick in self.picks])
        parts = []
        for index, (moment, guess) in enumerate(zip(self.moments, guesses, strict=True)):
            by_key = np.zeros((3, len(self.keys)))
            values = moment.observable.weights, guess.distilled, guess.linear
            by_key[:, self.columns[index]] = np.array(values)[:, 1:]
            weights = self._to_candidates(by_key[0])
            if for_allocation:
                weights = np.copysign(self.sizes[index], weights)
            means = np.zeros((2, len(weights)))
            means[:, self.targets] = by_key[1:, self.sources] * np.sign(self.link_weights)
            terms = variance_model.Terms(
                weights=weights[chosen] * factors,
                distilled=np.clip(means[0, chosen], -1, 1) * np.sign(factors),
                linear=np.clip(means[1, chosen], -1, 1) * np.sign(factors),
                identity=by_key[0] @ np.array(self.decomposition.identities),
                own=self.own,
            )
            parts.append(variance_model.batch_noise(self._statistics(guess), moment, guess, terms))
            if self.limits.bounds_coherence and moment.normalised and self.has_purity:
                least = variance_model.least_coherence_noise(terms, guess, len(self.wires))
                parts[-1][1, 0] = max(parts[-1][1, 0], least)
        noise = np.stack(parts, axis=1)
        noise[0] *= 1 if self.protocol.reference is None else _REFERENCE_GAIN
        return noise

    def _allocate(self) -> None:
        """Move shots to the batch whose variance falls fastest, until all fall alike."""
        noise = self.noise(self.guesses, for_allocation=True).sum(axis=1) + 1e-300
        fewest = np.array([self._fewest_settings(size) for size in self.populations])
        spare = self.shots - self.each * fewest.sum()
        shares = np.full(len(fewest), 1 / len(fewest))
        for _ in range(_STEPS):
            shots = self.each * fewest + spare * shares
            counts = self._counts(noise, shots, fewest)
            # The derivative of `within_variance` by the shots.
            slopes = noise[1] / shots**2 + 2 * noise[2] * counts / shots**3
            previous, shares = shares, shares * slopes**_STEP_POWER + 1e-200
            shares /= shares.sum()
            if np.abs(shares - previous).sum() < _SETTLED:
                break
        shares = self._follow_the_paper(shares)
        if self.has_purity:
            shares[0] = max(shares[0], _PURITY_SHOTS)
        extra = np.floor(spare * (shares / shares.sum()) * (1 - 1e-12)).astype(np.int64)
        extra[shares.argmax()] += spare - extra.sum()
        self.batch_shots = self.each * fewest + extra
        self.counts = self._counts(noise, self.batch_shots.astype(float), fewest)
        if self.limits.avoids_tails and not self.is_complete:
            self._add_settings(noise, fewest)
        if self.counts.mean() * self.bytes > 2 * SETTINGS_BYTES:
            raise Unsuitable(
                f"The unitaries of {self.protocol!r} would need more than 2 GB here. Lower "
                "num_unitaries, or write the observable as a sum of Pauli words."
            )

    def _add_settings(self, noise: Values, fewest: NDArray[np.int64]) -> None:
        """Take more settings than give the least error, if a few more make the error bar sound."""
        needed = (_TAIL_MARGIN * self.draws.skewness / tails.MOST_SKEWNESS) ** 2
        if 1 < needed < _MOST_ADDED_SETTINGS:
            inflated = noise * np.array([needed**2, 1, 1])[:, None]
            self.counts = self._counts(inflated, self.batch_shots.astype(float), fewest)

    def _follow_the_paper(self, shares: Values) -> Values:
        """Redistribute within importance samples and binary levels by the paper's own rules."""
        importance = self.protocol.allocation == "importance"
        demands = np.array(
            [0.0] * self.has_purity
            + [
                pick.factor * (pick.pool == 0)
                if importance
                else self.decomposition.demands.get(pick.candidate, 0.0)
                for pick in self.picks
            ]
        )
        ruled = demands > 0
        shares[ruled] = shares[ruled].sum() * demands[ruled] / demands.sum()
        return shares

    def _counts(self, noise: Values, shots: Values, fewest: NDArray[np.int64]) -> NDArray[np.int64]:
        if self.protocol.num_unitaries:
            return fewest
        limits, populations = self.limits, self.populations
        circuits = limits.max_circuits or max(RANDOM_CIRCUITS, _SETTINGS_A_BATCH * fewest.sum())
        circuits = min(circuits, max(fewest.sum(), len(shots) * SETTINGS_BYTES // 4 // self.bytes))
        shares = np.sqrt(noise[0]) / np.sqrt(noise[0]).sum()
        if self.has_purity:
            shares[0] = max(shares[0], _PURITY_CIRCUITS)
        cap = fewest + np.floor((circuits - fewest.sum()) * shares / shares.sum() * (1 - 1e-12))
        if populations.sum() <= (limits.max_circuits or limits.complete_circuits):
            cap = populations
        cap = np.minimum(np.minimum(cap, populations), shots // self.each)
        # a/N + cN/S² is least at N = S √(a/c).
        best = np.clip(np.round(shots * np.sqrt(noise[0] / noise[2])), fewest, cap)
        # A complete design is safe against states whose noise between settings has a heavy tail.
        tolerance = np.inf if self.family.is_concentrated else _COMPLETENESS_PREMIUM
        whole, partial = (within_variance(noise, n, shots, populations) for n in (cap, best))
        is_whole = (cap == populations) & (whole / tolerance <= partial)
        return np.where(is_whole, cap, best).astype(int)

    def _statistics(self, guess: Guess) -> list[KernelStatistics]:
        """The statistics of each batch; a head of several wires counts as a block of its own."""
        shapes = [
            (len(probe.head) - 1,) * (len(probe.head) > 1) + blocks if probe else blocks
            for probe, blocks in zip(self.probes, self.blocks, strict=True)
        ]
        known = {s: KernelStatistics.of(self.family, s, guess.stabilizerness) for s in set(shapes)}
        return [known[shape] for shape in shapes]

    def variances(self, guesses: Sequence[Guess]) -> Values:
        variances = within_variance(
            self.noise(guesses), self.counts, self.batch_shots, self.populations
        )
        # The choice of terms adds the spread of their values.
        left_out = np.array([(1 - pick.inclusion) * pick.factor**2 for pick in self.picks])
        sizes = self.sizes[:, [pick.candidate for pick in self.picks]]
        spreads = _TERM_SPREAD * np.array([guess.purity for guess in guesses])
        return variances.sum(axis=1) + sizes**2 @ left_out * spreads**2

    def sensitivity(self, loss: float, order: float) -> float:
        return _GATE_BIAS * loss

    @property
    def num_circuits(self) -> int:
        return int(self.counts.sum())

    @property
    def is_complete(self) -> bool:
        return bool((self.counts == self.populations).all())

    @property
    def draws(self) -> Draws:
        each = np.array(list(map(self.family.skewness, self.blocks, self.counts, self.populations)))
        each *= list(map(purity_heaviness, self.counts / self.populations))
        each *= any(moment.order > 1 for moment in self.moments)
        skewness = tails.of_batches(each.tolist(), self.batch_shots.tolist())
        return Draws(skewness, self.counts.tolist(), self.populations.tolist())

    @cached_property
    def entangling(self) -> Values:
        costs, tails = [], {}
        for probe, blocks in zip(self.probes, self.blocks, strict=True):
            head = probe.head if probe else ()
            if head not in tails:
                rest = [wire for position, wire in enumerate(self.wires) if position not in head]
                tails[head] = self.limits.entangling(self.family, blocks, rest)
            cost = tails[head].copy()
            if probe and probe.word:
                for pair in pairwise(probe.support):
                    cost += self.limits.pair_costs(*(self.wires[position] for position in pair))
            costs.append(cost + dense_gate_cost(len(head)))
        return np.array(
            [np.average(costs, axis=0, weights=self.batch_shots)[0], np.max(costs, axis=0)[1]]
        )

    def draw(self, rng: np.random.Generator) -> Design:
        picks = [None] * self.has_purity + self.picks
        batches = tuple(self._draw_batch(index, pick, rng) for index, pick in enumerate(picks))
        measured: dict[int, list[tuple[int, float]]] = {}
        for index, pick in enumerate(self.picks, start=self.has_purity):
            measured.setdefault(pick.candidate, []).append((index, pick.factor))
        uses: list[list[tuple[int, float]]] = [[] for _ in self.keys]
        for source, target, weight in self.decomposition.links:
            uses[source] += [(index, weight * factor) for index, factor in measured.get(target, ())]
        recipes = {
            key: Recipe(
                float(identity), tuple(i for i, _ in used), tuple(float(w) for _, w in used)
            )
            for key, identity, used in zip(
                self.keys, self.decomposition.identities, uses, strict=True
            )
        }
        return Design(self.protocol, self.wires, batches, recipes)

    def _draw_batch(self, index: int, pick: Pick | None, rng: np.random.Generator) -> Batch:
        probe, blocks, count = self.probes[index], self.blocks[index], int(self.counts[index])
        # In the standard bases one peaked distribution dominates the shot noise. They are kept
        # only where gates are noisy, since the computational basis needs none.
        population, rotate = self.populations[index], not self.limits.entangling_error
        settings = self.family.draw(blocks, count, rng, population, rotate=rotate)
        shots = self.limits.spread(int(self.batch_shots[index]), count)
        if probe is None or pick is None:
            return Batch(settings, shots)
        unitaries = negative = None
        if isinstance(pick.target, Subspace):
            spaces = pick.target.eigenspaces(probe)
            unitaries = np.hstack([haar_unitaries(len(rows), count, rng) @ rows for rows in spaces])
        elif self.protocol.blocks != "shared":
            negative = self.family.draw(blocks, count, rng, population, rotate=rotate)
        return Batch(settings, shots, probe, unitaries, negative, float(pick.inclusion), pick.pool)
