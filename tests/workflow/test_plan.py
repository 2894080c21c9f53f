"""`plan`, and the choices of protocol="auto"."""

import numpy as np
import pennylane as qml
import pytest
import torch
from circuits import ANGLES, HAMILTONIAN, randomized

from pl_orm import BRM, ORM, Shadow, distilled_expval, estimate, nonlinear_expval, plan, purity


def energy():
    return distilled_expval(HAMILTONIAN)


def chosen(measure=energy, shots=200_000, **options):
    return plan(randomized(measure, shots, **options), verbose=False)()


def product_state(num_wires):
    return lambda _: [qml.RY(0.3, wire) for wire in range(num_wires)]


@pytest.mark.parametrize("protocol", ["auto", ORM(), BRM()], ids=str)
@pytest.mark.parametrize(("wire", "num_skipped"), [(2, 0), (0, 4)])
def test_the_plan_is_what_then_runs(protocol, wire, num_skipped, capsys):
    """PennyLane skips an ordinary measurement's shifts of gates that cannot reach it.

    Every gate reaches wire 2. The CRY, with its four shifts, does not reach wire 0.
    """
    qnode = randomized(
        lambda: (energy(), qml.expval(qml.X(wire))), protocol=protocol, readout="calibrate"
    )
    angles = torch.tensor(ANGLES, requires_grad=True)
    with qml.Tracker(qnode.device) as tracker:
        planned = plan(qnode)(angles)
        assert not tracker.totals
        values = qnode(angles)
        assert (tracker.totals["executions"], tracker.totals["shots"]) == (
            planned.num_circuits,
            planned.num_shots,
        )
        sum(values).backward()
    ordinary_shots = qnode.shots.total_shots // 4
    assert (tracker.totals["executions"], tracker.totals["shots"]) == (
        planned.num_circuits + planned.gradient_circuits - num_skipped,
        planned.num_shots + planned.gradient_shots - num_skipped * ordinary_shots,
    )
    assert repr(planned.protocol) in capsys.readouterr().out
    assert plan(qnode)(ANGLES).gradient_shots > planned.gradient_shots


@pytest.mark.parametrize("measure", [energy, purity, lambda: nonlinear_expval(qml.Y(0))])
@pytest.mark.parametrize(
    "protocol",
    [ORM(), ORM(ensemble="clifford"), Shadow(), Shadow(ensemble="clifford"), BRM()],
    ids=str,
)
def test_predictions_are_within_a_factor_of_three(protocol, measure):
    qnode = randomized(measure, 50_000, protocol=protocol)
    assert 1 / 3 < plan(qnode)().predicted_error / estimate(qnode)().stderr < 3


def test_the_shots_for_a_wanted_error():
    shots = chosen().shots_for(0.001)
    assert 0.0005 < estimate(randomized(energy, shots))().stderr < 0.002
    with pytest.raises(ValueError, match="No budget reaches"):
        chosen(protocol=BRM(num_unitaries=10)).shots_for(0.001)
    with pytest.raises(ValueError, match="positive"):
        chosen().shots_for(0)


def test_auto_takes_shadows_for_small_systems_and_orm_for_few_terms_on_many_wires():
    assert chosen().protocol == Shadow(ensemble="mub")
    for num_wires, shots in (12, 10_000), (40, 10**6):
        planned = chosen(
            lambda: nonlinear_expval(qml.Z(0)),
            shots,
            circuit=product_state(num_wires),
            device="default.qubit",
        )
        assert isinstance(planned.protocol, ORM)
        assert np.isfinite(planned.predicted_error)


def test_auto_keeps_to_the_limits():
    assert chosen(max_entangling_gates=0).max_entangling_gates == 0
    assert chosen(max_entangling_gates=1).max_entangling_gates <= 1
    for limit in 4, 8, 30:
        assert chosen(max_circuits=limit, readout="calibrate").num_circuits <= limit
        assert chosen(max_circuits=limit + 2, protocol=ORM()).num_circuits <= limit + 2


def test_auto_avoids_noisy_entangling_gates():
    assert chosen(shots=10**7, entangling_error=0.01).protocol == Shadow(ensemble="local")
    noisy = qml.noise.insert(randomized(energy, 10**7), qml.DepolarizingChannel, 0.01)
    assert plan(noisy)().protocol == Shadow(ensemble="local")


def test_a_plan_needs_shots():
    with pytest.raises(ValueError, match="set_shots"):
        chosen(shots=None)
