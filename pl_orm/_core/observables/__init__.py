"""Observables as real combinations of components that the protocols know how to measure."""

from pl_orm._core.observables.components import (
    Component,
    Key,
    Matrix,
    Stabilizer,
    Wires,
    Word,
    in_order,
)
from pl_orm._core.observables.observable import Observable
from pl_orm._core.observables.projector import StabilizerProjector
