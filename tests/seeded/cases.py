"""Seeded runs through the public interface. As a script, it prints them as JSON.

A checkpoint holds a seed and no settings, so a release that draws other circuits from the same
seed would pay for the saved jobs again. results.json holds what commit 4c45e30 gave.
"""

import contextlib
import json
import warnings
from functools import partial

import numpy as np
import pennylane as qml
import torch
from scipy.stats import unitary_group

import pl_orm
from pl_orm import BRM, ORM, Ensemble, Shadow, distilled_expval, nonlinear_expval, purity

ENERGY = 0.5 * qml.I(0) + 0.7 * qml.Z(0) @ qml.Z(1) - 0.4 * qml.X(1) @ qml.Y(2) + 0.3 * qml.Y(0)
MATRIX = qml.Hermitian(np.diag([0.9, -0.2, 0.4, -1.0]), [0, 2])
CODE = pl_orm.StabilizerProjector(["ZZI", "XXX"])
ENSEMBLES = {
    **{name: name for name in ("mub", "local", "clifford", "shallow", "haar")},
    "local haar": Ensemble("local", haar=True),
    "shallow haar": Ensemble("shallow", haar=True),
    "brickwork": Ensemble("brickwork", depth=3),
    "custom": Ensemble(
        "custom", sampler=lambda n, rng: unitary_group.rvs(2**n, random_state=rng), design_order=3
    ),
}


class ErrorBar(float):
    """A later release may refine it."""


def energies():
    return distilled_expval(ENERGY), nonlinear_expval(ENERGY), purity()


def cubes():
    return distilled_expval(ENERGY, order=3), nonlinear_expval(qml.Z(0), [0, 1], order=3)


def matrices():
    return distilled_expval(MATRIX), nonlinear_expval(CODE)


def nested():
    return purity(), purity([0, 1]), distilled_expval(qml.Z(2), [2]), qml.expval(qml.X(0))


def ansatz(angles):
    qml.RY(angles[0], 0)
    qml.RX(angles[1], 1)
    qml.Rot(0.3, 0.8, 0.2, 2)
    qml.CNOT([0, 1])
    qml.CRY(0.9, [1, 2])
    for wire in range(3):
        qml.Rot(0.1 + wire, 0.4, 0.7, wire)
        qml.DepolarizingChannel(0.05, wire)


def on_qnode(measure, noisy=False, **options):
    @pl_orm.randomize(seed=3, **options)
    @qml.qnode(qml.device("orm.mixed", seed=4), shots=40_000)
    def qnode(angles):
        ansatz(angles)
        return measure()

    if noisy:
        rule = qml.noise.op_in([qml.CZ, qml.CNOT])
        noise = {rule: lambda op, **_: qml.DepolarizingChannel(0.01, op.wires[1])}
        qnode = qml.add_noise(qnode, qml.NoiseModel(noise))
    angles = torch.tensor([0.9, 0.5], dtype=torch.float64, requires_grad=True)
    planned = pl_orm.plan(qnode, verbose=False)(angles)
    numbers = [planned.num_circuits, planned.gradient_shots, *planned.predicted_error]
    results = [each for each in pl_orm.estimate(qnode)(angles) if isinstance(each, pl_orm.Estimate)]
    for each in results:
        slopes = torch.autograd.grad(each.tensor, angles, retain_graph=True)[0]
        numbers += [
            each.value,
            ErrorBar(each.stderr),
            ErrorBar(1 / each.degrees_of_freedom),
            *slopes,
        ]
    with contextlib.suppress(ValueError):
        plain = results[0].record.expval(ENERGY)
        numbers += [plain.value, ErrorBar(plain.stderr)]
    return [
        each if isinstance(each, float) else float(each)
        for each in (*numbers, qnode(angles.detach())[0])
    ]


def on_tape(protocol):
    angles = torch.tensor([0.9, 0.5], dtype=torch.float64, requires_grad=True)
    tape = qml.tape.make_qscript(lambda: (ansatz(angles), energies()), shots=[9000, 9000])()
    tapes, finish = pl_orm.randomize(tape, protocol=protocol, seed=3)
    values = finish(qml.execute(tapes, qml.device("orm.mixed", seed=4), "parameter-shift"))
    values[1][0].backward()
    return [each.item() for each in (*values[0], *values[1], *angles.grad)]


def _cases():
    for name, ensemble in ENSEMBLES.items():
        size = {} if name in ("mub", "local") else {"num_unitaries": 24}
        for kind in (ORM, Shadow, BRM) if name in ("clifford", "haar", "custom") else (ORM, Shadow):
            protocol = kind(ensemble=ensemble, **size)
            yield f"{kind.__name__} {name}", partial(on_qnode, energies, protocol=protocol)
    few = {"ensemble": "clifford", "num_unitaries": 12}
    for measure, options in [
        *((each, {}) for each in (energies, cubes, matrices, nested)),
        *((energies, {"protocol": kind(), "max_circuits": 60}) for kind in (ORM, Shadow, BRM)),
        *((matrices, {"protocol": kind(**few)}) for kind in (ORM, BRM)),
        *((nested, {"protocol": kind(ensemble="local")}) for kind in (ORM, Shadow)),
        (energies, {"protocol": ORM(**few, num_repetitions=3)}),
        *((energies, {"protocol": p, "readout": "calibrate"}) for p in (ORM(), Shadow())),
        *(
            (energies, {"protocol": kind(**few), "gate_noise": "calibrate", "noisy": True})
            for kind in (ORM, Shadow, BRM)
        ),
        (cubes, {"protocol": Shadow(**few)}),
        (cubes, {"protocol": Shadow(ensemble="local")}),
        (energies, {"protocol": Shadow(ensemble="local", num_unitaries=15)}),
        (energies, {"protocol": ORM(), "max_circuits": 6}),
        (energies, {"protocol": ORM(allocation="adaptive")}),
        (energies, {"protocol": ORM(allocation="importance"), "max_circuits": 40}),
        (energies, {"protocol": ORM(**few, blocks="controlled")}),
        (energies, {"protocol": ORM(**few, reference=np.eye(8)[0])}),
        (energies, {"coupling_map": [(0, 1), (1, 2)], "entangling_error": 0.0001}),
        (matrices, {"protocol": ORM(**few, decomposition="binary", precision=0.2, rebalance=True)}),
    ]:
        yield f"{measure.__name__} {options}", partial(on_qnode, measure, **options)
    for kind in ORM, Shadow:
        yield f"tape {kind.__name__}", partial(on_tape, kind(ensemble="mub"))


CASES = dict(_cases())

if __name__ == "__main__":
    warnings.simplefilter("ignore", pl_orm.PurityWarning)
    lines = [f"{json.dumps(name)}: {json.dumps(case())}" for name, case in CASES.items()]
    print("{\n" + ",\n".join(lines) + "\n}")
