"""How skewed a mean over random settings can be, whatever the state.

A few settings can hold much of a result. A draw that misses them gives a wrong value and a small
spread, and no statistic of the data shows it. So the risk is judged from the design alone, for the
state with the heaviest tail: a product of stabilizer states.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

# Student's 95% interval loses about γ²/4 of its coverage to a mean with the skewness γ (Hall, The
# Bootstrap and Edgeworth Expansion). This limit leaves it 93%.
MOST_SKEWNESS = math.sqrt(1 / 12)

OUTLIER_SKEWNESS = 1.0
"""Beyond it, rare draws give values many typical errors off."""

LEAST_SKEWNESS = 2.0
"""That of an exponential distribution. Some observable has this much in every ensemble."""

_GLOBAL_SQUARED_SKEWNESS = 12.5  # of one global Clifford setting on many wires


def skewness(blocks: Sequence[int], count: int, fraction: float, *, is_smooth: bool) -> float:
    """That of the mean of ``count`` settings, which are this share of a finite design.

    Near the whole design, what counts is the few settings that are left out.
    """
    if fraction == 1 or not blocks:
        return 0.0
    second, third = (
        math.prod(_moment(size, power, is_smooth) for size in blocks) for power in (2, 3)
    )
    single = (third - 3 * second + 2) / (second - 1) ** 1.5
    return max(single, LEAST_SKEWNESS) / math.sqrt(count * (1 - fraction))


@cache
def _moment(size: int, power: int, is_smooth: bool) -> float:
    """A moment over one block's unitaries of the purity estimate (d + 1) Σp² − 1, of mean 1.

    For Haar unitaries p is uniform on the simplex. For a stabilizer state in a random stabilizer
    basis, Σp² is 2ᵏ/d, where 2ᵏ has the moments Π (1 + 2ʲ) d/(d + 2ʲ) over j below the power
    (Kueng and Gross, arXiv:1510.02767).
    """
    d = 1 << size
    if is_smooth:
        tops = [1, 2 * d, 4 * d * (d + 5), 8 * d * (d * d + 15 * d + 74)]
        sums = [Fraction(top, math.prod(range(d, d + 2 * m))) for m, top in enumerate(tops)]
    else:
        sums = [
            Fraction(math.prod(Fraction(1 + 2**j, d + 2**j) for j in range(m))) for m in range(4)
        ]
    return float(
        sum(
            math.comb(power, m) * (-1) ** (power - m) * (d + 1) ** m * sums[m]
            for m in range(power + 1)
        )
    )


def of_batches(skews: Sequence[float], shots: Sequence[float]) -> float:
    """That of a sum over batches. Third cumulants add, so many small batches can be sound together.

    Where shots are shared out well, each batch's variance is in proportion to its shots.
    """
    total = sum(shots)
    return float(sum(skew * (each / total) ** 1.5 for skew, each in zip(skews, shots, strict=True)))


def of_mixture(purity: float) -> float:
    """The factor in skewness for a mixed state, whose weight can lie in fewer Pauli words.

    They are at least d·purity, and a global setting sees one word in d. That adds 1/purity to the
    squared skewness of a pure state.
    """
    return math.sqrt(1 + (1 / min(purity, 1) - 1) / _GLOBAL_SQUARED_SKEWNESS)


def remedy(skew: float, counts: Sequence[int], populations: Sequence[float]) -> str:
    """What batches of these sizes need, if their estimate has too great a skewness."""
    drawn, whole = sum(counts), sum(populations)
    left_out = sum(n * (1 - n / size) for n, size in zip(counts, populations, strict=True))
    enough = float(f"{max(2 * drawn, left_out * (skew / MOST_SKEWNESS) ** 2):.1e}")
    if 4 * enough > whole:
        wanted = f"The complete design has {whole - drawn:,.0f} more"
    else:
        wanted = f"About {enough:,.0f} settings would do"
    return (
        f"{wanted}: raise max_circuits, num_unitaries or the shots. With the 'clifford' ensemble, "
        "Shadow needs about 150 and ORM 75."
    )
