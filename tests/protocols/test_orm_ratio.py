"""ORM's three ways of dividing, and the correction of a word's own ratio."""

from dataclasses import replace
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np
import pennylane as qml
import pytest
from circuits import ANGLES, HAMILTONIAN, derivative, gradient, randomized, reference
from dense import moment, pauli, random_state
from enumeration import design_for, distributions, moment_for

from pl_orm import ORM, distilled_expval
from pl_orm._core.counts import Counts
from pl_orm._core.quantity import Request
from pl_orm._protocols.orm import analysis as orm
from pl_orm._records.dataset import Dataset


@pytest.mark.parametrize(
    ("tolerance", "least_anchor"),
    [(1.0, 0.0), (0.0, 0.0), (0.0, 2.0)],
    ids=["own denominator", "control variate", "shared denominator"],
)
def test_each_way_gives_the_value_and_the_gradient(tolerance, least_anchor, monkeypatch):
    monkeypatch.setattr(orm, "_OWN_TOLERANCE", tolerance)
    monkeypatch.setattr(orm, "_LEAST_ANCHOR", least_anchor)
    qnode = randomized(lambda: distilled_expval(HAMILTONIAN), 10**10, protocol=ORM(ensemble="mub"))
    slopes = derivative(lambda x: reference(HAMILTONIAN, x, distilled=True), ANGLES)
    assert qnode() == pytest.approx(reference(HAMILTONIAN, distilled=True), abs=3e-4)
    assert gradient("torch", qnode, ANGLES) == pytest.approx(slopes, abs=3e-4)


def test_the_correction_removes_most_of_an_own_ratios_bias(monkeypatch):
    """The mean over every draw of twelve independent settings, with no shot noise."""
    rho, wanted = random_state(2, seed=3), moment_for(qml.Z(0), 2, normalised=True)
    design = design_for(ORM(ensemble="local"), wanted)
    purity, term = design.batches
    tables = [np.rint(1e9 * distributions(batch, rho)).astype(int) for batch in design.batches]

    def counts(rows):
        return Counts.from_histograms([(np.arange(4, dtype=np.uint64), row) for row in rows], 2)

    def bias():
        mean, bases = 0.0, term.settings
        for draw in map(list, combinations_with_replacement(range(3), 12)):
            drawn = replace(
                bases, hadamards=bases.hadamards[draw], graphs=bases.graphs[draw], population=None
            )
            batches = purity, replace(term, settings=drawn)
            found = counts(tables[0]), counts(tables[1][draw])
            value = (
                Dataset((replace(design, batches=batches),), (found,), 0)
                .answer(Request((wanted,)))
                .value
            )
            mean += value * factorial(12) / prod(factorial(draw.count(k)) for k in range(3)) / 3**12
        return mean - moment(pauli("ZI"), rho) / moment(np.eye(4), rho)

    corrected = bias()
    monkeypatch.setattr(orm.OrmAnalysis, "_ratio_bias", lambda *_: 0.0)
    assert abs(corrected) < abs(bias()) / 3
