"""The error bar of a median of repetitions, against its exact variance and the real spread."""

import numpy as np
import pennylane as qml
import pytest
from circuits import randomized, reference
from scipy import stats

from pl_orm import ORM, Shadow, estimate, nonlinear_expval

SHOTS_PER_SETTING = 10_000


def damped(_):
    qml.Rot(0.3, 1.1, 0.5, 0)
    qml.AmplitudeDamping(0.2, 0)


def variance_of_normal_median(count):
    """The middle one of an odd number of uniform draws has a beta distribution."""
    middle = stats.beta((count + 1) / 2, (count + 1) / 2)
    return middle.expect(lambda quantile: stats.norm.ppf(quantile) ** 2)


@pytest.mark.parametrize("count", [1, 3, 5, 9])
def test_the_error_bar_is_that_of_a_median_of_normal_values(count):
    """On one wire Tr(Zρ²) = Tr(Zρ), so a repetition is the mean of its shots in the Z basis."""
    qnode = randomized(
        lambda: nonlinear_expval(qml.Z(0)),
        3 * count * SHOTS_PER_SETTING,
        circuit=damped,
        protocol=Shadow(ensemble="local", num_repetitions=count),
    )
    of_one = (1 - reference(qml.Z(0), wires=[0], circuit=damped) ** 2) / SHOTS_PER_SETTING
    run = estimate(qnode)
    reported = np.mean([run().stderr ** 2 for _ in range(10)])
    # This mean is good to 0.5%. The variance of the repetitions' mean would be 26% or more lower.
    assert reported == pytest.approx(of_one * variance_of_normal_median(count), rel=0.03)


@pytest.mark.parametrize("protocol", [Shadow, ORM])
def test_the_error_bar_matches_the_spread(protocol):
    qnode = randomized(
        lambda: nonlinear_expval(qml.Z(0)),
        9 * SHOTS_PER_SETTING,
        circuit=damped,
        protocol=protocol(ensemble="local", num_repetitions=3),
    )
    run = estimate(qnode)
    results = [run() for _ in range(200)]
    truth = reference(qml.Z(0), wires=[0], circuit=damped)
    reported = np.mean([result.stderr**2 for result in results])
    spread = np.mean([(result.value - truth) ** 2 for result in results])
    low, high = stats.chi2(len(results)).interval(0.9999)
    assert low < len(results) * spread / reported < high
