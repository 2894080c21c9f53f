"""ORM's layout: which dichotomic observables to measure, and each one's settings and shots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pl_orm._ensembles import haar_unitaries
from pl_orm._ensembles.catalog import MAX_DENSE_WIRES
from pl_orm._observables import Stabilizer, Word
from pl_orm._protocols import orm_noise, term_sampling
from pl_orm._protocols.design import Batch, Design, Probe, Recipe
from pl_orm._protocols.dichotomic import Expansion, Subspace
from pl_orm._protocols.layout import Layout
from pl_orm._protocols.limits import RANDOM_CIRCUITS, SETTINGS_BYTES, Unsuitable, dense_gate_cost
from pl_orm._protocols.noise import Geometry, Guess, Values, within_variance
from pl_orm._protocols.options import ORM
from pl_orm._protocols.term_sampling import Pick


@dataclass(eq=False)
class OrmLayout(Layout):
    """One batch for the purity, if it is needed, then one for each pick."""

    protocol: ORM

    def __post_init__(self) -> None:
        self.wires, self.ensemble = self.requests[0].system, self.protocol._ensemble
        self.each = max(2, self.limits.min_shots)
        self._check_options()
        self._expand()
        self.picks = self._pick()
        self.probes = [None] * self.has_purity + [self._probe(pick.target) for pick in self.picks]
        self.blocks = [self._blocks(probe) for probe in self.probes]
        self.populations = np.array([self._population(probe) for probe in self.probes])
        self.bytes = sum(map(self._bytes_per_setting, self.probes))
        self.own = orm_noise.has_own_denominators(self.ensemble, len(self.wires), self.limits)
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
        """Write every request in terms of one list of candidates."""
        components = {c.key: c for request in self.requests for c in request.observable.components}
        self.keys, self.expansion = list(components), Expansion()
        for component in components.values():
            self.expansion.add(component, self.protocol, len(self.wires))
        row = {key: index for index, key in enumerate(self.keys)}
        self.columns = [[row[c.key] for c in r.observable.components] for r in self.requests]
        links = np.array(self.expansion.links).reshape(-1, 3)
        self.sources, self.targets = links[:, :2].astype(int).T
        self.link_weights = links[:, 2]
        # A trainable coefficient needs its term measured even while it is zero.
        sizes = np.zeros((len(self.requests), len(self.keys)))
        for size, request, columns in zip(sizes, self.requests, self.columns, strict=True):
            weights = np.abs(request.observable.weights[1:])
            floor = 0.1 * weights.max() if weights.any() else 1.0
            size[columns] = np.maximum(weights, floor * request.observable.trainable[1:])
        self.sizes = np.array([self._to_candidates(size, absolute=True) for size in sizes])
        has_identity = bool(np.any(self.expansion.identities))
        self.has_purity = has_identity or any(request.needs_purity for request in self.requests)

    def _to_candidates(self, values: Values, *, absolute: bool = False) -> Values:
        weights = np.abs(self.link_weights) if absolute else self.link_weights
        size = len(self.expansion.candidates)
        return np.bincount(self.targets, weights * values[self.sources], size).astype(float)

    def _pick(self) -> list[Pick]:
        """Measure every candidate, unless that leaves each too few shots to see collisions."""
        candidates, asked = self.expansion.candidates, self.protocol.num_unitaries
        groups = sum(isinstance(candidate, Stabilizer) for candidate in candidates)
        fewest = groups + (len(candidates) > groups)
        purity = self.has_purity * self._fewest_settings(self._population(None))
        matrices = {c.matrix: self._probe(c) for c in candidates if isinstance(c, Subspace)}
        kinds = [Probe((0,)), *matrices.values()]
        per_term = self._fewest_settings(max(map(self._population, kinds)))
        circuits = purity + fewest * per_term
        if circuits > (self.limits.max_circuits or math.inf):
            raise self.too_many_circuits(circuits)
        if self.shots < self.each * circuits:
            raise self.too_few_shots(self.each, circuits)
        slots = (self.shots // self.each - purity) // per_term
        if not asked:
            collisions = Geometry.of(
                self.ensemble, self.ensemble._blocks(len(self.wires) - 1), 1
            ).flat
            useful = int(self.shots / (1 + self.has_purity) / (per_term * math.sqrt(collisions)))
            slots = min(slots, max(fewest, 2, useful))
        room = SETTINGS_BYTES // (per_term * max(map(self._bytes_per_setting, kinds)))
        slots = min(slots, max(fewest, room))
        if self.limits.max_circuits:
            slots = min(slots, (self.limits.max_circuits - purity) // per_term)
        return term_sampling.pick(
            candidates,
            np.linalg.norm(self.sizes, axis=0),
            slots,
            self.rng,
            importance=self.protocol.allocation == "importance",
        )

    def _fewest_settings(self, population: float) -> int:
        return int(min(self.protocol.num_unitaries or 2, population))

    def _probe(self, target: Word | Subspace) -> Probe:
        if isinstance(target, Word):
            return Probe.of_word(target.spelled(self.wires))
        whole = self.ensemble.name == "haar" and len(self.wires) <= MAX_DENSE_WIRES
        return target.probe(self.wires, whole=whole)

    def _blocks(self, probe: Probe | None) -> tuple[int, ...]:
        cuts = [-1, *sorted(probe.head if probe else ()), len(self.wires)]
        return self.ensemble._blocks(*(last - first - 1 for first, last in pairwise(cuts)))

    def _population(self, probe: Probe | None) -> float:
        size = len(probe.head) if probe else 0
        population = self.ensemble._population(len(self.wires) - size)
        if size > 1 or population is None:
            return math.inf
        # A control variate needs independent draws, and adds nothing to a complete design.
        if self.protocol.reference is not None and self.ensemble.name == "local" and population > 1:
            return math.inf
        return population

    def _bytes_per_setting(self, probe: Probe | None) -> int:
        head = len(probe.head) if probe else 0
        return self.ensemble._bytes_per_setting(self._blocks(probe)) + (16 << 2 * head)

    def noise(self, guesses: Sequence[Guess], *, for_allocation: bool = False) -> Values:
        """The a, b and c of every batch, with shape ``(3, requests, batches)``."""
        chosen = np.array([pick.candidate for pick in self.picks], dtype=int)
        factors = np.array([pick.factor for pick in self.picks])
        parts = []
        for index, (request, guess) in enumerate(zip(self.requests, guesses, strict=True)):
            by_key = np.zeros((3, len(self.keys)))
            values = request.observable.weights, guess.distilled, guess.linear
            by_key[:, self.columns[index]] = np.array(values)[:, 1:]
            weights = self._to_candidates(by_key[0])
            if for_allocation:
                weights = np.copysign(self.sizes[index], weights)
            means = np.zeros((2, len(weights)))
            means[:, self.targets] = by_key[1:, self.sources] * np.sign(self.link_weights)
            terms = orm_noise.Terms(
                weights=weights[chosen] * factors,
                distilled=np.clip(means[0, chosen], -1, 1) * np.sign(factors),
                linear=np.clip(means[1, chosen], -1, 1) * np.sign(factors),
                identity=by_key[0] @ np.array(self.expansion.identities),
            )
            parts.append(orm_noise.batch_noise(self, request, guess, terms))
        return np.stack(parts, axis=1)

    def _allocate(self) -> None:
        """Move shots to the batch whose variance falls fastest, until all fall alike."""
        noise = self.noise(self.guesses, for_allocation=True).sum(axis=1) + 1e-300
        if self.protocol.reference is not None:
            noise[0] *= 0.1
        fewest = np.array([self._fewest_settings(size) for size in self.populations])
        spare = self.shots - self.each * fewest.sum()
        shares = np.full(len(fewest), 1 / len(fewest))
        for _ in range(25):
            shots = self.each * fewest + spare * shares
            counts = self._counts(noise, shots, fewest)
            slopes = noise[1] / shots**2 + 2 * noise[2] * counts / shots**3
            previous, shares = shares, shares * slopes**0.4 + 1e-200
            shares /= shares.sum()
            if np.abs(shares - previous).sum() < 0.005:
                break
        shares = self._follow_the_paper(shares)
        if self.has_purity:  # enough to tell the purity from zero, and to analyse the record again
            shares[0] = max(shares[0], 0.05)
        extra = np.floor(spare * (shares / shares.sum()) * (1 - 1e-12)).astype(np.int64)
        extra[shares.argmax()] += spare - extra.sum()
        self.batch_shots = self.each * fewest + extra
        self.counts = self._counts(noise, self.batch_shots.astype(float), fewest)
        if self.counts.mean() * self.bytes > 2 * SETTINGS_BYTES:
            raise Unsuitable(
                f"The unitaries of {self.protocol!r} would need more than 2 GB here. Lower "
                "num_unitaries, or write the observable as a sum of Pauli words."
            )

    def _follow_the_paper(self, shares: Values) -> Values:
        """Redistribute within importance samples and binary levels by the paper's own rules."""
        importance = self.protocol.allocation == "importance"
        demands = np.array(
            [0.0] * self.has_purity
            + [
                pick.factor * (pick.pool == 0)
                if importance
                else self.expansion.demands.get(pick.candidate, 0.0)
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
        circuits = limits.max_circuits or max(RANDOM_CIRCUITS, 4 * fewest.sum())
        circuits = min(circuits, max(fewest.sum(), len(shots) * SETTINGS_BYTES // 4 // self.bytes))
        shares = np.sqrt(noise[0]) / np.sqrt(noise[0]).sum()
        if self.has_purity:
            shares[0] = max(shares[0], 0.15)
        cap = fewest + np.floor((circuits - fewest.sum()) * shares / shares.sum() * (1 - 1e-12))
        if populations.sum() <= (limits.max_circuits or limits.complete_circuits):
            cap = populations
        cap = np.minimum(np.minimum(cap, populations), shots // self.each)
        best = np.clip(np.round(shots * np.sqrt(noise[0] / noise[2])), fewest, cap)
        # A complete design is safe against states whose noise between settings has a heavy tail.
        tolerance = np.inf if self.ensemble.name == "mub" else 1.5
        whole, partial = (within_variance(noise, n, shots, populations) for n in (cap, best))
        return np.where((cap == populations) & (whole / tolerance <= partial), cap, best).astype(
            int
        )

    def geometries(self, guess: Guess) -> list[Geometry]:
        """The geometry of each batch; a head of several wires counts as a block of its own."""
        shapes = [
            (len(probe.head) - 1,) * (len(probe.head) > 1) + blocks if probe else blocks
            for probe, blocks in zip(self.probes, self.blocks, strict=True)
        ]
        known = {s: Geometry.of(self.ensemble, s, guess.stabilizerness) for s in set(shapes)}
        return [known[shape] for shape in shapes]

    def variances(self, guesses: Sequence[Guess]) -> Values:
        noise = self.noise(guesses)
        if self.protocol.reference is not None:
            noise[0] *= 0.1
        variances = within_variance(noise, self.counts, self.batch_shots, self.populations).sum(
            axis=1
        )
        # The choice of terms adds the spread of their values, of which half the range is a guess.
        left_out = np.array([(1 - pick.inclusion) * pick.factor**2 for pick in self.picks])
        sizes = self.sizes[:, [pick.candidate for pick in self.picks]]
        return variances + sizes**2 @ left_out * np.array([(0.4 * g.purity) ** 2 for g in guesses])

    def sensitivity(self, loss: float) -> float:
        return 0.3 * loss  # numerator and purity lose different shares

    @property
    def num_circuits(self) -> int:
        return int(self.counts.sum())

    @property
    def is_complete(self) -> bool:
        return bool((self.counts == self.populations).all())

    @cached_property
    def entangling(self) -> Values:
        costs, tails = [], {}
        for probe, blocks in zip(self.probes, self.blocks, strict=True):
            head = probe.head if probe else ()
            if head not in tails:
                rest = [wire for position, wire in enumerate(self.wires) if position not in head]
                tails[head] = self.limits.entangling(self.ensemble, blocks, rest)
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
        for source, target, weight in self.expansion.links:
            uses[source] += [(index, weight * factor) for index, factor in measured.get(target, ())]
        recipes = {
            key: Recipe(
                float(identity), tuple(i for i, _ in used), tuple(float(w) for _, w in used)
            )
            for key, identity, used in zip(self.keys, self.expansion.identities, uses, strict=True)
        }
        return Design(self.protocol, self.wires, batches, recipes)

    def _draw_batch(self, index: int, pick: Pick | None, rng: np.random.Generator) -> Batch:
        probe, blocks, count = self.probes[index], self.blocks[index], int(self.counts[index])
        # In the standard bases one peaked distribution dominates the shot noise. They are kept
        # only where gates are noisy, since the computational basis needs none.
        options = {
            "independent": math.isinf(self.populations[index]),
            "rotate": not self.limits.entangling_error,
        }
        settings = self.ensemble._draw(blocks, count, rng, **options)
        shots = self.limits.spread(int(self.batch_shots[index]), count)
        if probe is None or pick is None:
            return Batch(settings, shots)
        unitaries = negative = None
        if isinstance(pick.target, Subspace):
            spaces = pick.target.eigenspaces(probe)
            unitaries = np.hstack([haar_unitaries(len(rows), count, rng) @ rows for rows in spaces])
        elif self.protocol.blocks != "shared":
            negative = self.ensemble._draw(blocks, count, rng, **options)
        return Batch(settings, shots, probe, unitaries, negative, float(pick.inclusion), pick.pool)
