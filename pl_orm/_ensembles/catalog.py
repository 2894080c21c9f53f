"""The named ensembles and their options."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_orm._checks import check_choice, check_count
from pl_orm._ensembles import stabilizer
from pl_orm._ensembles.settings import Settings
from pl_orm._ensembles.unitary import LocalSettings, UnitarySettings

MAX_DENSE_WIRES = 10
_LARGEST_POPULATION = 1 << 40  # beyond it, draws with and without replacement are alike
_OPTIONS = {
    "haar": (),
    "clifford": (),
    "mub": (),
    "local": ("haar",),
    "shallow": ("block_size", "haar"),
    "brickwork": ("depth",),
    "custom": ("sampler", "design_order", "block_size"),
}


def haar_unitaries(dimension: int, count: int, rng: np.random.Generator) -> NDArray[np.complex128]:
    """Draw Haar-random unitaries by a batched QR decomposition."""
    ginibre = rng.standard_normal((count, dimension, 2 * dimension)).view(complex)
    q, r = np.linalg.qr(ginibre)
    diagonal = np.diagonal(r, axis1=1, axis2=2)
    return q * (diagonal / np.abs(diagonal))[:, None, :]


@dataclass(frozen=True, repr=False)
class Ensemble:
    """A distribution of measurement bases. A protocol also takes a plain name in its place.

    Args:
        name: One of

            - ``"mub"``: the 2ⁿ + 1 mutually unbiased bases, a complete 2-design.
            - ``"local"``: the 3ⁿ Pauli bases, with no entangling gate.
            - ``"clifford"``: uniform stabilizer bases, a 3-design.
            - ``"haar"``: Haar-random unitaries, on at most 10 wires.
            - ``"shallow"``: an independent stabilizer basis on each block of neighbouring wires.
            - ``"brickwork"``: layers of Haar two-wire gates on a line. It is only an approximate
              design, so its estimates are **biased** until the depth is large.
            - ``"custom"``: whatever ``sampler`` draws.
        block_size: Wires per block, for ``"shallow"`` (2 by default) and ``"custom"`` (all).
        haar: Haar-random gates in place of Clifford ones, for ``"local"`` and ``"shallow"``.
        depth: The number of layers of ``"brickwork"``.
        sampler: For ``"custom"``: ``sampler(num_wires, rng)`` returns one unitary matrix, drawn
            independently with the NumPy generator ``rng``.
        design_order: For ``"custom"``: the order of the unitary design that you vouch for, 2 by
            default. `BRM` needs 3.

    >>> Ensemble("shallow", block_size=3)
    Ensemble('shallow', block_size=3)
    """

    name: str
    _: KW_ONLY
    block_size: int | None = None
    haar: bool | None = None
    depth: int | None = None
    sampler: Callable[[int, np.random.Generator], Any] | None = None
    design_order: int | None = None

    def __post_init__(self) -> None:
        check_choice("ensemble", self.name, _OPTIONS)
        for option in self._given():
            if option not in _OPTIONS[self.name]:
                owners = [name for name, options in _OPTIONS.items() if option in options]
                raise ValueError(f"{option} is an option of {owners}, not of {self.name!r}.")
        check_count("block_size", self.block_size)
        check_count("depth", self.depth)
        check_count("design_order", self.design_order, minimum=2)
        if self.name == "brickwork" and self.depth is None:
            raise ValueError("Brickwork needs a depth. Use pl_orm.Ensemble('brickwork', depth=8).")
        if self.name == "custom" and not callable(self.sampler):
            raise ValueError(
                "A custom ensemble needs a function that draws one unitary. Use "
                "pl_orm.Ensemble('custom', sampler=lambda num_wires, rng: matrix)."
            )

    def _given(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "name" and v is not None}

    def __repr__(self) -> str:
        options = "".join(f", {option}={value!r}" for option, value in self._given().items())
        return f"Ensemble({self.name!r}{options})"

    @property
    def _is_stabilizer(self) -> bool:
        return self.name in ("mub", "clifford", "local", "shallow") and not self.haar

    @property
    def _order(self) -> int:
        return self.design_order or (2 if self.name in ("mub", "brickwork", "custom") else 3)

    def _blocks(self, *runs: int) -> tuple[int, ...]:
        """Cut runs of neighbouring wires into blocks. Only global ensembles span the gaps."""
        size = self.block_size or {"local": 1, "shallow": 2}.get(self.name)
        if size is None:
            return (sum(runs),) if sum(runs) else ()
        return tuple(min(size, run - start) for run in runs for start in range(0, run, size))

    def _population(self, num_wires: int) -> int | None:
        if num_wires == 0:
            return 1
        if self.haar or self.name not in ("mub", "local"):
            return None
        population = 2**num_wires + 1 if self.name == "mub" else 3**num_wires
        return population if population <= _LARGEST_POPULATION else None

    def _bytes_per_setting(self, blocks: tuple[int, ...]) -> int:
        """Also refuses blocks too large for a dense unitary."""
        if self._is_stabilizer:
            return sum(blocks) * (sum(blocks) + 1)
        if self.name == "brickwork":
            return 128 * sum(blocks) * (self.depth or 0)
        if max(blocks, default=0) > MAX_DENSE_WIRES:
            raise ValueError(
                f"The {self.name!r} ensemble draws dense unitaries on at most {MAX_DENSE_WIRES} "
                f"wires, not {max(blocks)}. Use ensemble='clifford'."
            )
        return sum(16 << 2 * size for size in blocks)

    def _draw(
        self,
        blocks: tuple[int, ...],
        count: int,
        rng: np.random.Generator,
        *,
        independent: bool,
        rotate: bool = False,
    ) -> Settings:
        """Draw without replacement from a finite design, unless ``independent`` is set.

        Physical states have most of their weight in one or two of the standard mutually unbiased
        bases. A draw that may miss those gets a randomly rotated design, as does ``rotate``.
        """
        num_wires = sum(blocks)
        population = None if independent else self._population(num_wires)
        common: dict[str, Any] = {
            "block_sizes": blocks,
            "design_order": self._order,
            "population": population,
        }
        if self._is_stabilizer or num_wires == 0:
            hadamards, graphs = self._stabilizer_bases(blocks, count, population, rng)
            if self.name == "mub" and num_wires > 1 and (rotate or count != population):
                hadamards, graphs = stabilizer.rotated((hadamards, graphs), rng)
            return stabilizer.StabilizerSettings(hadamards=hadamards, graphs=graphs, **common)
        if self.name == "brickwork" and num_wires > 1:
            layers = [range(layer % 2, num_wires - 1, 2) for layer in range(self.depth or 0)]
            gates = [(start, 2) for layer in layers for start in layer]
            if self.depth == 1 and num_wires % 2:
                gates.append((num_wires - 1, 1))
        else:
            gates = list(zip(accumulate(blocks, initial=0), blocks, strict=False))
        matrices = tuple(self._unitaries(size, count, rng) for _, size in gates)
        if max(blocks) == 1:
            return LocalSettings(unitaries=np.stack(matrices, axis=1), **common)
        return UnitarySettings(starts=tuple(s for s, _ in gates), matrices=matrices, **common)

    def _stabilizer_bases(
        self, blocks: tuple[int, ...], count: int, population: int | None, rng: np.random.Generator
    ) -> stabilizer.Graphs:
        num_wires = sum(blocks)
        if num_wires == 0 or (population is None and self.name != "mub"):
            return stabilizer.uniform_bases(blocks, count, rng)
        if population is None:
            indices = rng.integers(2**num_wires + 1, size=count)
        else:
            indices = np.sort(rng.choice(population, count, replace=False))
        if self.name == "mub":
            return stabilizer.unbiased_bases(num_wires, indices)
        return stabilizer.pauli_bases(indices[:, None] // 3 ** np.arange(num_wires)[::-1] % 3)

    def _unitaries(self, size: int, count: int, rng: np.random.Generator) -> NDArray[np.complex128]:
        if self.sampler is None:
            return haar_unitaries(1 << size, count, rng)
        drawn = [np.asarray(self.sampler(size, rng), dtype=complex) for _ in range(count)]
        identity = np.eye(1 << size)
        for u in drawn:
            if u.shape != identity.shape or not np.allclose(u @ u.conj().T, identity, atol=1e-8):
                raise ValueError(
                    f"The custom sampler must return a unitary of shape {identity.shape} for "
                    f"{size} wires, but it returned a matrix of shape {u.shape} that is not one."
                )
        if count >= 16 and all(np.array_equal(u, drawn[0]) for u in drawn):
            raise ValueError(
                "The custom sampler returns the same unitary every time, which is no design. Draw "
                "it with the generator that the sampler is given."
            )
        return np.array(drawn)
