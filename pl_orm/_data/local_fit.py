"""Fitting the rates of local errors to suffixes that ran on the known state.

Each parity of a circuit's outcomes is its ideal mean times exp(−slopes · rates). A few dozen
circuits cannot fix every rate, so the fit has a Gaussian prior in which gates resemble each other.
What the data leave open stays in the posterior, and so reaches the error bar.

A misread bit also shrinks parities, in every circuit alike. It gets a rate of its own, which is
not undone. An error of the reset cannot be told from those (Chen et al., Nat. Commun. 14, 52), and
counts as one, as it does in the readout calibration. Nor can the errors of the pulses that make
the known state, so some circuits have idle gates, which show their size. How they differ between
the three axes gives two more rates of each wire that are not undone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, cholesky, solve_triangular

from pl_orm._core.counts import Counts, Table, Values
from pl_orm._core.walsh import walsh
from pl_orm._data.correction import Correction
from pl_orm._data.local_noise import MOST_DECAY, LocalNoise, Wiring
from pl_orm._data.suffixes import CZ, Suffixes, Wholes, num_rates

NUM_DEVIATIONS = 16  # each costs an analysis; a 95% interval is then at most 8% wider than need be
_MOST_PARITIES = 255  # of one circuit, the largest ones; that is all of them on up to 8 wires
_UNIFORM_SHARE = 0.1  # of the outcomes behind the weights, so that no parity counts as certain

# The prior's standard deviations, chosen by hand. The mean errors of a one-wire and of a two-qubit
# gate, and a wire's readout error, are nearly free. The others are in units of their gate's mean,
# or of its least scale. Between Paulis it is that of noise with a single one, such as ZZ.
_FREE, _LEAST_SCALES = 0.1, (0.0002, 0.002)
_BETWEEN_SITES = 0.5
_SMALL = 0.002  # a few errors of a pulse: for the known state's axes, and for corrected readout
_TRUSTED_DEGREES = 10  # a misfit from fewer degrees of freedom than this is mostly chance
_MOST_ROUNDS, _SETTLED = 30, 0.01  # the latter is a step's squared length, in standard errors


def idle_gates(place: int) -> list[str]:
    """Those on each wire of the known state in a calibration's circuit; they multiply to 1."""
    return [[], ["X"], ["S"], ["X"]][place % 4] * 4


class Signal(NamedTuple):
    """The parities of one circuit.

    Attributes:
        columns: The rates that they depend on; after the gates' come three for each wire.
        slopes: The decay of each parity by each of those.
        whitening: The matrix that makes their errors independent, with the variance 1.
    """

    ideal: Values
    observed: Values
    columns: Wholes
    slopes: Table
    whitening: Table

    @classmethod
    def of(
        cls, wiring: Wiring, suffix: Suffixes, ideal: Values, counts: Counts, correction: Correction
    ) -> "Signal":
        """From a circuit's ideal distribution and its counts."""
        means = walsh(ideal)
        words = 1 + np.argsort(-np.abs(means[1:]), kind="stable")[:_MOST_PARITIES]
        bits = words[:, None] >> np.arange(counts.num_wires)[::-1] & 1
        columns, slopes = _slopes(wiring, suffix, words)
        wires, axes = wiring.size + 3 * np.array(suffix.measured), np.zeros((2, *bits.shape))
        if suffix.is_clifford:  # an X or a Z error, less a Y
            x, z = suffix.flips[: len(wires), :2].T
            axes = np.array([2.0 * (_odd(f, words) - _odd(x ^ z, words)).T for f in (x, z)])
        # The product of the parities u and v is the parity u ⊕ v.
        covariance = means[words[:, None] ^ words] - np.outer(means[words], means[words])
        excess = np.zeros(len(words))
        if correction.inverse is not None:  # a bit's sign ±1 becomes a larger number
            squares = ((correction.inverse[:, 0] - correction.inverse[:, 1]) ** 2).mean(axis=1)
            excess = np.maximum(0, np.expm1(bits @ np.log(squares)))
        covariance = (1 - _UNIFORM_SHARE) * covariance + np.diag(_UNIFORM_SHARE + excess)
        root = cholesky(covariance / counts.totals[0], lower=True)
        return cls(
            means[words],
            walsh(correction.unmix(counts.table(counts.frequencies)))[0, words],
            np.concatenate([columns, wires, wires + 1, wires + 2]),
            np.hstack([slopes, 2 * bits, *axes]),
            solve_triangular(root, np.eye(len(words)), lower=True),
        )


def _odd(flips: Wholes, words: Wholes) -> Wholes:
    """Whether each flip changes each parity."""
    return (np.bitwise_count(flips[:, None] & words) & 1).astype(np.int64)


def _slopes(wiring: Wiring, suffix: Suffixes, words: Wholes) -> tuple[Wholes, Table]:
    """As in `LocalNoise.correction`."""
    if suffix.is_clifford:
        errors = suffix.errors(wiring.offsets)
        rates = errors.rate
        decays = 2 * errors.share[:, None] * _odd(errors.flips, words)
    else:
        sites, which = suffix.sites
        rates = np.concatenate([wiring.offsets[s] + np.arange(num_rates(s)) for s in sites])
        uses = np.repeat(np.bincount(which, suffix.steps[:, 3]), list(map(num_rates, sites)))
        decays = np.outer(uses, np.ones(len(words)))
    columns, column = np.unique(rates, return_inverse=True)
    slopes = np.zeros((len(columns), len(words)))
    np.add.at(slopes, column, decays)
    return columns, slopes.T


def _prior(wiring: Wiring) -> tuple[Table, Table]:
    """Each rate's share in the error of a one-wire gate and of a two-qubit gate, as two rows, and
    the rates' covariance around those means."""
    counts = list(map(num_rates, wiring.sites))
    kinds, *wires = np.repeat(wiring.sites, counts, axis=0).T
    pauli, sizes = np.concatenate([np.arange(count) for count in counts]), np.repeat(counts, counts)

    def same(values: Wholes) -> Table:
        return (values[:, None] == values).astype(float)

    place = same(np.minimum(*wires)) * same(np.maximum(*wires))
    # Half of a rate's own variance is common to that error of all gates of its kind.
    own = (same(kinds) * same(pauli) + np.eye(wiring.size)) / 2
    widths = np.sqrt(sizes - 1) / sizes
    covariance = _BETWEEN_SITES**2 * place / np.outer(sizes, sizes) + own * np.outer(widths, widths)
    return np.array([kinds < CZ, kinds >= CZ]) / sizes, covariance


def fit(
    wiring: Wiring, signals: Sequence[Signal], rng: np.random.Generator, *, mitigated: bool
) -> LocalNoise:
    """Gauss–Newton steps, which also settle the prior's scale and the data's misfit."""
    shares, shape = _prior(wiring)
    size = max(int(signal.columns.max()) for signal in signals) + 1
    widths = [_SMALL if mitigated else _FREE, _SMALL, _SMALL]
    others = np.diag(np.resize(widths, size - wiring.size) ** -2.0)
    means = np.pad(np.sign(shares), [(0, 0), (0, len(others))])
    means /= np.maximum(1, shares.sum(axis=1, keepdims=True))
    rates, scales, misfit = np.zeros(size), np.full(2, _FREE), 1.0
    for round_ in range(_MOST_ROUNDS):
        each = scales @ np.sign(shares)
        spread = np.outer(each, each) * shape + _FREE**2 * shares.T @ shares
        prior = block_diag(np.linalg.inv(spread), others)
        information, pull, squares = _linearised(signals, rates)
        precision = cho_factor(information / misfit + prior, lower=True)
        covariance = cho_solve(precision, np.eye(size))
        step = covariance @ (pull / misfit - prior @ rates)
        rates += step
        if round_ > 2 and step @ (information / misfit + prior) @ step < _SETTLED:
            break
        squared = (means @ rates) ** 2 + np.diag(means @ covariance @ means.T)
        scales = np.maximum(_LEAST_SCALES, np.sqrt(squared))
        left = squares - 2 * step @ pull + step @ information @ step
        degrees = sum(len(s.ideal) for s in signals) - np.vdot(covariance, information) / misfit
        misfit = max(1.0, (left + _TRUSTED_DEGREES) / (degrees + _TRUSTED_DEGREES))
    normal = rng.standard_normal((size, NUM_DEVIATIONS))
    deviations = solve_triangular(precision[0], normal, lower=True, trans="T").T
    return LocalNoise(wiring, rates[: wiring.size], deviations[:, : wiring.size])


def _linearised(signals: Sequence[Signal], rates: Values) -> tuple[Table, Values, float]:
    """JᵀJ, Jᵀe and eᵀe, for the whitened residuals e and the model's Jacobian J."""
    information, pull, squares = np.zeros((len(rates), len(rates))), np.zeros(len(rates)), 0.0
    for ideal, observed, columns, slopes, whitening in signals:
        model = ideal * np.exp(-np.clip(slopes @ rates[columns], -1, MOST_DECAY))
        jacobian, residuals = -(whitening * model) @ slopes, whitening @ (observed - model)
        information[np.ix_(columns, columns)] += jacobian.T @ jacobian
        pull[columns] += residuals @ jacobian
        squares += float(residuals @ residuals)
    return information, pull, squares
