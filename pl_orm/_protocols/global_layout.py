"""The layouts of Shadow and BRM: one batch of settings on the whole system."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pl_orm._observables import Matrix
from pl_orm._protocols import noise
from pl_orm._protocols.design import Batch, Design, Request
from pl_orm._protocols.layout import Layout
from pl_orm._protocols.limits import RANDOM_CIRCUITS, SETTINGS_BYTES, TABLE_ENTRIES, Unsuitable
from pl_orm._protocols.noise import Geometry, Guess, Values

MAX_SHADOW_WIRES = 12
MAX_CUBIC_WIRES = 10
MAX_BRM_WIRES = 16


def check_shadow_size(num_wires: int, order: int) -> None:
    """Refuse a system whose density matrix is too large to form."""
    limit = MAX_CUBIC_WIRES if order == 3 else MAX_SHADOW_WIRES
    if num_wires > limit:
        remedy = "order=2" if order == 3 else "protocol=pl_orm.ORM()"
        raise Unsuitable(
            f"Shadow forms a matrix of size 4**n, so at order {order} it works on at most {limit} "
            f"wires, not {num_wires}. Use {remedy}, or fewer wires."
        )


def check_brm_size(request: Request) -> None:
    """Refuse a system too large for state vectors, or for the dense form of a high rank."""
    num_wires = len(request.system)
    components = request.observable.components
    is_low_rank = all(isinstance(c, Matrix) and len(c.wires) >= num_wires - 4 for c in components)
    limit = MAX_BRM_WIRES if is_low_rank else MAX_SHADOW_WIRES
    if num_wires > limit:
        raise Unsuitable(
            f"BRM works on at most {MAX_BRM_WIRES} wires for low-rank matrices and "
            f"{MAX_SHADOW_WIRES} for other observables, not {num_wires}. Use protocol=pl_orm.ORM()."
        )


@dataclass(eq=False)
class GlobalLayout(Layout):
    """``count`` settings with an equal share of the shots each."""

    def __post_init__(self) -> None:
        self.wires, self.ensemble = self.requests[0].system, self.protocol._ensemble
        self.blocks = self.ensemble._blocks(len(self.wires))
        self.population = self.ensemble._population(len(self.wires)) or math.inf
        self.check_size()
        self.room = min(
            TABLE_ENTRIES >> len(self.wires),
            SETTINGS_BYTES // self.ensemble._bytes_per_setting(self.blocks),
        )
        if (self.protocol.num_unitaries or 0) > self.room < self.population:
            raise Unsuitable(
                f"{self.protocol!r} has memory for at most {self.room} settings on "
                f"{len(self.wires)} wires. Lower num_unitaries."
            )
        self.count, each = self.choose_count()
        if self.count > (self.limits.max_circuits or math.inf):
            raise self.too_many_circuits(self.count)
        if self.shots < each * self.count:
            raise self.too_few_shots(each, self.count)

    def check_size(self) -> None:
        raise NotImplementedError

    def choose_count(self) -> tuple[int, int]:
        """The number of settings, and the fewest shots that each may have."""
        raise NotImplementedError

    def geometry(self, request: Request, guess: Guess) -> Geometry:
        blocks = self.ensemble._blocks(len(request.system))
        return Geometry.of(self.ensemble, blocks, guess.stabilizerness)

    @property
    def num_circuits(self) -> int:
        return self.count

    @property
    def is_complete(self) -> bool:
        return self.count == self.population

    @property
    def entangling(self) -> Values:
        return self.limits.entangling(self.ensemble, self.blocks, self.wires)

    def sensitivity(self, loss: float) -> float:
        # Numerator and purity share their circuits, so the first order mostly cancels.
        return 0.05 * loss + loss**2

    def draw(self, rng: np.random.Generator) -> Design:
        independent = math.isinf(self.population)
        # At an energy's eigenstate the standard mub bases are a fifth more precise. Elsewhere a
        # peaked distribution in one of them can cost several times as much.
        is_energy = any(
            request.normalised and len(request.observable.components) >= len(request.system)
            for request in self.requests
        )
        rotate = not (is_energy or self.limits.entangling_error)
        settings = self.ensemble._draw(
            self.blocks, self.count, rng, independent=independent, rotate=rotate
        )
        batch = Batch(settings, self.limits.spread(self.shots, self.count))
        return Design(self.protocol, self.wires, (batch,))


class ShadowLayout(GlobalLayout):
    """A complete design where the budget allows, and as many random settings as fit otherwise."""

    def check_size(self) -> None:
        self.order = max(request.order for request in self.requests)
        check_shadow_size(len(self.wires), self.order)

    def choose_count(self) -> tuple[int, int]:
        limits, asked = self.limits, self.protocol.num_unitaries
        each = max(self.order, limits.min_shots)
        allowed = min(self.room, limits.max_circuits or limits.complete_circuits)
        if (asked or min(allowed, self.shots // each)) >= self.population:
            count = int(self.population)
            if not asked or self.shots >= each * count:
                return count, each
        cap = min(self.room, limits.max_circuits or RANDOM_CIRCUITS)
        count = max(self.order, asked or min(cap, self.shots // max(2, limits.min_shots)))
        if self.order == 3 or self.shots < each * count:
            self.population = math.inf  # independent draws need no pairs within a setting
        if math.isinf(self.population):
            each = limits.min_shots if asked else max(2, limits.min_shots)
        return count, each

    def variances(self, guesses: Sequence[Guess]) -> Values:
        sizes = {"count": self.count, "shots": self.shots}
        return np.array(
            [
                noise.pooled_variance(
                    request,
                    guess,
                    self.geometry(request, guess),
                    population=self.population,
                    **sizes,
                )
                for request, guess in zip(self.requests, guesses, strict=True)
            ]
        )


class BrmLayout(GlobalLayout):
    """The number of settings balances their own noise against that of the collisions."""

    def check_size(self) -> None:
        for request in self.requests:
            check_brm_size(request)

    def choose_count(self) -> tuple[int, int]:
        each = max(2, self.limits.min_shots)
        if self.protocol.num_unitaries:
            return self.protocol.num_unitaries, each
        # The count ignores the observables, so that one design serves any number of them.
        unitary = Geometry.of(self.ensemble, self.blocks, self.guesses[0].stabilizerness).unitary
        best = int(self.shots * math.sqrt(2.5 * unitary / 2 ** len(self.wires)))
        cap = min(self.room, self.limits.max_circuits or RANDOM_CIRCUITS, self.shots // each)
        return max(2, min(best, cap)), each

    def variances(self, guesses: Sequence[Guess]) -> Values:
        parts = [
            noise.braided_noise(request, guess, self.geometry(request, guess))
            for request, guess in zip(self.requests, guesses, strict=True)
        ]
        sizes = np.array([self.count, self.shots, self.population], dtype=float)
        return noise.within_variance(np.array(parts).T, *sizes)
