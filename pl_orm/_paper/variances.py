"""The variance of ORM's estimate: exact for Haar blocks, and bounded over all states.

A setting's estimate is the mean of a kernel X over pairs of its shots. Its variance is a weighted
sum of three covariances: between two pairs that share no shot, one shot, and both.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_orm._core.checks import check_count
from pl_orm._core.counts import Values
from pl_orm._core.observables.observable import as_dense
from pl_orm._paper.states import density_matrix, wires_of
from pl_orm._workflow.measurements import nonlinear_expval


def setting_variance(covariances: Values, shots: Any) -> Values:
    """The variance of one setting, from the three covariances along the first axis."""
    shots = np.asarray(shots, dtype=float)
    disjoint, one, both = covariances
    total = (shots - 2) * ((shots - 3) * disjoint + 4 * one) + 2 * both
    return total / (shots * (shots - 1))


def _block_moments(eigenvalues: Values) -> Values:
    """One block's Var_U E[X], E[X(s, t) X(s, u)] and E[X²], from its unnormalised spectrum."""
    d = len(eigenvalues)
    t1, t2, t3 = (np.sum(eigenvalues**power) for power in (1, 2, 3))
    # The paper's five quartic terms depend on the traceless part alone, where two are left.
    c2, c4 = (np.sum((eigenvalues - t1 / d) ** power) for power in (2, 4))
    disjoint = 2 * ((d * d + 3 * d + 3) * c2**2 + d * (d + 1) * c4) / (d * (d + 2) * (d + 3))
    one = ((d - 1) * t1 * t2 + 2 * (d + 1) * t3 - t1**3) / (d + 2)
    both = d * t1**2 + (d - 1) * t2
    return np.array([disjoint, one, both])


def worst_covariances(dimensions: Sequence[int], *, haar: bool) -> Values:
    """Bounds, for every state, where a block is a product of 3-designs of these dimensions.

    For one factor they are the values of a pure state, and without ``haar`` of a stabilizer state.
    For several, the coefficients of each factor's threefold twirl add up to 3 in absolute value.
    With two blocks the larger bound holds, even if they share a unitary: the bounds grow at least
    as the square of a block's weight, and the weights add up to 1.
    """
    factors = [dimension for dimension in dimensions if dimension > 1]
    both = math.prod(2.0 * dimension - 1 for dimension in factors)
    if len(factors) > 1:
        return np.array([3.0 ** len(factors), 3.0 ** len(factors), both])
    d = math.prod(factors)
    disjoint = 4 * (d - 1) / ((d + 2) * (d + 3)) if haar else 2 * (d - 1) / (d + 2)
    return np.array([disjoint, 3 * d / (d + 2), both])


@qml.QueuingManager.stop_recording()
def haar_variance(
    state: Any,
    op: Operator | None = None,
    *,
    shots_per_unitary: int,
    num_unitaries: int = 1,
    wires: Any = None,
) -> float:
    """The exact variance of ORM's estimate of Tr(Oρ²), with independent Haar-random blocks.

    That is ``ORM(ensemble="haar")``, with ``blocks="controlled"`` or ``"measured"`` for a Pauli
    word. Nothing is executed.

    Args:
        state: ρ, as a density matrix or a state vector on at most 12 wires.
        op: An observable whose eigenvalues are +1 and −1, in any proportion. Leave it out for the
            purity.
        shots_per_unitary: The shots in each setting, N_M.
        num_unitaries: The number of settings, N_U.
        wires: The labels of the state's tensor factors; by default 0 … n − 1.

    >>> state = np.diag([0.7, 0.1, 0.1, 0.1])
    >>> print(f"{haar_variance(state, qml.Z(0), shots_per_unitary=100, num_unitaries=10):.5f}")
    0.00355
    """
    check_count("shots_per_unitary", shots_per_unitary or 0, minimum=2)
    check_count("num_unitaries", num_unitaries or 0)
    rho, spectrum = density_matrix("state", state)
    num_wires = len(rho).bit_length() - 1
    system = wires_of("state", len(rho), range(num_wires) if wires is None else wires)
    blocks = [(1, spectrum)] if op is None else _block_spectra(rho, op, system)
    mean = sum(sign * (values @ values) for sign, values in blocks)
    moments = np.sum([_block_moments(values) for _, values in blocks], axis=0)
    variance = setting_variance(moments - mean**2 * np.array([0, 1, 1]), shots_per_unitary)
    return max(0.0, float(variance)) / num_unitaries


def _block_spectra(rho: Any, op: Operator, system: qml.wires.Wires) -> list[tuple[int, Values]]:
    """Each eigenvalue of ``op``, with the spectrum of ρ's block in its eigenspace."""
    observable = nonlinear_expval(op, system).observable
    matrix = observable.matrix(observable.weights, system.tolist())
    values, vectors = np.linalg.eigh(as_dense(matrix))
    deviations = np.abs(np.abs(values) - 1)
    if deviations.max() > 1e-6:
        raise ValueError(
            f"haar_variance needs an observable whose eigenvalues are +1 and −1, but this one has "
            f"{values[deviations.argmax()]:.6g}. Add up the variances of its dichotomic terms, "
            "each times its squared coefficient."
        )
    spaces = [(sign, vectors[:, sign * values > 0]) for sign in (1, -1)]
    return [(sign, np.linalg.eigvalsh(v.conj().T @ rho @ v)) for sign, v in spaces if v.size]
