"""The dominant eigenvector of ρ, as the pure state that best fits the shadows of the settings.

Let σₖ be the diagonal of setting k's shadow, qₖ = |Uₖx|², and F the frame. Over a 2-design the loss

    L(x) = mean over k of (qₖ · F qₖ / 2 − σₖ · qₖ)

is ‖ρ − xx†‖²/2 plus a constant. So it is least at x = √λ ψ, for the top eigenpair of ρ, or of ΠρΠ
if x is kept in a sector. Its gradient holds only the residuals σₖ − F qₖ. That makes ψ its own
control variate: a few settings add noise only through the rest of ρ. No observable enters.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg, lobpcg

from pl_orm._core.counts import Table, Values
from pl_orm._ensembles.settings import Settings
from pl_orm._estimators.frame import apply_frame

Vector = NDArray[np.complex128]

_ENTRIES_AT_ONCE = 1 << 16  # a megabyte of amplitudes, which stays in the cache
_START_STEPS = 12  # each multiplies the top eigenvector's share severalfold
_MOST_STEPS = 200  # a fit with a clear top eigenvalue takes 5 to 20
_TOLERANCE = 0.01  # of the shot noise in each entry of the gradient
_RESPONSE_TOLERANCE = 1e-4  # relative; far below the noise of any gradient


class _Slab(NamedTuple):
    """Some settings, with their shares of the loss and their σ times those."""

    settings: Settings
    shares: Table
    diagonals: Table

    def frame(self, table: Table) -> Table:
        return self.shares * apply_frame(table, self.settings.block_sizes)


class PureFit:
    """The loss with a weight for each setting.

    Args:
        masses: The weights. Settings with none cost nothing.
        diagonals: Gives the σ of some settings, each times its weight.
        project: Keeps a vector in the sector.
        num_shots: Those behind the data, which set how far the loss is worth minimising.
    """

    def __init__(
        self,
        settings: Settings,
        masses: Values,
        diagonals: Callable[[NDArray[np.int64]], Table],
        project: Callable[[Vector], Vector],
        num_shots: float,
    ) -> None:
        self.project, self.num_shots, self.dimension = project, num_shots, 1 << settings.num_wires
        rows, step = np.flatnonzero(masses), max(1, _ENTRIES_AT_ONCE // self.dimension)
        total = masses.sum()
        self._slabs = [
            _Slab(settings.take(part), masses[part, None] / total, diagonals(part) / total)
            for part in np.split(rows, range(step, len(rows), step))
        ]

    def _pull_back(self, tables: Iterator[NDArray[np.complex128]]) -> Vector:
        pairs = zip(self._slabs, tables, strict=True)
        return self.project(np.asarray(sum(slab.settings.rotate_back(t) for slab, t in pairs)))

    def start(self, rng: np.random.Generator) -> Vector:
        """Roughly the top eigenvector of the mean shadow, times the root of its eigenvalue."""

        def shadow(vector: Vector) -> Vector:
            vector = self.project(vector.ravel())
            return self._pull_back(s.diagonals * s.settings.rotate(vector) for s in self._slabs)

        size = self.dimension
        guess = self.project(rng.normal(size=2 * size).view(complex))[:, None]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it has not converged, which it need not
            operator = LinearOperator((size, size), shadow, dtype=complex)
            values, vectors = lobpcg(operator, guess, maxiter=_START_STEPS, tol=_TOLERANCE)
        return self.project(vectors[:, 0]) * np.sqrt(np.clip(values[0], 1 / size, 1))

    def minimum(self, start: Vector) -> Vector:
        """The x with the least loss, in the phase that is closest to ``start``."""
        unit = np.sqrt(min(1, self.dimension / self.num_shots))  # about the distance to it

        def loss(step: Values) -> tuple[float, Values]:
            vector, terms = start + unit * step.view(complex), []

            def residuals() -> Iterator[NDArray[np.complex128]]:
                for slab in self._slabs:
                    amplitudes = slab.settings.rotate(vector)
                    model = amplitudes.real**2 + amplitudes.imag**2
                    residual = slab.frame(model) - slab.diagonals
                    terms.append(np.vdot(model, residual - slab.diagonals) / 2)
                    yield residual * amplitudes

            gradient = 2 * unit * self._pull_back(residuals())
            return sum(terms), gradient.view(float)

        noise = unit * np.linalg.norm(start) / np.sqrt(self.num_shots)
        options = {"gtol": _TOLERANCE * noise, "ftol": 0, "maxiter": _MOST_STEPS}
        found = minimize(
            loss, np.zeros(2 * len(start)), jac=True, method="L-BFGS-B", options=options
        )
        vector = start + unit * found.x.view(complex)
        return vector * np.exp(1j * np.angle(np.vdot(vector, start)))

    def response(self, minimum: Vector) -> Callable[[Vector], Vector]:
        """The inverse of half the Hessian there: how far the minimum moves for a pull on it."""
        turned = [slab.settings.rotate(minimum) for slab in self._slabs]
        residuals = [
            s.frame(np.abs(a) ** 2) - s.diagonals for s, a in zip(self._slabs, turned, strict=True)
        ]

        def curvature(step: Values) -> Values:
            def tables() -> Iterator[NDArray[np.complex128]]:
                for slab, amplitudes, residual in zip(self._slabs, turned, residuals, strict=True):
                    moved = slab.settings.rotate(step.view(complex))
                    yield (
                        residual * moved
                        + slab.frame(2 * (amplitudes.conj() * moved).real) * amplitudes
                    )

            # The loss ignores the phase of x. Pinning that keeps the system well posed.
            phase = 1j * minimum * np.vdot(1j * minimum, step.view(complex)).real
            return (self._pull_back(tables()) + phase).view(float)

        hessian = LinearOperator((2 * self.dimension,) * 2, curvature, dtype=float)
        options = {"rtol": _RESPONSE_TOLERANCE, "maxiter": _MOST_STEPS}
        return lambda pull: cg(hessian, self.project(pull).view(float), **options)[0].view(complex)
