"""Refusals of a template's derivative name a remedy that applies."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_orm


def exact(template):
    def circuit(angle):
        template(angle)
        return pl_orm.distilled_expval(qml.Z(0))

    return pl_orm.randomize(qml.QNode(circuit, qml.device("orm.mixed")))


def rotation(angle):
    cos, sin, stack = qml.math.cos(angle), qml.math.sin(angle), qml.math.stack
    qml.X(0)
    qml.BasisRotation([0, 1], stack([stack([cos, -sin]), stack([sin, cos])]))


def test_a_second_derivative_in_exact_mode_does_not_blame_shots():
    angle = torch.tensor(0.7, dtype=torch.float64)
    with pytest.raises(NotImplementedError, match=r"BasisRotation.*rotation gates"):
        torch.autograd.functional.hessian(exact(rotation), angle)


def test_a_jump_names_no_grad_which_gives_the_value():
    qnode = exact(lambda state: qml.MottonenStatePreparation(state / state.norm(), [0, 1]))
    state = torch.tensor([1.0, 0, 0, 0], dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match=r"torch\.no_grad\(\)"):
        qnode(state)
    with torch.no_grad():
        assert np.isclose(qnode(state), 1)
